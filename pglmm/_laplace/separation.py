"""Whether a model has more effects than the data can hold."""

from collections.abc import Callable

import numpy as np

from pglmm._laplace.objective import BREAKDOWN, LaplacePoint
from pglmm._model.problem import Problem
from pglmm._types import Array

# Of a standardised random effect, on the link's scale. With the first, most groups' outcomes are
# certain; with the second, nearly every row's.
_LARGE_SD, _ABSURD_SD = 8.0, 100.0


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
    most = float(effects_per_unit * problem.weights @ (mean * (1 - mean)))
    return bool(effects > max(most, 10))


def has_run_off(point: LaplacePoint) -> bool:
    """Whether a variance is on its way to infinity, with the effects that separate the response."""
    problem = point.problem
    if problem.likelihood.is_normal or not np.isfinite(point.value):
        return False
    pairs = zip(problem.terms, problem.slices, strict=True)
    sd = max((t.covariance.variances(point.theta[s]).max() for t, s in pairs), default=0.0) ** 0.5
    if sd < _LARGE_SD or problem.likelihood.family != "binomial":
        return sd > _ABSURD_SD
    misses = np.abs(problem.y - problem.likelihood.mean(point.mode.eta))[problem.weights > 0]
    return bool(sd > _ABSURD_SD or misses.max() < 0.5)


def runs_away(start: Array) -> Callable[[LaplacePoint], bool]:
    """A test of whether a fit from `start` is separating the outcomes, and would never end."""
    size = np.linalg.norm(start)
    return lambda point: bool(np.linalg.norm(point.theta) > size) and is_separated(point)


def is_separated(point: LaplacePoint) -> bool:
    return has_run_off(point) or (near_separation(point, 2) and point.roughness > 2 * BREAKDOWN)
