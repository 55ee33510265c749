"""Matrices that may be sparse."""

import math
from typing import cast, overload

import numpy as np
from scipy import sparse

from pglmm import _limits as limits
from pglmm._compiled import compiled
from pglmm._threads import in_pieces
from pglmm._types import Array, Indices, Matrix, Operand

_LARGE_ENTRIES = 10_000_000  # fewer are read in about the time that threads take to start
_CHUNK_ENTRIES = 250_000  # temporaries of this size stay in the cache, and in memory already held


def row_chunks(values: Array) -> list[slice]:
    """For work on a matrix that would otherwise make copies of the whole."""
    length = max(_CHUNK_ENTRIES // max(values.shape[1], 1), 1)
    return [slice(low, low + length) for low in range(0, max(len(values), 1), length)]


def dense(values: Operand) -> Array:
    if isinstance(values, np.ndarray):
        return values
    limits.check_array(
        math.prod(values.shape), "A dense copy of a sparse matrix", "Use less of it."
    )
    return values.toarray()


@overload
def columns_of(values: Array, columns: Indices) -> Array: ...
@overload
def columns_of(values: Matrix, columns: Indices) -> Matrix: ...
def columns_of(values: Matrix, columns: Indices) -> Matrix:
    """values[:, columns], for reading only. Indexing would leave its rows scattered in memory."""
    if len(columns) == values.shape[1] and (columns[1:] > columns[:-1]).all():
        return values
    if isinstance(values, np.ndarray):
        return scaled_columns(values, columns, np.ones(len(columns)))
    return values[:, columns]


def scaled_columns(values: Matrix, columns: Indices, scales: Array) -> Array:
    """values[:, columns] * scales, in one pass."""
    if not (isinstance(values, np.ndarray) and values.flags.c_contiguous):
        return np.ascontiguousarray(dense(values[:, columns]) * scales)
    taken, array = np.empty((len(values), len(columns))), values
    in_pieces(lambda rows: _take(array[rows], columns, scales, taken[rows]), *taken.shape)
    return taken


@compiled
def _take(values: Array, columns: Indices, scales: Array, taken: Array) -> None:
    for n in range(len(values)):
        for j in range(len(columns)):
            taken[n, j] = values[n, np.uintp(columns[j])] * scales[j]


def scaled_rows(values: Operand, weights: Array) -> Operand:
    if isinstance(values, np.ndarray):
        return values * weights[:, None]
    return cast(Operand, sparse.diags_array(weights) @ values)


def column_sums(values: Matrix, weights: Array) -> Array:
    """values' weights. A large matrix is read by several cores, since memory is what limits it."""
    if not isinstance(values, np.ndarray) or values.size < _LARGE_ENTRIES:
        return times(values.T, weights)
    return np.sum(in_pieces(lambda rows: weights[rows] @ values[rows], *values.shape), axis=0)


def squares_about(values: Array, centres: Array, weights: Array) -> Array:
    """Each column's weighted sum of squares, with no copy of the matrix."""
    if not values.flags.c_contiguous:
        chunks = (weights[rows] @ (values[rows] - centres) ** 2 for rows in row_chunks(values))
        return np.sum(list(chunks), axis=0)
    each = in_pieces(lambda rows: _squares(values[rows], centres, weights[rows]), *values.shape)
    return np.sum(each, axis=0)


@compiled
def _squares(values: Array, centres: Array, weights: Array) -> Array:
    total = np.zeros(len(centres))
    for n in range(len(values)):
        for j in range(len(centres)):
            total[j] += weights[n] * (values[n, j] - centres[j]) ** 2
    return total


def product(left: Operand, right: Operand) -> Array:
    """left' right, made dense."""
    return dense(cast(Operand, left.T @ right))


@overload
def times(left: Operand, right: Array) -> Array: ...
@overload
def times(left: Array, right: Operand) -> Array: ...
def times(left: Operand, right: Operand) -> Array:
    """left @ right, which is dense if either is. SciPy's stubs say that it may be sparse."""
    return cast(Array, left @ right)
