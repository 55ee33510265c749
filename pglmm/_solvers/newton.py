"""Minimise a smooth loss plus a penalty, by majorisation with an adaptive quadratic.

Each step minimises a quadratic model plus the penalty on a working set. The model's curvature is
raised until the step lowers the true objective, so no accepted step raises it. The M-step, the
Laplace fits and the lasso path all use this one solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from pglmm._model.penalties import Penalty
from pglmm._solvers.quadratic import solve_quadratic
from pglmm._types import Array, Indices, Mask

_SECANT_PAIRS = 6
_LOCAL_STEP = 8.0  # steps with s'y above this are too long to say anything about curvature
_NEWCOMERS = 20  # the working set grows by at least this many groups, and at most doubles
_SHRINK_LIMIT = 0.4
_NEGLIGIBLE_ROW = 0.05


class Point(Protocol):
    """A loss, evaluated at one theta."""

    theta: Array
    value: float

    @property
    def gradient(self) -> Array: ...

    @property
    def ignored_gradient(self) -> Array | None:
        """A part of the true gradient that `gradient` leaves out on purpose."""

    @property
    def penalty_scale(self) -> float:
        """What the penalty is multiplied by here."""

    @property
    def variance_parameters(self) -> slice: ...

    def curvature(self, index: Indices) -> Array:
        """A positive semi-definite stand-in for the Hessian in theta[index]."""

    def at(self, theta: Array) -> Self:
        """The same loss at another theta."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Stopping:
    """Stop when a step promises less than `gain`, or moves nothing by more than `change`."""

    gain: float = 1e-9
    change: float = 0.0
    iterations: int = 300


@dataclass(frozen=True)
class Solution(Generic[P]):
    point: P
    converged: bool
    iterations: int


def minimise(
    point: P,
    penalty: Penalty,
    free: Mask,
    stopping: Stopping,
    give_up: Callable[[P], bool] | None = None,
) -> Solution[P]:
    """Descend from `point` to a local minimum in the parameters marked `free`."""
    damping = 0.0
    history: list[tuple[Array, Array]] = []
    for iteration in range(stopping.iterations):
        if not np.isfinite(point.value) or (give_up is not None and give_up(point)):
            return Solution(point, False, iteration)
        scaled = penalty.scaled(point.penalty_scale)
        index = _working_set(point, scaled, free)
        if len(index) == 0:
            return Solution(point, True, iteration)
        gram = _with_secants(point.curvature(index), history, index)
        if not (np.isfinite(gram).all() and np.isfinite(point.gradient[index]).all()):
            return Solution(point, False, iteration)
        trial, damping, settled = _step(point, gram, index, scaled.on(index), damping, stopping)
        if trial is None:
            return Solution(point, settled, iteration)
        if settled:
            return Solution(trial, True, iteration + 1)
        # A penalty that moves with the dispersion cancels the loss's cross-derivatives with it.
        # Secants would model them all the same, and the steps would cycle.
        norms = scaled.norms(trial.theta)
        if trial.penalty_scale == point.penalty_scale or not norms @ scaled.derivative(norms):
            history.append((trial.theta - point.theta, trial.gradient - point.gradient))
        history, point = history[-_SECANT_PAIRS:], trial
    return Solution(point, False, stopping.iterations)


def _step(
    point: P, gram: Array, index: Indices, penalty: Penalty, damping: float, stopping: Stopping
) -> tuple[P | None, float, bool]:
    """(the next point, or None if there is none; the next damping; whether this is the end)."""
    here = point.theta[index]
    gradient, gram = penalty.with_barrier(here, point.gradient[index], gram)
    floors = _floors(point, gram, index, penalty)
    before = penalty.value(here)
    rounding = 1e-14 * abs(point.value) + 1e-11
    first_promise = None
    while damping < 1e12:
        model = gram * (1 + damping)
        model.flat[:: len(index) + 1] += damping + 1e-11 * np.diag(gram) + 1e-12
        there = solve_quadratic(model, gradient, here, penalty, floors, 1e-3 * stopping.gain)
        step = there - here
        relief = before - penalty.value(there)
        promise = relief - step @ (gradient + model @ step / 2)
        if first_promise is None:
            first_promise = promise * (1 + damping)
        same_support = np.array_equal(there == 0, here == 0)
        if promise < stopping.gain + rounding and same_support:
            # After failed steps, a small promise is only the damping: judge by the first.
            return None, damping, bool(first_promise < max(1e-3, 10 * stopping.gain, rounding))
        theta = point.theta.copy()
        theta[index] = there
        trial = point.at(theta)
        gain = relief + point.value - trial.value
        gain += penalty.barrier_value(here) - penalty.barrier_value(there)
        if point.ignored_gradient is not None:
            gain += float(point.ignored_gradient[index] @ step)
        if np.isfinite(gain) and gain > 0.1 * promise - rounding:
            settled = np.abs(step).max() * (1 + damping) < stopping.change
            if gain > 0.6 * promise:
                damping = damping / 4 if damping > 0.05 else 0.0
            return trial, damping, bool(settled)
        damping = max(4 * damping, 0.5)
    return None, damping, False


def _working_set(point: Point, penalty: Penalty, free: Mask) -> Indices:
    """The non-zero and the unpenalised parameters, and the zeros that most want to move."""
    inside = (penalty.norms(point.theta) > 0) | (penalty.slope == 0)
    pull = penalty.norms(np.where(free, point.gradient, 0.0))
    waiting = np.flatnonzero(~inside & (pull > penalty.slope))
    room = max(_NEWCOMERS, int(inside.sum()))
    inside[waiting[np.argsort(penalty.slope[waiting] / pull[waiting])[:room]]] = True
    return np.flatnonzero(inside[penalty.group] & free)


def _floors(point: Point, gram: Array, index: Indices, penalty: Penalty) -> Array:
    """How far each group may shrink in one step.

    The likelihood is even in a row of Gamma, so zero is always a local minimum of the penalised
    objective, and a step that overshot to it could not return. Rows go there in stages.
    """
    where = point.variance_parameters
    rows = np.where((index >= where.start) & (index < where.stop), point.theta[index], 0.0)
    evidence = penalty.norms(rows * np.sqrt(np.abs(np.diag(gram)))) ** 2
    return np.where(evidence > _NEGLIGIBLE_ROW, _SHRINK_LIMIT * penalty.norms(rows), 0.0)


def _with_secants(gram: Array, history: list[tuple[Array, Array]], index: Indices) -> Array:
    """Correct the curvature by BFGS updates from the last few short steps."""
    for full_step, full_change in history:
        step, change = full_step[index], full_change[index]
        if np.count_nonzero(step) < np.count_nonzero(full_step):
            continue
        expected = gram @ step
        modelled, seen = step @ expected, step @ change
        if not (1e-12 < modelled < _LOCAL_STEP and seen < _LOCAL_STEP):
            continue
        if seen < 0.2 * modelled:  # Powell's damping keeps the matrix positive definite
            share = 0.8 * modelled / (modelled - seen)
            change, seen = share * change + (1 - share) * expected, 0.2 * modelled
        pair = np.array([change, expected])
        gram = gram + (pair.T * [1 / seen, -1 / modelled]) @ pair
    return gram
