"""Descents among thousands of columns, which read them all only to check the answer."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.matrices import columns_of
from pglmm._model.penalties import Penalty
from pglmm._solvers.newton import Solution, Stopping, minimise
from pglmm._types import Array, Indices, Mask

_LEAST_WAITING = 300  # a step along a path seldom lets in more terms
_LONGEST_SHARE = 0.25  # of the columns: the copy of a longer shortlist would not pay


def minimise_on_shortlists(
    point: LaplacePoint,
    penalty: Penalty,
    free: Mask,
    stopping: Stopping,
    give_up: Callable[[LaplacePoint], bool] | None = None,
) -> Solution[LaplacePoint]:
    """`minimise`, on the columns that are in or nearest to it, until no other wants to enter."""
    problem, iterations = point.problem, 0
    if _LONGEST_SHARE * problem.p < _LEAST_WAITING or problem.restricted is not None:
        return minimise(point, penalty, free, stopping, give_up)
    listed = (penalty.norms(point.theta) > 0)[penalty.group] | (free & ~penalty.penalised)
    listed[problem.p :] = True
    while np.isfinite(point.value):
        pulls = _pulls(point, penalty, free & ~listed)
        if iterations and not pulls.max() > 1:
            return Solution(point, True, iterations)
        nearest = np.argsort(-pulls)[: max(_LEAST_WAITING, np.count_nonzero(listed))]
        listed = listed | np.isin(penalty.group, nearest[pulls[nearest] > 0])
        if listed.sum() > _LONGEST_SHARE * problem.p:
            break
        found = _minimise_on(np.flatnonzero(listed), point, penalty, free, stopping, give_up)
        point, iterations = found.point, iterations + max(found.iterations, 1)
        if not found.converged:
            return Solution(point, False, iterations)
    found = minimise(point, penalty, free, stopping, give_up)
    return replace(found, iterations=iterations + found.iterations)


def _pulls(point: LaplacePoint, penalty: Penalty, waiting: Mask) -> Array:
    """The gradient of each waiting group, over that at which it enters."""
    if not waiting.any():
        return np.zeros(len(penalty.slope))
    sizes = penalty.norms(np.where(waiting, point.gradient, 0.0))
    return sizes / np.maximum(penalty.slope * point.penalty_scale, 1e-100)


def _minimise_on(
    index: Indices,
    point: LaplacePoint,
    penalty: Penalty,
    free: Mask,
    stopping: Stopping,
    give_up: Callable[[LaplacePoint], bool] | None,
) -> Solution[LaplacePoint]:
    problem = point.problem

    def widened(short: LaplacePoint) -> LaplacePoint:
        theta = np.zeros(problem.size)
        theta[index] = short.theta
        return short.restated(problem, theta)

    narrow = replace(problem, X=columns_of(problem.X, index[index < problem.p]))
    found = minimise(
        point.restated(narrow, point.theta[index]), penalty.on(index), free[index], stopping,
        None if give_up is None else lambda short: give_up(widened(short)),
    )  # fmt: skip
    return replace(found, point=widened(found.point))
