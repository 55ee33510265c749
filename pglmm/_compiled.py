"""How an inner loop is compiled: on its first call, and once for each installation."""

import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TypeVar, cast

import numba
from numba.extending import is_jitted

F = TypeVar("F", bound=Callable[..., object])


def compiled(function: F, *, reorder: bool = True) -> F:
    """Machine code for loops over arrays, which checks no index and frees the interpreter.

    With `reorder`, a sum may be taken in several lanes at once. NaN and infinity stay as they are.
    """
    function.__qualname__ += _callees_stamp(function)
    liberties = {"contract", "reassoc"} if reorder else {"contract"}
    jit = partial(numba.njit, nogil=True, error_model="numpy", fastmath=liberties)
    try:
        return cast(F, jit(cache=True)(function))
    except RuntimeError:  # no folder to cache in
        return cast(F, jit()(function))


def _callees_stamp(function: Callable[..., object]) -> str:
    """Numba's cache notices a change only in a function's own file, and not in what it calls.

    It names its files after the function, so a name that follows those sources keeps it fresh.
    """
    found = (each.py_func for each in function.__globals__.values() if is_jitted(each))
    others = [each for each in found if each.__module__ != function.__module__]
    sources = (each.__qualname__.encode() + _source(each.__code__.co_filename) for each in others)
    return f"_{zlib.crc32(b''.join(sources)):x}" if others else ""


@cache
def _source(file: str) -> bytes:
    return Path(file).read_bytes()


def compiled_as_written(function: F) -> F:
    """For arithmetic that relies on the order of its roundings."""
    return compiled(function, reorder=False)
