"""The posterior of the random effects in whitened coordinates, alpha = m + L u.

m and L are the mean and the root of the covariance under a Gaussian working model, so u is nearly
standard normal whatever theta is. Samplers draw u, and the M-step treats u as the missing data.
Draws are stored as (groups, r, draws).
"""

from functools import cached_property

import numpy as np

from pglmm._compiled import compiled
from pglmm._mcecm.sweep import Sweep
from pglmm._model.likelihoods import Likelihood
from pglmm._model.problem import Problem
from pglmm._solvers.modes import Mode
from pglmm._solvers.precision import BlockPrecision
from pglmm._types import Array


class Whitened:
    """The change of variables at one theta, for a model with one grouping factor."""

    def __init__(
        self, problem: Problem, theta: Array, precision: BlockPrecision, mean: Array, centre: Array
    ) -> None:
        """`centre` is the linear predictor at the mean."""
        self.problem = problem
        self.likelihood = problem.likelihood_at(theta)
        self.part = part = precision.part
        self.groups = part.groups
        self.mean = mean.reshape(-1, part.width)  # (K, r)
        self.root = precision.blocks.root  # (K, r, r)
        self.log_determinant = precision.log_determinant
        self.centre = centre

    @classmethod
    def at_mode(cls, problem: Problem, theta: Array, mode: Mode) -> "Whitened":
        precision = mode.precision.of_part(mode.loadings.parts[0])
        centre = problem.fixed_part(theta) + mode.loadings.dot(mode.u)
        return cls(problem, theta, precision, mode.u, centre)

    @cached_property
    def loadings(self) -> Array:
        """(N, r): the linear predictor is `centre` plus these times u."""
        return self.groups.apply(self.part.values, self.root)

    def effects(self, u: Array) -> Array:
        """alpha."""
        return self.mean[:, :, None] + self.root @ u

    def whiten(self, effects: Array) -> Array:
        """The inverse of `effects`."""
        return np.linalg.solve(self.root, effects - self.mean[:, :, None]).astype(float, copy=False)

    def sweep(self, u: Array, likelihood: Likelihood | None = None) -> Sweep:
        return Sweep(self.problem, likelihood or self.likelihood, self.centre, self.loadings, u)

    def energies(self, u: Array) -> Array:
        """(groups, draws): minus the log of the joint density, without constants."""
        return self.with_prior(self.sweep(u).losses(), u)

    def with_prior(self, losses: Array, u: Array) -> Array:
        """Add alpha'alpha / 2, in place."""
        _add_prior(np.ascontiguousarray(self.mean), self.root, np.ascontiguousarray(u), losses)
        return losses

    def log_likelihood(self, logs: Array) -> float:
        """From the log of each group's integral of exp(-energy) over u."""
        constant = self.problem.constant(self.likelihood)
        return float(logs.sum() - self.log_determinant / 2 + constant)


@compiled
def _add_prior(mean: Array, root: Array, u: Array, energies: Array) -> None:
    r, count = u.shape[1:]
    effect = np.empty(count)
    for k in range(len(mean)):
        own = k if len(u) > 1 else 0
        for i in range(r):
            for m in range(count):
                effect[m] = mean[k, i]
            for j in range(i, r):
                weight = root[k, i, j]
                for m in range(count):
                    effect[m] += weight * u[own, j, m]
            for m in range(count):
                energies[k, m] += 0.5 * effect[m] * effect[m]
