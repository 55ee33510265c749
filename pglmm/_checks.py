"""Checks of single arguments, each returning the value in its canonical form."""

import functools
import inspect
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from pglmm._errors import InputError, listing, suggestion

P = ParamSpec("P")
T = TypeVar("T")


def choice(name: str, value: object, allowed: Iterable[str]) -> str:
    """One of `allowed`, whatever its letter case."""
    known = {option.casefold(): option for option in allowed}
    if isinstance(value, str) and value.casefold() in known:
        return known[value.casefold()]
    raise InputError(
        f"{name} must be one of {listing(known.values(), 12)}, not {value!r}."
        + suggestion(value, known.values())
    )


def integer(name: str, value: Any, least: int, most: int = 10**7) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value % 1 == 0):
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}.")
    return int(value)


def number(
    name: str, value: object, low: float, high: float = np.inf, *, closed: str = "neither"
) -> float:
    """A finite number between `low` and `high`; `closed` is "low", "high" or "neither"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if low < x < high or (closed == "low" and x == low) or (closed == "high" and x == high):
            return x
    left, right = "[" if closed == "low" else "(", "]" if closed == "high" else ")"
    raise InputError(f"{name} must be a number in {left}{low:g}, {high:g}{right}, not {value!r}.")


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def increasing(name: str, values: object, *, closed: str = "low") -> tuple[float, ...]:
    """Non-negative numbers, sorted and without repeats."""
    items = np.ravel(np.asarray(values, dtype=object)).tolist()
    if not items:
        raise InputError(f"{name} is empty. Give at least one value, or None for the default.")
    return tuple(sorted({number(f"Each of {name}", x, 0, closed=closed) for x in items}))


def names(name: str, values: object) -> tuple[str, ...]:
    """No name, one name or several."""
    if values is None:
        return ()
    items = (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )
    texts = tuple(item for item in items if isinstance(item, str))
    if len(texts) < len(items):
        raise InputError(f"{name} takes names of terms or columns, not {values!r}.")
    return texts


def options(name: str, value: object, kind: type[T]) -> T:
    """An instance of `kind`; its defaults for None."""
    if value is None:
        return kind()
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be a pglmm.{kind.__name__} here, not {type(value).__name__}."
        )
    return value


def generator(seed: object) -> np.random.Generator:
    """A random generator that is the fit's own."""
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(
            f"seed must be a non-negative int, a numpy.random.Generator or None, not {seed!r}."
        )
    return np.random.default_rng(int(seed))


def known_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Refuse a misspelt keyword with the nearest valid one."""
    known = set(inspect.signature(function).parameters) - {"self"}
    owner = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> T:
        for name in kwargs.keys() - known:
            raise _UnknownKeyword(f"{owner} has no argument {name!r}." + suggestion(name, known))
        return function(*args, **kwargs)

    return checked


class _UnknownKeyword(InputError, TypeError):
    """Also a TypeError, which is what Python raises for this."""
