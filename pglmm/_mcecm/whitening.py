"""The posterior of the random effects in whitened coordinates, alpha = m + L u.

m and L are the mean and the root of the covariance under a Gaussian working model, so u is nearly
standard normal whatever theta is. Samplers draw u, and the M-step treats u as the missing data.
Draws are stored as (groups, r, draws).
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pglmm._model.groups import Batch
from pglmm._model.problem import Problem
from pglmm._solvers.loadings import Part
from pglmm._solvers.modes import Mode
from pglmm._solvers.precision import BlockPrecision
from pglmm._threads import ordered_map
from pglmm._types import Array

_BATCH_ENTRIES = 1 << 16  # rows times draws: small enough to stay in the processor's cache
_PARALLEL_ENTRIES = 1_500_000


def batch_losses(
    problem: Problem, dispersion: float, centre: Array, loadings: Array, draws: Array
) -> Array:
    """(groups, draws): each group's loss at the linear predictor centre + loadings @ draw."""

    def of_batch(batch: Batch) -> Array:
        eta = _predictor(batch, centre, loadings, draws)
        loss = problem.likelihood.loss(problem.y[batch.rows, None], eta, dispersion)
        return ((problem.weights[batch.rows] * batch.real)[:, None, :] @ loss)[:, 0]

    total = np.zeros((len(draws), draws.shape[2]))
    batches, parallel = _plan(problem, draws)
    for batch, losses in zip(batches, ordered_map(of_batch, batches, parallel), strict=True):
        total[batch.groups] += losses
    return total


def _plan(problem: Problem, draws: Array) -> tuple[list[Batch], bool]:
    count = draws.shape[2]
    parallel = len(problem.y) * count > _PARALLEL_ENTRIES
    entries = _BATCH_ENTRIES * (2 if parallel else 1)
    return problem.terms[0].groups.batches(entries // count), parallel


def _predictor(batch: Batch, centre: Array, loadings: Array, draws: Array) -> Array:
    left, right = loadings[batch.rows], draws[batch.groups]
    eta = left * right if loadings.shape[1] == 1 else left @ right
    eta += centre[batch.rows, None]
    return eta


class Whitened:
    """The change of variables at one theta, for a model with one grouping factor."""

    def __init__(
        self, problem: Problem, theta: Array, part: Part, precision: BlockPrecision, mean: Array
    ) -> None:
        self.problem = problem
        self.dispersion = problem.dispersion(theta)
        self.part = part
        self.groups = part.groups
        self.mean = mean.reshape(-1, part.width)  # (K, r)
        self.root = precision.root  # (K, r, r)
        self.log_determinant = precision.log_determinant
        self.centre = problem.fixed_part(theta) + np.einsum(
            "nr,nr->n", part.values, self.mean[self.groups.codes]
        )

    @classmethod
    def at_mode(cls, problem: Problem, theta: Array, mode: Mode) -> "Whitened":
        part, precision = mode.loadings.parts[0], mode.precision
        if not isinstance(precision, BlockPrecision):
            precision = BlockPrecision(part, mode.weights)
        return cls(problem, theta, part, precision, mode.u)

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

    def energies(self, u: Array) -> Array:
        """(groups, draws): minus the log of the joint density, without constants."""
        effects = self.effects(u)
        losses = batch_losses(self.problem, self.dispersion, self.centre, self.loadings, u)
        return losses + np.einsum("krm,krm->km", effects, effects) / 2

    def averages(self, u: Array, weights: Array) -> tuple[float, Array]:
        """Over weighted draws: the mean loss, and each row's mean of score * [1, u] (N, 1 + r)."""
        problem = self.problem
        moments = np.concatenate([weights[:, None], u * weights[:, None]], axis=1)
        centre, loadings = self.centre, self.loadings

        def of_batch(batch: Batch) -> tuple[float, Array]:
            eta = _predictor(batch, centre, loadings, u)
            y = problem.y[batch.rows, None]
            loss, score = problem.likelihood.loss_and_score(y, eta, self.dispersion)
            prior = problem.weights[batch.rows] * batch.real
            total = np.vdot(prior[:, None, :] @ loss, weights[batch.groups])
            return float(total), (score @ moments[batch.groups].transpose(0, 2, 1))[batch.real]

        total, by_row = 0.0, np.empty((len(problem.y), 1 + self.part.width))
        batches, parallel = _plan(problem, u)
        results: Iterator[tuple[float, Array]] = ordered_map(of_batch, batches, parallel)
        for batch, (loss, rows) in zip(batches, results, strict=True):
            total += loss
            by_row[batch.rows[batch.real]] = rows
        return total, by_row * problem.weights[:, None]
