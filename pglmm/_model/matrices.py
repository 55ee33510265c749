"""Matrices that may be sparse."""

import math
from typing import cast, overload

import numpy as np

from pglmm import _limits as limits
from pglmm._types import Array, Operand


def dense(values: Operand) -> Array:
    if isinstance(values, np.ndarray):
        return values
    limits.check_array(
        math.prod(values.shape), "A dense copy of a sparse matrix", "Use less of it."
    )
    return values.toarray()


@overload
def times(left: Operand, right: Array) -> Array: ...
@overload
def times(left: Array, right: Operand) -> Array: ...
def times(left: Operand, right: Operand) -> Array:
    """left @ right, which is dense if either is. SciPy's stubs say that it may be sparse."""
    return cast(Array, left @ right)
