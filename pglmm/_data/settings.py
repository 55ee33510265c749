"""The constants that a formula passes to a call, and the functions that make them."""

import inspect
from collections.abc import Callable, Iterable
from typing import TypeAlias, TypeVar

import numpy as np

from pglmm import _checks as check
from pglmm._errors import InputError
from pglmm._formula.syntax import Node
from pglmm._types import Array

T = TypeVar("T")
Scalar: TypeAlias = bool | float | str
Setting: TypeAlias = Scalar | tuple[Scalar, ...]

_LONGEST = 100_000  # sequence: far more than any breaks or levels, and quick to make
_ROUNDING = 1e-10  # of a step, by which a sequence may pass its end, as in R
_PARAMETERS = {"from": "start", "Boundary.knots": "boundary_knots"}


def called(
    function: Callable[..., T], node: Node, values: Iterable[object], given: Iterable[Node]
) -> T:
    """`function` of `values`, each named as the argument in `given` is. Faults name `node`."""
    args, kwargs = [], {}
    for argument, value in zip(given, values, strict=True):
        if argument.kind != "keyword":
            args.append(value)
            continue
        name = _PARAMETERS.get(argument.value, argument.value.replace(".", "_"))
        if name in kwargs:
            raise InputError(f"{node.label()[:200]!r} gives {argument.value} twice.")
        kwargs[name] = value
    try:
        inspect.signature(function).bind(*args, **kwargs)
        return function(*args, **kwargs)
    except (TypeError, ValueError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"Cannot compute {node.label()[:200]!r}: {reason}.") from None


def as_tuple(setting: Setting) -> tuple[Scalar, ...]:
    return setting if isinstance(setting, tuple) else (setting,)


def as_vector(name: str, setting: Setting, length: int | None = None) -> Array:
    items = as_tuple(setting)
    if any(isinstance(item, str) or np.isnan(item) for item in items):
        raise InputError(f"{name} must be numeric")
    if length is not None and len(items) != length:
        raise InputError(f"{name} must be of length {length}")
    return np.array(items, dtype=float)


def as_switch(name: str, setting: Setting) -> bool:
    if isinstance(setting, str | tuple):
        raise InputError(f"{name} must be TRUE or FALSE")
    return bool(setting)


def sequence(
    start: float, to: float, by: float | None = None, length_out: float | None = None
) -> Setting:
    """R's `seq`, and its `start:to`."""
    if length_out is not None and by is None:
        count = check.integer("length.out", length_out, 1, _LONGEST)
        return tuple(np.linspace(start, to, count).tolist())
    step = (1.0 if to >= start else -1.0) if by is None else by
    if length_out is not None or not (step and 0 <= (to - start) / step < _LONGEST):
        raise InputError(f"the steps must lead from the start to the end, in under {_LONGEST:,}")
    return tuple((start + step * np.arange(int((to - start) / step + _ROUNDING) + 1)).tolist())


def summary(name: str) -> Callable[..., Setting]:
    """The function of that name in SUMMARIES. No value is missing, so `na.rm` changes nothing."""

    def of_column(x: Array, *, na_rm: Setting = True) -> Setting:
        value = np.asarray(_STATISTICS[name](x))
        return tuple(value.tolist()) if value.ndim else float(value)

    return _quantile if name == "quantile" else of_column


def _quantile(
    x: Array, probs: Setting = (0, 0.25, 0.5, 0.75, 1), *, na_rm: Setting = True
) -> Setting:
    values = np.quantile(x, as_vector("probs", probs)).tolist()
    return tuple(values) if len(values) > 1 else values[0]


_STATISTICS: dict[str, Callable[[Array], object]] = {
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sd": lambda x: x.std(ddof=1),
    "var": lambda x: x.var(ddof=1),
    "np.std": np.std,
    "np.var": np.var,
    "range": lambda x: (x.min(), x.max()),
}
SUMMARIES = (*_STATISTICS, "quantile")  # of the training rows, so constants thereafter
