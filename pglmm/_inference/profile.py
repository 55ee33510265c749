"""Profile-likelihood intervals for any smooth function of the parameters.

The likelihood is maximised with a stiff spring that pulls the function towards a target. Wherever
that ends, it is a point of the profile, so the constraint itself need never be met.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._mcecm.quadrature import Quadrature, QuadraturePoint
from pglmm._mcecm.whitening import Whitened
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._solvers.marginal import MarginalPoint
from pglmm._solvers.newton import Stopping, minimise
from pglmm._solvers.quadratic import solve_positive
from pglmm._types import Array, Indices, Mask

_STIFFNESS = 100.0  # times the likelihood's own curvature
_TOLERANCE = 1e-3  # on the signed root of the deviance
_MOST_TARGETS = 25
_STOPPING = Stopping(gain=1e-7, iterations=200)
_DIFFERENCE, _LIFT = 1e-6, 0.02  # in a standardised parameter
_NEAR = 0.1  # nodes that have moved less need not be placed again


@dataclass(frozen=True, eq=False)
class Quantity:
    name: str
    of: Callable[[Array], float]  # from theta
    index: Indices  # the parameters that it depends on
    limits: tuple[float, float] = (-np.inf, np.inf)

    def gradient(self, theta: Array) -> Array:
        gradient = np.zeros(len(theta))
        for j in self.index:
            step = _DIFFERENCE * (np.arange(len(theta)) == j)
            gradient[j] = (self.of(theta + step) - self.of(theta - step)) / (2 * _DIFFERENCE)
        return np.nan_to_num(gradient)


class _Tethered:
    """A point's loss, plus stiffness (quantity - target)^2 / 2."""

    penalty_scale = 1.0

    def __init__(
        self, point: MarginalPoint, quantity: Quantity, target: float, stiffness: float
    ) -> None:
        self.point, self._spring, self.theta = point, (quantity, target, stiffness), point.theta
        self._stretch, self.variance_parameters = (
            quantity.of(point.theta) - target,
            point.variance_parameters,
        )
        self.value = point.value + stiffness * self._stretch**2 / 2

    @cached_property
    def _slope(self) -> Array:
        return self._spring[0].gradient(self.theta)

    @cached_property
    def gradient(self) -> Array:
        return self.point.gradient + self._spring[2] * self._stretch * self._slope

    def fall_to(self, other: "_Tethered") -> float:
        springs = self.value - self.point.value - (other.value - other.point.value)
        return self.point.fall_to(other.point) + springs

    def curvature(self, index: Indices) -> Array:
        return self.point.curvature(index) + self._spring[2] * np.outer(
            self._slope[index], self._slope[index]
        )

    def at(self, theta: Array) -> "_Tethered":
        return _Tethered(self.point.at(theta), *self._spring)


class Profiler:
    """On the exact likelihood if `by_nodes`, and otherwise on Laplace's."""

    def __init__(self, problem: Problem, theta: Array, free: Mask, by_nodes: bool) -> None:
        self.problem, self.free, self.converged = problem, free, True
        self._nodes = Quadrature() if by_nodes and not problem.likelihood.is_normal else None
        self._diagonal = np.zeros(problem.size, dtype=bool)
        for term, where in zip(problem.terms, problem.slices, strict=True):
            self._diagonal[where] = term.covariance.on_diagonal & free[where]
        self.best = self._fit(theta, Quantity("", lambda _: 0.0, np.arange(0)), 0.0, 0.0)

    def _point(self, theta: Array) -> MarginalPoint:
        point = LaplacePoint(self.problem, theta)
        if self._nodes is None or not np.isfinite(point.value) or point.mode.loadings.size == 0:
            return point
        rule = self._nodes.choose(Whitened.at_mode(self.problem, theta, point.mode)).rule
        return QuadraturePoint(self.problem, theta, point.mode, rule)

    def _lifted(self, theta: Array) -> Array:
        """Off zero, where a variance has no gradient."""
        return np.where(self._diagonal & (np.abs(theta) < _LIFT), _LIFT, theta)

    def _fit(
        self, theta: Array, quantity: Quantity, target: float, stiffness: float
    ) -> MarginalPoint:
        theta, none = self._lifted(theta), Penalty.none(len(theta))
        for _ in range(_MOST_TARGETS):
            start = _Tethered(self._point(theta), quantity, target, stiffness)
            point = minimise(start, none, self.free, _STOPPING).point.point
            if self._nodes is None or np.abs(point.theta - theta).max() < _NEAR:
                break
            theta = point.theta
        return point

    def interval(self, quantity: Quantity, reach: float) -> tuple[float, float]:
        """Where the signed root of the deviance is -reach and reach, or else at the limits."""
        lifted, index = self._point(self._lifted(self.best.theta)), np.flatnonzero(self.free)
        slope = quantity.gradient(lifted.theta)[index]
        error = float(slope @ solve_positive(lifted.curvature(index), slope)) ** 0.5
        centre = quantity.of(self.best.theta)
        # Near zero the curvature says little about how far a standard deviation can go.
        error = min(
            error,
            1.0 if quantity.limits[1] == 1 else np.inf,
            max(abs(centre), float(np.linalg.norm(slope))),
        )
        return self._bound(quantity, -error, reach), self._bound(quantity, error, reach)

    def _bound(self, quantity: Quantity, error: float, reach: float) -> float:
        """The target is the estimate plus a distance times `error`, whose sign is the side."""
        centre, limit, theta = (
            quantity.of(self.best.theta),
            quantity.limits[error > 0],
            self.best.theta,
        )
        furthest, distance = (limit - centre) / error, reach
        inside, outside = (0.0, 0.0), None
        for _ in range(_MOST_TARGETS * (furthest > _TOLERANCE)):
            distance = min(distance, furthest)
            point = self._fit(theta, quantity, centre + distance * error, _STIFFNESS / error**2)
            root = np.sqrt(2 * max(point.value - self.best.value, 0.0))
            if abs(root - reach) < _TOLERANCE or (outside and outside[0] - inside[0] < 1e-6):
                self.converged &= bool(abs(root - reach) < 0.05)
                return quantity.of(point.theta)
            if root < reach:
                if distance == furthest:
                    break
                before, inside, theta = inside, (distance, root), point.theta
            else:
                outside = distance, min(root, 3 * reach) if np.isfinite(root) else 3 * reach
            low, high = (inside, outside) if outside else (before, inside)
            rise = max(high[1] - low[1], 1e-9) / (high[0] - low[0])
            distance = min(inside[0] + (reach - inside[1]) / rise, 3 * distance)
        else:
            self.converged &= outside is None
            return limit if outside is None else quantity.of(theta)
        return limit
