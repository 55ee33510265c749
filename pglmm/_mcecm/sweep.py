"""A pass over every row at every draw of its group's effects."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeVar

import numpy as np

from pglmm._compiled import compiled
from pglmm._model.groups import Batch
from pglmm._model.likelihoods import Likelihood
from pglmm._model.problem import Problem
from pglmm._threads import ordered_map
from pglmm._types import Array, Indices

R = TypeVar("R")

_BATCH_ENTRIES = 1 << 15  # rows times draws: small enough to stay in the processor's cache
_PARALLEL_ENTRIES = 1_000_000
_KEPT_ENTRIES = 20_000_000  # more scores than this are computed again, and not kept


class Sweep:
    """At the linear predictors centre + loadings @ draw.

    The draws are (groups, r, M), or (1, r, M) if the groups share them.
    """

    def __init__(
        self, problem: Problem, likelihood: Likelihood, centre: Array, loadings: Array, draws: Array
    ) -> None:
        self.problem, self._likelihood = problem, likelihood
        self.centre, self.loadings, self.draws = centre, loadings, np.ascontiguousarray(draws)
        self._groups, self._entries = problem.terms[0].groups, len(centre) * draws.shape[2]
        self._is_parallel = self._entries > _PARALLEL_ENTRIES
        size = _BATCH_ENTRIES * (2 if self._is_parallel else 1)  # threads take turns in between
        self._batches = self._groups.batches(size // draws.shape[2])
        self._scores: dict[Batch, Array] = {}

    @cached_property
    def _shared(self) -> Array:
        return np.concatenate([np.ones((1, self.draws.shape[2])), self.draws[0]])

    def _each(self, work: Callable[[Batch], R]) -> Iterator[tuple[Batch, R]]:
        return zip(self._batches, ordered_map(work, self._batches, self._is_parallel), strict=True)

    def _at(self, batch: Batch) -> tuple[Likelihood, Array, Array]:
        """The batch's likelihood, and its arguments."""
        loadings = self.loadings[batch.rows]
        if len(self.draws) > 1:
            eta = batch.groups.apply(loadings, self.draws[batch.which])
            eta += self.centre[batch.rows, None]
        else:
            eta = np.concatenate([self.centre[batch.rows, None], loadings], axis=1) @ self._shared
        return self._likelihood.on((batch.rows, None)), self.problem.y[batch.rows, None], eta

    def losses(self, keep_scores: bool = False) -> Array:
        """(groups, M)."""

        def of_batch(batch: Batch) -> Array:
            likelihood, y, eta = self._at(batch)
            if keep_scores and self._entries <= _KEPT_ENTRIES:
                loss, self._scores[batch] = likelihood.loss_and_score(y, eta)
            else:
                loss = likelihood.loss(y, eta)
            return batch.groups.cross(self.problem.weights[batch.rows, None], loss)[:, 0]

        total = np.zeros((self._groups.count, self.draws.shape[2]))
        for batch, losses in self._each(of_batch):
            total[batch.which] += losses
        return total

    def mean_scores(self, weights: Array) -> Array:
        """(N, 1 + r): each row's mean of score * [1, u], under its group's (groups, M) weights."""

        def of_batch(batch: Batch) -> Array:
            score = self._scores.pop(batch, None)
            if score is None:
                likelihood, y, eta = self._at(batch)
                score = likelihood.loss_and_score(y, eta)[1]
            means = np.empty((len(score), 1 + self.draws.shape[1]))
            draws = self.draws[batch.which] if len(self.draws) > 1 else self.draws
            _mean_scores(batch.groups.codes, score, weights[batch.which], draws, means)
            return means

        by_row = np.empty((len(self.centre), 1 + self.draws.shape[1]))
        for batch, rows in self._each(of_batch):
            by_row[batch.rows] = rows
        by_row *= self.problem.weights[:, None]
        return by_row


@compiled
def _mean_scores(codes: Indices, score: Array, weights: Array, u: Array, means: Array) -> None:
    r, count = u.shape[1:]
    for n in range(len(codes)):
        k, total = codes[n], 0.0
        own = k if len(u) > 1 else 0
        for m in range(count):
            score[n, m] *= weights[k, m]
            total += score[n, m]
        means[n, 0] = total
        for i in range(r):
            total = 0.0
            for m in range(count):
                total += score[n, m] * u[own, i, m]
            means[n, 1 + i] = total
