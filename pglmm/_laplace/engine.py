"""Fit one model on the Laplace likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pglmm._laplace.boundary import FAINT_SIGNAL, revived, snapped
from pglmm._laplace.objective import BREAKDOWN, LaplacePoint
from pglmm._laplace.shortlist import minimise_on_shortlists
from pglmm._model.engine import Model
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._solvers.newton import Solution, Stopping
from pglmm._types import Array, Mask

TIGHT = Stopping(gain=1e-9, iterations=500)
ON_A_PATH = Stopping(gain=1e-6, iterations=300)
LAX = Stopping(gain=1e-3, iterations=100)


def restarted(problem: Problem, theta: Array) -> Array:
    """Theta, fit to serve as a warm start."""
    own = problem.extras
    return np.append(theta[: own.start], problem.likelihood.restarted(theta[own]))


def optimise(
    start: LaplacePoint,
    penalty: Penalty,
    free: Mask,
    stopping: Stopping,
    give_up: Callable[[LaplacePoint], bool] | None = None,
) -> Solution[LaplacePoint]:
    """Minimise, and settle which of the unpenalised variances are zero."""
    problem = start.problem

    def descend(point: LaplacePoint) -> Solution[LaplacePoint]:
        solution = minimise_on_shortlists(point, penalty, free, stopping, give_up)
        point = solution.point
        if not np.isfinite(point.value):
            return solution
        theta = snapped(problem, point.theta, point.mode.weights, FAINT_SIGNAL)
        if not np.array_equal(theta, point.theta):
            point = point.at(theta)
        return Solution(point, solution.converged, solution.iterations)

    best = descend(start)
    for _ in range(3):
        lifted = revived(best.point, free & ~penalty.penalised) if best.converged else None
        if lifted is None:
            break
        again = descend(best.point.at(lifted))
        scaled = penalty.scaled(best.point.penalty_scale)
        old, new = (s.point.value + scaled.total(s.point.theta) for s in (best, again))
        if not new < old - stopping.gain:
            break
        best = Solution(again.point, again.converged, best.iterations + again.iterations)
    return best


@dataclass
class LaplaceEngine:
    """Fits models one after another, each mode starting from the last."""

    problem: Problem
    stopping: Stopping = ON_A_PATH
    approximate: bool = False
    last: LaplacePoint | None = None

    def point(self, theta: Array) -> LaplacePoint:
        if self.last is not None and np.array_equal(theta, self.last.theta):
            return self.last
        guess = None if self.last is None else self.last.mode.eta
        return LaplacePoint(self.problem, theta, guess, self.approximate)

    def fit(
        self,
        penalty: Penalty,
        start: Array,
        free: Mask,
        give_up: Callable[[LaplacePoint], bool] | None = None,
    ) -> Model:
        point = self.point(restarted(self.problem, start))
        solution = optimise(point, penalty, free, self.stopping, give_up)
        point = solution.point
        if np.isfinite(point.value):
            self.last = point
        return Model(point.theta, -point.value, solution.converged, solution.iterations)

    def approach(
        self,
        penalty: Penalty,
        start: Array,
        free: Mask,
        give_up: Callable[[LaplacePoint], bool] | None = None,
    ) -> Model:
        """`fit`, as a start for another method: it halts before the approximation breaks down.

        With tiny groups the descent can run off to huge variances, from which EM does not return.
        """
        sound = self.point(restarted(self.problem, start))
        if not np.isfinite(sound.value):
            return self.fit(penalty, start, free, give_up)
        self.last, bound = sound, max(BREAKDOWN, sound.roughness)

        def halt(point: LaplacePoint) -> bool:
            nonlocal sound
            if point.roughness > bound:
                return True
            sound = point
            return give_up is not None and give_up(point)

        model = self.fit(penalty, start, free, halt)
        if self.last.roughness <= bound:
            return model
        self.last = sound
        return Model(sound.theta, -sound.value, False, model.iterations)
