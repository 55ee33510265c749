"""The posterior of fixed and random effects together, in a Gaussian working model."""

import numpy as np

from pglmm._compiled import compiled
from pglmm._solvers.factorise import factorise
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.precision import Precision
from pglmm._solvers.stack import Stack
from pglmm._threads import in_pieces
from pglmm._types import Array


class JointNormal:
    """For z ~ N(X w + A u, W^-1), where w and u are standard normal. Vectors hold w, then u.

    The random effects are eliminated first, which leaves a small dense system for w.
    """

    def __init__(
        self,
        X: Array,
        loadings: Loadings,
        weights: Array,
        weighted_z: Array,
        precision: Precision | None = None,
    ) -> None:
        self.X, self.loadings, self.weights = X, loadings, weights
        self.precision, k = precision or factorise(loadings, weights), X.shape[1]
        both = np.empty((len(X), k + 1))
        grams = in_pieces(
            lambda rows: _gram(X[rows], weights[rows], weighted_z[rows], both[rows]),
            len(X),
            k * k // 4,
        )
        projected = loadings.transposed_dot(both)
        solved = self.precision.solve(projected)
        reduced = sum(grams) - projected[:, :k].T @ solved
        self.coupling = solved[:, :k]  # how u falls as w rises
        self._own = Stack(reduced[None, :, :k].copy())
        self.covariance = self._own.inverse[0]
        self.fixed = self.covariance @ reduced[:, k]
        self.random = solved[:, k] - self.coupling @ self.fixed
        self.mean = np.concatenate([self.fixed, self.random])
        self.fitted = X @ self.fixed + loadings.dot(self.random)

    @property
    def log_determinant(self) -> float:
        return self.precision.log_determinant + self._own.log_determinant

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
        return np.concatenate([self.covariance.diagonal(), random])

    def fitted_variances(self) -> Array:
        """Each row's posterior variance of X w + A u."""
        total = self.loadings.leverages(self.precision.spread())
        if self.X.size:
            root = self._own.root[0]
            left = self.loadings.dot(self.coupling @ root)

            def of_piece(rows: slice) -> None:
                _add_distances(self.X[rows] @ root, left[rows], total[rows])

            in_pieces(of_piece, len(total), root.size // 4)
        return total


def _gram(X: Array, weights: Array, weighted_z: Array, both: Array) -> Array:
    """X'W [X, z]. It leaves W [X, z] in `both`."""
    _weigh(np.ascontiguousarray(X), weights, weighted_z, both)
    return X.T @ both


@compiled
def _weigh(X: Array, weights: Array, last: Array, both: Array) -> None:
    for n in range(len(X)):
        for j in range(X.shape[1]):
            both[n, j] = weights[n] * X[n, j]
        both[n, X.shape[1]] = last[n]


@compiled
def _add_distances(a: Array, b: Array, total: Array) -> None:
    for n in range(len(a)):
        squares = 0.0
        for j in range(a.shape[1]):
            squares += (a[n, j] - b[n, j]) ** 2
        total[n] += squares
