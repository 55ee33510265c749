"""The posterior of fixed and random effects together, in a Gaussian working model."""

import numpy as np

from pglmm._solvers.loadings import Loadings
from pglmm._solvers.precision import factorise, inverse_and_log_determinant
from pglmm._types import Array


class JointNormal:
    """For z ~ N(X w + A u, W^-1), where w and u are standard normal. Vectors hold w, then u.

    The random effects are eliminated first, which leaves a small dense system for w.
    """

    def __init__(self, X: Array, loadings: Loadings, weights: Array, weighted_z: Array) -> None:
        self.X, self.loadings, self.weights = X, loadings, weights
        self.precision, k = factorise(loadings, weights), X.shape[1]
        both = np.column_stack([X * weights[:, None], weighted_z])
        projected = loadings.transposed_dot(both)
        solved = self.precision.solve(projected)
        reduced = X.T @ both - projected[:, :k].T @ solved
        self.coupling = solved[:, :k]  # how u falls as w rises
        self.covariance, own = inverse_and_log_determinant(reduced[:, :k] + np.eye(k))
        self.log_determinant = self.precision.log_determinant + own
        self.fixed = self.covariance @ reduced[:, k]
        self.random = solved[:, k] - self.coupling @ self.fixed
        self.mean = np.concatenate([self.fixed, self.random])
        self.fitted = X @ self.fixed + loadings.dot(self.random)

    def solve(self, v: Array) -> Array:
        """The posterior covariance times a matrix."""
        top, bottom = v[: len(self.fixed)], v[len(self.fixed) :]
        fixed = self.covariance @ (top - self.coupling.T @ bottom)
        return np.concatenate([fixed, self.precision.solve(bottom) - self.coupling @ fixed])

    def random_solve(self, v: Array) -> Array:
        """The posterior covariance of u times a matrix."""
        return self.precision.solve(v) + self.coupling @ (self.covariance @ (self.coupling.T @ v))

    def variances(self) -> Array:
        """The diagonal of the posterior covariance."""
        through_fixed = np.einsum("uk,uk->u", self.coupling @ self.covariance, self.coupling)
        random = self.precision.variances() + through_fixed
        return np.concatenate([np.diag(self.covariance), random])

    def fitted_variances(self) -> Array:
        """Each row's posterior variance of X w + A u."""
        left, total = self.X, np.zeros(len(self.X))
        for part, spread in zip(self.loadings.parts, self.precision.spread(), strict=True):
            total += np.einsum("nr,nr->n", part.values, spread)
            if self.X.size:
                coupling = self.coupling[part.where].reshape(-1, part.width, self.X.shape[1])
                left = left - part.groups.apply(part.values, coupling)
        return total + np.einsum("nk,nk->n", left @ self.covariance, left)
