"""The M-step: minimise the penalised Q-function, with the whitened draws u as missing data.

As theta moves, the draws of alpha = m(theta) + L(theta) u move with the Gaussian working model
that the E-step fixed. This is still an EM step, for any such m and L. Since u says almost nothing
about theta, it goes nearly all the way to the maximum, where a step with alpha held fixed crawls.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pglmm._compiled import compiled
from pglmm._mcecm.whitening import Whitened
from pglmm._model.likelihoods import Likelihood
from pglmm._model.problem import Problem
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.marginal import MarginalPoint
from pglmm._solvers.modes import Mode
from pglmm._solvers.precision import BlockPrecision
from pglmm._types import Array


@dataclass(frozen=True, eq=False)
class Expectation:
    """What an E-step hands to the M-step."""

    mode: Mode  # the working model is the quadratic expansion here
    u: Array  # (K, r, M), or (1, r, M) for all the groups
    weights: Array  # (K, M), summing to one in each group

    @cached_property
    def _means(self) -> Array:
        means = np.empty((len(self.weights), 1 + self.u.shape[1], self.u.shape[1]))
        _moments(self.u, self.weights, means)
        return means

    @property
    def first_moment(self) -> Array:
        return self._means[:, 0]

    @property
    def second_moment(self) -> Array:
        return self._means[:, 1:]


class WhitenedPoint(MarginalPoint):
    """An objective on values of u, which move with theta as in the working model at `anchor`."""

    def __init__(self, problem: Problem, theta: Array, anchor: Mode, u: Array) -> None:
        super().__init__(problem, theta)
        self.anchor, weights, fixed = anchor, anchor.weights, problem.fixed_part(theta)
        loadings = Loadings(problem, theta, columns=[anchor.loadings.parts[0].columns])
        try:
            precision = BlockPrecision(loadings.parts[0], weights)
        except np.linalg.LinAlgError:
            self.value = np.inf
            return
        self._response = anchor.score + weights * (anchor.eta - fixed)
        mean = precision.solve(loadings.transposed_dot(self._response))
        random = loadings.dot(mean)
        self.whitened = Whitened(problem, theta, precision, mean, fixed + random)
        score, centre = self._response - weights * random, self.whitened.centre
        self.mode = Mode(loadings, precision, mean, centre, score, weights, 0 * score, np.nan)
        self._sweep = self.whitened.sweep(u)
        self.value, self.expectation = self._weigh(self._sweep.losses(keep_scores=True))

    @abstractmethod
    def _weigh(self, losses: Array) -> tuple[float, Expectation]:
        """The value, and the weights of u, from each group's loss at each u."""

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        """The means of L u, and of L u u'."""
        root, expectation = self.whitened.root, self.expectation
        return np.einsum(
            "krs,ks->kr", root, expectation.first_moment
        ), root @ expectation.second_moment

    def _gradient(self) -> Array:
        """Differentiate backwards through alpha = m + L u, m = H^-1 A'c and L L' = H^-1."""
        whitened, expectation = self.whitened, self.expectation
        part, groups, weights = whitened.part, whitened.groups, self.mode.weights
        mean, root = whitened.mean, whitened.root
        root_t = root.transpose(0, 2, 1)
        scores, (shift, scatter) = self._sweep.mean_scores(expectation.weights), self._spread
        pulled = groups.cross(part.values, scores)
        by_mean = mean + shift - pulled[:, :, 0]
        by_root = mean[:, :, None] * expectation.first_moment[:, None] + scatter
        by_root -= pulled[:, :, 1:]
        adjoint = self.mode.precision.solve(by_mean.ravel()).reshape(mean.shape)

        # Twice the gradient in H: from log |L|, from the Cholesky factor, and from m.
        product, is_lower = by_root.transpose(0, 2, 1) @ root, np.tri(part.width, dtype=bool)
        inner = np.eye(part.width) - np.where(is_lower, product, product.transpose(0, 2, 1))
        outer = adjoint[:, :, None] * mean[:, None]
        by_precision = root @ inner @ root_t - outer - outer.transpose(0, 2, 1)

        # Each row's gradient in its values is linear in these, with its group's coefficients.
        rows = np.column_stack([self._response, weights[:, None] * part.values, scores])
        by_rows = np.concatenate([adjoint[:, None], by_precision, -mean[:, None], -root_t], axis=1)
        by_values = groups.apply(rows, by_rows)
        by_eta = -scores[:, 0] - weights * self.mode.loadings.dot(adjoint.ravel())

        problem = self.problem

        def energy(likelihood: Likelihood) -> Array:
            losses = whitened.sweep(expectation.u, likelihood).losses()
            return np.array(np.vdot(losses, expectation.weights) - problem.constant(likelihood))

        extras = range(len(problem.likelihood.start))
        by_extras = np.array([problem.by_extra(energy, self.theta, j) for j in extras])
        return self._chain_rule(by_eta, [(part, by_values)], by_extras)


class QPoint(WhitenedPoint):
    """Q(theta) = E[-log f(y | alpha) + alpha'alpha / 2] - log |L|."""

    def __init__(self, problem: Problem, theta: Array, expectation: Expectation) -> None:
        self.expectation = expectation
        super().__init__(problem, theta, expectation.mode, expectation.u)

    def _weigh(self, losses: Array) -> tuple[float, Expectation]:
        whitened, (shift, scatter) = self.whitened, self._spread
        mean = whitened.mean
        prior = np.vdot(mean, mean / 2 + shift) + np.vdot(scatter, whitened.root) / 2
        energy = np.vdot(losses, self.expectation.weights) + prior
        return -whitened.log_likelihood(-energy), self.expectation

    def at(self, theta: Array) -> "QPoint":
        return QPoint(self.problem, theta, self.expectation)


@compiled
def _moments(u: Array, weights: Array, means: Array) -> None:
    """Each group's weighted mean of u, and below it that of u u'."""
    r, count = u.shape[1:]
    weighted = np.empty(count)
    for k in range(len(weights)):
        own = k if len(u) > 1 else 0
        for i in range(r):
            total = 0.0
            for m in range(count):
                weighted[m] = weights[k, m] * u[own, i, m]
                total += weighted[m]
            means[k, 0, i] = total
            for j in range(i + 1):
                total = 0.0
                for m in range(count):
                    total += weighted[m] * u[own, j, m]
                means[k, 1 + i, j] = means[k, 1 + j, i] = total
