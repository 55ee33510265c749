"""Warm-up's search for the quadratic that is nearest to the likelihood where the chains go."""

import numpy as np

from pglmm._averaging.chain import State
from pglmm._model.problem import Problem
from pglmm._solvers.sites import Sites
from pglmm._types import Array

_FLATTEST = 0.3  # of the mean curvature; a short window can give any slope


class SiteLearner:
    """Each row's mean score and curvature, over one window of draws after another.

    Near separation the likelihood levels off where those would fall on, and a chain that gets there
    sticks. So the curvatures are scaled by how far the whole likelihood follows their quadratic.
    """

    def __init__(self, problem: Problem, chains: int) -> None:
        self.problem, self._count = problem, 0
        self._totals = np.zeros((3, chains, len(problem.y)))
        self._means: Array | None = None  # of the last window
        self._falls: list[tuple[float, float]] = []  # of the quadratic, and of the likelihood

    def add(self, state: State) -> None:
        problem, self._count = self.problem, self._count + 1
        for c, (f, extras) in enumerate(zip(state.f, state.extras, strict=True)):
            here = Sites.expanded(problem, problem.offset + f, extras)
            self._totals[:, c] += here.weights, here.score(f), f
            if self._means is not None:
                (weights, score, centre), likelihood = (
                    self._means[:, c],
                    problem.likelihood_at(extras),
                )
                there, own = (likelihood.loss(problem.y, problem.offset + at) for at in (centre, f))
                fall = problem.weights @ (own - there) + score @ (f - centre)
                self._falls.append((weights @ (f - centre) ** 2 / 2, fall))

    def sites(self, is_pooled: bool) -> Sites:
        """End the window. Each chain has its own sites, until they are pooled."""
        means, flatness = self._totals / self._count, 1.0
        if is_pooled:
            means[:] = means.mean(axis=1, keepdims=True)
            (spread, shared), _ = np.cov(np.transpose(self._falls))
            flatness = float(np.clip(shared / spread, _FLATTEST, 1)) if spread > 0 else 1.0
        self._means, self._totals, self._count, self._falls = means, 0 * means, 0, []
        weights, score, f = means
        return Sites(flatness * weights, score + flatness * weights * f)
