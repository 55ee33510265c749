"""Whether a model has more effects than the data can hold."""

from collections.abc import Callable

import numpy as np

from pglmm._laplace.objective import BREAKDOWN, LaplacePoint
from pglmm._model.problem import Problem
from pglmm._types import Array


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


def runs_away(start: Array) -> Callable[[LaplacePoint], bool]:
    """A test of whether a fit from `start` is separating the outcomes, and would never end."""
    size = np.linalg.norm(start)
    return lambda point: bool(np.linalg.norm(point.theta) > size) and is_separated(point)


def is_separated(point: LaplacePoint) -> bool:
    return near_separation(point, 2) and point.roughness > 2 * BREAKDOWN
