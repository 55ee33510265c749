"""Minimise a smooth loss plus a penalty, by majorisation with an adaptive quadratic.

Each step minimises a quadratic model plus the penalty on a working set. The model's curvature is
raised until the step lowers the true objective, so no accepted step raises it. The M-step, the
Laplace fits and the lasso path all use this one solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, Self, TypeVar

import numpy as np

from pglmm._model.penalties import Penalty
from pglmm._solvers.quadratic import solve_quadratic
from pglmm._solvers.secants import Secants, with_secants
from pglmm._types import Array, Indices, Mask

_SECANT_PAIRS = 6
_NEAR = 0.05  # a move that changes the curvature by less than the secants correct
_NEWCOMERS = 20  # the working set grows by at least this many groups, and at most doubles
_SHRINK_LIMIT = 0.4
_NEGLIGIBLE_ROW = 0.05


class Point(Protocol):
    """A loss, evaluated at one theta."""

    theta: Array
    value: float

    @property
    def gradient(self) -> Array: ...

    def fall_to(self, other: Self) -> float:
        """How much lower the loss is there, by a measure that agrees with `gradient`."""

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
    """Stop when a step promises less than `gain`, or moves nothing by more than `change`.

    A loss that only stands in for another is also left when a step promises less than `share` of
    what has been gained.
    """

    gain: float = 1e-9
    change: float = 0.0
    iterations: int = 300
    share: float = 0.0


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
    history: Secants | None = None,
) -> Solution[P]:
    """Descend from `point` to a local minimum in the parameters marked `free`.

    `history` holds what descents on nearly the same loss have learnt, and is added to.
    """
    damping, first, least = 0.0, point, stopping.gain
    known: tuple[Array, Indices, Array] | None = None  # the last curvature, and where it is from
    history = [] if history is None else history
    for iteration in range(stopping.iterations):
        if not np.isfinite(point.value) or (give_up is not None and give_up(point)):
            return Solution(point, False, iteration)
        scaled = penalty.scaled(point.penalty_scale)
        index = _working_set(point, scaled, free)
        if len(index) == 0:
            return Solution(point, True, iteration)
        if known is None or not _is_near(point, index, *known[:2]):
            known = point.theta, index, point.curvature(index)
        gram = with_secants(known[2], history, index)
        if not (np.isfinite(gram).all() and np.isfinite(point.gradient[index]).all()):
            return Solution(point, False, iteration)
        if stopping.share:
            gained = (
                first.value - point.value + scaled.total(first.theta) - scaled.total(point.theta)
            )
            stopping = replace(stopping, gain=max(least, stopping.share * gained))
        trial, damping, settled = _step(point, gram, index, scaled.on(index), damping, stopping)
        if trial is None:
            return Solution(point, settled, iteration)
        if settled:
            return Solution(trial, True, iteration + 1)
        # A penalty that moves with the dispersion cancels the loss's cross-derivatives with it.
        # Secants would model them all the same, and the steps would cycle.
        if trial.penalty_scale == point.penalty_scale or not scaled.pulls_on(trial.theta):
            history.append((trial.theta - point.theta, trial.gradient - point.gradient))
        del history[:-_SECANT_PAIRS]
        point = trial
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
        model.flat[:: len(index) + 1] += damping + 1e-11 * gram.diagonal() + 1e-12
        there = solve_quadratic(model, gradient, here, penalty, floors, 1e-3 * stopping.gain)
        step = there - here
        relief = before - penalty.value(there)
        promise = relief - step @ (gradient + model @ step / 2)
        if first_promise is None:
            first_promise = promise * (1 + damping)
        same_support = ((there == 0) == (here == 0)).all()
        if promise < stopping.gain + rounding and same_support:
            # After failed steps, a small promise is only the damping: judge by the first.
            return None, damping, bool(first_promise < max(1e-3, 10 * stopping.gain, rounding))
        theta = point.theta.copy()
        theta[index] = there
        trial = point.at(theta)
        gain = relief + point.fall_to(trial)
        gain += penalty.barrier_value(here) - penalty.barrier_value(there)
        if np.isfinite(gain) and gain > 0.1 * promise - rounding:
            settled = np.abs(step).max() * (1 + damping) < stopping.change
            if gain > 0.6 * promise:
                damping = damping / 4 if damping > 0.05 else 0.0
            return trial, damping, bool(settled)
        damping = max(4 * damping, 0.5)
    return None, damping, False


def _is_near(point: Point, index: Indices, theta: Array, before: Indices) -> bool:
    """Whether the curvature in theta[before] still serves. A variance's depends on its size."""
    if len(index) != len(before) or (index != before).any():
        return False
    moved, where = np.abs(point.theta - theta), point.variance_parameters
    return bool(moved.max() < _NEAR and (moved[where] <= _NEAR * np.abs(theta[where])).all())


def _working_set(point: Point, penalty: Penalty, free: Mask) -> Indices:
    """The non-zero and the unpenalised parameters, and the zeros that most want to move."""
    if penalty.is_none:
        return free.nonzero()[0]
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
    if penalty.is_none:
        return penalty.slope
    where = point.variance_parameters
    rows = np.where((index >= where.start) & (index < where.stop), point.theta[index], 0.0)
    evidence = penalty.norms(rows * np.sqrt(np.abs(gram.diagonal()))) ** 2
    return np.where(evidence > _NEGLIGIBLE_ROW, _SHRINK_LIMIT * penalty.norms(rows), 0.0)
