"""Transforms that learn from the training rows: centring, scaling, polynomials and splines.

Each takes the training values and the formula's settings, and returns the function to apply to
any values. That is a `partial`, since a fit can be pickled.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from pglmm import _checks as check
from pglmm import _limits as limits
from pglmm._data.settings import Setting, as_switch, as_vector
from pglmm._errors import InputError
from pglmm._types import Array

Transform: TypeAlias = Callable[[Array], Array]

_TIED = 1e-12  # of the range: a knot so near a boundary differs from it only by rounding


def center(x: Array) -> Transform:
    return scale(x, scale=False)


def scale(x: Array, center: Setting = True, scale: Setting = True) -> Transform:
    """As in R, the divisor is the root mean square about the centre, whichever that is."""
    shift = x.mean() * center if isinstance(center, bool) else as_vector("center", center, 1)[0]
    if not isinstance(scale, bool):
        return partial(_shifted, shift, as_vector("scale", scale, 1)[0])
    spread = np.sqrt(((x - shift) ** 2).sum() / (len(x) - 1)) if scale else 1.0
    return partial(_shifted, shift, spread or 1.0)


def _shifted(shift: float, spread: float, x: Array) -> Array:
    return (x - shift) / spread


def poly(x: Array, degree: Setting = 1, raw: Setting = False) -> Transform:
    size = _size("degree", degree, 1, x)
    if as_switch("raw", raw):
        return partial(_powers, size)
    transform = partial(_orthogonal, size, scale(x), {})
    transform(x)  # formulaic fills in its state
    return transform


def _powers(degree: int, x: Array) -> Array:
    return x[:, None] ** np.arange(1, degree + 1)


def _orthogonal(degree: int, scaled: Transform, state: dict[str, object], x: Array) -> Array:
    from formulaic.transforms import poly

    return np.asarray(poly(scaled(x), degree=degree, _state=state))


class BSpline:
    """R's `bs`. Past a boundary the last polynomial goes on."""

    def __init__(
        self,
        x: Array,
        df: Setting | None = None,
        degree: Setting = 3,
        *,
        knots: Setting | None = None,
        boundary_knots: Setting | None = None,
        intercept: Setting = False,
    ) -> None:
        self.degree = check.integer("degree", degree, 1, 5)
        self.intercept = as_switch("intercept", intercept)
        least = self.degree + self.intercept
        count = _size("df", least if df is None else df, least, x) - least
        self.tied_knots, self.ends = _knots(x, count, knots, boundary_knots)
        self.knots = _untied(self.tied_knots, self.ends, self.degree)

    def __call__(self, x: Array) -> Array:
        from formulaic.transforms import basis_spline

        basis = basis_spline(
            x, knots=self.knots.tolist(), degree=self.degree, include_intercept=self.intercept,
            lower_bound=self.ends[0], upper_bound=self.ends[1], extrapolation="extend", _state={},
        )  # fmt: skip
        return np.column_stack(list(basis.values()))


def ns(
    x: Array,
    df: Setting = 1,
    knots: Setting | None = None,
    intercept: Setting = False,
    boundary_knots: Setting | None = None,
) -> Transform:
    """Natural cubic splines, with R's knots.

    With `df` alone each column is one at its own knot and zero at the others, which spans what
    R's columns do. Otherwise the columns are R's.
    """
    whole = as_switch("intercept", intercept)
    inner, ends = _knots(x, _size("df", df, 1, x) - 1 - whole, knots, boundary_knots)
    if knots is None and boundary_knots is None and not whole:
        points = np.unique([*ends, *inner])
        return partial(_natural, points, np.eye(len(points))[:, 1:])
    from scipy import interpolate

    points = np.unique([*ends, *_untied(inner, ends, 1)])
    size = len(points) + 2
    basis = interpolate.BSpline(np.pad(points, 3, "edge"), np.eye(size)[:, 1 - whole :], 3)
    straight_at_ends = np.linalg.qr(basis(ends, 2).T, mode="complete")[0][:, 2:]
    return partial(_natural, points, basis(points) @ straight_at_ends)


def _natural(knots: Array, values: Array, x: Array) -> Array:
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, values, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (x - inside)[:, None]


def _knots(
    x: Array, count: int, given: Setting | None, boundary: Setting | None
) -> tuple[Array, Array]:
    """The inner knots, at `count` quantiles unless they are given, and the two outer ones."""
    ends = np.array([x.min(), x.max()])
    if boundary is not None:
        ends = np.sort(as_vector("Boundary.knots", boundary, 2))
    inside = x[(ends[0] <= x) & (x <= ends[1])]
    if not (np.isfinite(ends).all() and ends[0] < ends[1] and len(inside)):
        raise InputError("Boundary.knots must be two finite numbers with data between them")
    if given is None:
        return np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1]), ends
    knots = np.sort(as_vector("knots", given))
    check.integer("the number of knots", len(knots), 1, limits.BASIS_COLUMNS)
    if not ends[0] <= knots[0] <= knots[-1] <= ends[1]:
        raise InputError(
            f"the knots must lie from {ends[0]:g} to {ends[1]:g}, or within wider Boundary.knots"
        )
    return knots, ends


def _untied(knots: Array, ends: Array, most: int) -> Array:
    """Without those that make a spline jump: any at a boundary, and ties beyond its degree."""
    margin = _TIED * (ends[1] - ends[0])
    inside = knots[(ends[0] + margin < knots) & (knots < ends[1] - margin)]
    distinct, counts = np.unique(inside, return_counts=True)
    return np.repeat(distinct, np.minimum(counts, most))


def _size(name: str, value: Setting, least: int, x: Array) -> int:
    size = check.integer(name, value, least, limits.BASIS_COLUMNS)
    if size >= len(np.unique(x)):
        raise InputError(f"{name} must be below the number of distinct values")
    return size


LEARNERS: dict[str, Callable[..., Transform]] = {
    "center": center,
    "scale": scale,
    "poly": poly,
    "bs": BSpline,
    "ns": ns,
}
