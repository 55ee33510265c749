"""How an inner loop is compiled: on its first call, and once for each installation."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., object])


def compiled(function: F, *, reorder: bool = True) -> F:
    """Machine code for loops over arrays, which checks no index and frees the interpreter.

    With `reorder`, a sum may be taken in several lanes at once. NaN and infinity stay as they are.
    """
    liberties = {"contract", "reassoc"} if reorder else {"contract"}
    jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath=liberties)
    try:
        return cast(F, jit(cache=True)(function))
    except RuntimeError:  # no folder to cache in
        return cast(F, jit()(function))


def compiled_as_written(function: F) -> F:
    """For arithmetic that relies on the order of its roundings."""
    return compiled(function, reorder=False)
