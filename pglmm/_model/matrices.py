"""Matrices that may be sparse."""

import math

from scipy import sparse

from pglmm import _limits as limits
from pglmm._types import Array, Matrix


def dense(values: Matrix) -> Array:
    if not sparse.issparse(values):
        return values
    limits.check_array(
        math.prod(values.shape), "A dense copy of a sparse matrix", "Use less of it."
    )
    return values.toarray()
