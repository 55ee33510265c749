"""Cholesky factors of the identity plus each of many positive semi-definite matrices."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from pglmm._compiled import compiled
from pglmm._types import Array

_LARGE = 32  # from this size, LAPACK gains more than a call for each matrix costs
_FEW_COLUMNS = 3  # are solved one by one, since a solve for several first copies the factor


class Stack:
    """H = I + M for each M of (K, r, r), which is overwritten. Raises `LinAlgError` on overflow."""

    def __init__(self, matrices: Array) -> None:
        self._factors = matrices = np.ascontiguousarray(matrices)
        self._is_large = matrices.shape[1] >= _LARGE
        if self._is_large:
            self.log_determinant = 2 * sum(map(_factorise_large, matrices))
        else:
            self.root, self.inverse = matrices, np.empty_like(matrices)
            self.log_determinant = _invert(matrices, self.inverse)
        if not math.isfinite(self.log_determinant):
            raise np.linalg.LinAlgError("the precision is not positive definite")

    @cached_property
    def root(self) -> Array:
        """Upper triangular L, with L L' = H^-1."""
        root = self._factors.copy()
        for each in root:
            lapack.dtrtri(each.T, lower=True, overwrite_c=True)
        return root

    @cached_property
    def inverse(self) -> Array:
        inverse = self._factors.copy()
        for each in inverse:
            lapack.dpotri(each.T, lower=True, overwrite_c=True)
            _mirror(each)
        return inverse

    def solve(self, v: Array) -> Array:
        """H^-1 v, for a vector or a matrix whose rows go block after block."""
        if v.size == 0:
            return v
        stacked = self._copied(v)
        if self._is_large:
            for factor, own in zip(self._factors, stacked, strict=True):
                _solve_large(factor.T, own)
        else:  # which keeps more digits than a product with the inverse
            _times_transposed(self.root, stacked)
            _times_root(self.root, stacked)
        return stacked.reshape(v.shape)

    def through_root(self, v: Array, transposed: bool = False) -> Array:
        """L v, or L'v."""
        stacked = self._copied(v)
        (_times_transposed if transposed else _times_root)(self.root, stacked)
        return stacked.reshape(v.shape)

    def _copied(self, v: Array) -> Array:
        return np.array(v, order="C").reshape(*self._factors.shape[:2], -1)


def _solve_large(lower: Array, v: Array) -> None:
    if v.shape[1] > _FEW_COLUMNS:
        v[:] = lapack.dpotrs(lower, v, lower=True)[0]
        return
    for column in v.T:
        column[:] = blas.dtrsv(lower, blas.dtrsv(lower, column, lower=1), lower=1, trans=1)


def _factorise_large(matrix: Array) -> float:
    """Leave the upper Cholesky factor in place, and return the log of its determinant."""
    matrix.flat[:: len(matrix) + 1] += 1
    failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[1]
    return math.nan if failed else float(np.log(matrix.diagonal()).sum())


@compiled
def _mirror(matrix: Array) -> None:
    for start in range(0, len(matrix), 16):  # in strips, for the cache
        for i in range(start, len(matrix)):
            for j in range(start, min(start + 16, i)):
                matrix[i, j] = matrix[j, i]


@compiled
def _invert(matrices: Array, inverses: Array) -> float:
    """Put each root in place of its matrix, and return the sum of log |H|."""
    r, log_determinant = matrices.shape[1], 0.0
    lower = np.empty((r, r))  # the Cholesky factor, with the reciprocals of its diagonal
    for k in range(len(matrices)):
        for i in range(r):
            for j in range(i + 1):
                total = matrices[k, i, j] + (i == j)
                for s in range(j):
                    total -= lower[i, s] * lower[j, s]
                if j < i:
                    lower[i, j] = total * lower[j, j]
                else:
                    lower[i, i] = 1 / np.sqrt(total)
                    log_determinant += np.log(total)
        for i in range(r):
            for j in range(r):
                total = 1.0 * (i == j)
                for s in range(i, j):
                    total -= lower[j, s] * matrices[k, i, s]
                matrices[k, i, j] = total * lower[j, j]
        for i in range(r):
            for j in range(i + 1):
                total = 0.0
                for s in range(i, r):
                    total += matrices[k, i, s] * matrices[k, j, s]
                inverses[k, i, j] = inverses[k, j, i] = total
    return log_determinant


@compiled
def _times_root(root: Array, v: Array) -> None:
    r, width = v.shape[1:]
    for k in range(len(v)):
        for i in range(r):
            for j in range(width):
                total = 0.0
                for s in range(i, r):
                    total += root[k, i, s] * v[k, s, j]
                v[k, i, j] = total


@compiled
def _times_transposed(root: Array, v: Array) -> None:
    r, width = v.shape[1:]
    for k in range(len(v)):
        for i in range(r - 1, -1, -1):
            for j in range(width):
                total = 0.0
                for s in range(i + 1):
                    total += root[k, s, i] * v[k, s, j]
                v[k, i, j] = total
