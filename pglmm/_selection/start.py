"""The first model of a fit or a search, on the Laplace likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pglmm._laplace.engine import LAX, LaplaceEngine
from pglmm._laplace.factors import factor_start
from pglmm._laplace.objective import BREAKDOWN, LaplacePoint
from pglmm._laplace.start import (
    fit_glm,
    glm_point,
    recommended_variance,
    tempered_variances,
    with_variances,
)
from pglmm._model.engine import Model
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._selection.penalties import Penalties
from pglmm._solvers.newton import Stopping
from pglmm._types import Array

_SCREENING_VARIANCE = 0.01
_SCREENING_EVIDENCE = 8.0


def too_many_effects(problem: Problem, theta: Array, share: float) -> bool:
    """Whether the fixed effects number more than this share of the informative rows."""
    return int(np.count_nonzero(theta[: problem.p])) > max(share * problem.information_count, 10)


def near_separation(point: LaplacePoint, effects_per_unit: float) -> bool:
    """Whether a binomial model has too many effects for the uncertainty that it leaves.

    That is the sum of mu (1 - mu), which falls to zero as the model separates the outcomes.
    """
    problem, theta = point.problem, point.theta
    if problem.likelihood.family != "binomial":
        return False
    mean = problem.likelihood.mean(point.mode.eta)
    effects = np.count_nonzero(theta[: problem.p]) + sum(map(np.sum, problem.alive(theta)))
    return bool(effects > max(effects_per_unit * problem.weights @ (mean * (1 - mean)), 10))


def runs_away(start: Array) -> Callable[[LaplacePoint], bool]:
    """A test of whether a fit from `start` is separating the outcomes, and would never end."""
    size = np.linalg.norm(start)
    return lambda point: bool(np.linalg.norm(point.theta) > size) and is_separated(point)


def is_separated(point: LaplacePoint) -> bool:
    return near_separation(point, 2) and point.roughness > 2 * BREAKDOWN


@dataclass(frozen=True, eq=False)
class Starter:
    """Makes starting values as the paper does: a GLM, and a diagonal covariance."""

    penalties: Penalties
    variance: float | None = None  # None: recommended
    only_with_fixed_effect: list[Array] | None = None  # each row's fixed effect, or -1
    stopping: Stopping = LAX

    def values(self, penalty: Penalty, free: Array) -> tuple[Array, Array]:
        """Theta, and which of it may move."""
        problem = self.penalties.problem
        theta = fit_glm(problem, penalty, free).theta
        if self.only_with_fixed_effect is not None:
            pairs = zip(self.only_with_fixed_effect, self.penalties.rows, strict=True)
            kept = np.append(theta[: problem.p] != 0, True)  # -1 finds the True
            free = free & problem.free([kept[own] | (rows == 0) for own, rows in pairs])
        glm = glm_point(problem, theta)
        if not np.isfinite(glm.value):
            return theta, free
        variances = [
            self.variance or tempered_variances(term, recommended_variance(problem, term), glm)
            for term in problem.terms
        ]
        theta = with_variances(problem, theta, variances, free)
        return factor_start(problem, theta, free, self.penalties.rows), free

    def first_model(self, lambda0: float, lambda1: float, guard: bool) -> Model | None:
        """A lax fit from those values. With `guard`, None if the model saturates."""
        problem, penalty = self.penalties.problem, self.penalties.at(lambda0, lambda1)
        everything = np.ones(problem.size, dtype=bool)
        if guard and too_many_effects(problem, fit_glm(problem, penalty, everything).theta, 0.25):
            return None

        engine = LaplaceEngine(problem, self.stopping)
        theta, free = self.values(penalty, everything)
        model = engine.approach(penalty, theta, free, lambda at: guard and near_separation(at, 10))
        return None if guard and engine.last and near_separation(engine.last, 1.5) else model


def screened(penalties: Penalties, theta: Array) -> Array:
    """Theta without the slopes whose variance is below 0.01, unless the data are sure of them."""
    problem = penalties.problem
    weights = LaplacePoint(problem, theta).mode.weights
    gammas = problem.gammas(theta)
    each = zip(problem.terms, gammas, penalties.rows, penalties.leaders, strict=True)
    for term, gamma, rows, leader in each:
        variance = (gamma**2).sum(axis=1)
        signal = term.groups.sum(term.Z**2 * weights[:, None]) * variance
        evidence = (signal - np.log1p(signal)).sum(
            axis=0
        )  # the expected likelihood ratio statistic
        passes = (rows == 0) | (variance >= _SCREENING_VARIANCE) | (evidence >= _SCREENING_EVIDENCE)
        gamma[np.bincount(leader, passes)[leader] == 0] = 0
    return problem.with_gammas(theta, gammas)
