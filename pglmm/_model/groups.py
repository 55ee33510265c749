"""Sums and matrix products within groups of rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, cast

import numpy as np

from pglmm._compiled import compiled
from pglmm._model.kinship import Kinship
from pglmm._threads import in_pieces
from pglmm._types import Array, Indices

# BLAS beats the compiled loops for matrices this wide, given this many products in each group.
_WIDE, _WIDE_IF_GATHERED, _LARGE_GROUP = 6, 24, 10_000
_BLAS_SPEED = 4  # about its products in the time of one in a compiled loop


def sum_by(labels: Indices, values: Array, count: int = 0) -> Array:
    """The total of `values` for each label, of which there are at least `count`."""
    return cast(Array, np.bincount(labels, values, count))  # NumPy's stub ignores the weights


@dataclass(frozen=True, eq=False)
class Batch:
    """Some of the rows, in the order of their groups."""

    rows: Indices | slice
    which: slice  # the groups that they are in
    groups: "Groups"  # of these rows alone


class Groups:
    """A partition of N rows, in any order, into `count` groups.

    Their effects are `mixed` from `rank` independent ones, which without a kinship are the same.
    """

    def __init__(self, codes: Indices, count: int, kinship: Kinship | None = None) -> None:
        self.codes = np.ascontiguousarray(codes, dtype=np.intp)
        self.count, self.kinship = count, kinship
        self.rank = count if kinship is None else len(kinship.spectrum)
        self.sizes = np.bincount(codes, minlength=count)
        self.memory: dict[str, Any] = {}  # what solvers have worked out from these groups
        self._batches: dict[int, list[Batch]] = {}

    def of_rows(self, rows: Indices) -> "Groups":
        """The same groups, for rows that are each like one of these."""
        return Groups(self.codes[rows], self.count, self.kinship)

    def mixed(self, values: Array) -> Array:
        """F values: from (rank, ...) to (count, ...)."""
        return values if self.kinship is None else np.tensordot(self.kinship.root, values, 1)

    def unmixed(self, values: Array) -> Array:
        """F' values."""
        return values if self.kinship is None else np.tensordot(self.kinship.root.T, values, 1)

    @cached_property
    def order(self) -> Indices:
        """The rows, sorted by group."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def starts(self) -> Indices:
        """Where each group begins in `order`, and then N."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def _is_sorted(self) -> bool:
        return bool((self.codes[1:] >= self.codes[:-1]).all())

    def _between(self, low: int, high: int) -> Indices | slice:
        return slice(low, high) if self._is_sorted else self.order[low:high]

    @cached_property
    def _members(self) -> list[Indices | slice]:
        return [self._between(*pair) for pair in pairwise(self.starts.tolist())]

    def _suits_blas(self, i: int, j: int) -> bool:
        is_wide = min(i, j) >= (_WIDE if self._is_sorted else _WIDE_IF_GATHERED)
        return self.count == 1 or (is_wide and len(self.codes) * i * j >= _LARGE_GROUP * self.count)

    def _for_each(self, work: Callable[[int, Indices | slice], None], cost: int) -> None:
        """`work` on each group and its rows, which each have this `cost`."""

        def of_piece(which: slice) -> None:
            for k in range(self.count)[which]:
                work(k, self._members[k])

        in_pieces(of_piece, self.count, cost * len(self.codes) // self.count)

    def sum(self, values: Array) -> Array:
        """(N, ...) -> (count, ...)."""
        if values.ndim == 1:
            return sum_by(self.codes, values, self.count)
        total = self.cross(np.ones((len(values), 1)), values.reshape(len(values), -1))
        return total.reshape(self.count, *values.shape[1:])

    def cross(self, a: Array, b: Array, weights: Array | None = None) -> Array:
        """Each group's a'Wb: (N, i), (N, j), (N,) -> (count, i, j)."""
        i, j = a.shape[1], b.shape[1]
        if j == 1 < i:
            return self.cross(b, a, weights).reshape(self.count, i, 1)
        total = np.zeros((self.count, i, j))
        if self._suits_blas(i, j):

            def of_group(k: int, rows: Indices | slice) -> None:
                left = a[rows] if weights is None else a[rows] * weights[rows, None]
                np.matmul(left.T, b[rows], out=total[k])

            self._for_each(of_group, i * j // _BLAS_SPEED)
            return total
        a, b, weights = _packed(a), _packed(b), _UNWEIGHTED if weights is None else _packed(weights)

        def of_piece(rows: slice) -> Array:
            own = total if rows.start == 0 else np.zeros_like(total)
            _cross(self.codes[rows], a[rows], b[rows], weights[rows], own)
            return own

        for each in in_pieces(of_piece, len(a), i * j)[1:]:
            total += each
        return total

    def squares(self, a: Array, weights: Array) -> Array:
        """The diagonals of `cross(a, a, weights)`."""
        total = np.zeros((self.count, a.shape[1]))
        _squares(self.codes, _packed(a), _packed(weights), total)
        return total

    def apply(self, a: Array, matrices: Array) -> Array:
        """Each row times its group's matrix: (N, i), (count, i, j) -> (N, j)."""
        _, i, j = matrices.shape
        product = np.empty((len(a), j))
        if self._suits_blas(i, j):

            def of_group(k: int, rows: Indices | slice) -> None:
                if isinstance(rows, slice):
                    np.matmul(a[rows], matrices[k], out=product[rows])
                else:
                    product[rows] = a[rows] @ matrices[k]

            self._for_each(of_group, i * j // _BLAS_SPEED)
            return product
        loop = _combine if j > i else _dots
        a, matrices = _packed(a), _packed(matrices if j > i else matrices.transpose(0, 2, 1))
        in_pieces(
            lambda rows: loop(self.codes[rows], a[rows], matrices, product[rows]), len(a), i * j
        )
        return product

    def batches(self, most_rows: int) -> list[Batch]:
        """Cover the rows with batches of at most about `most_rows`. A group can be in several."""
        most_rows = 1 << max(int(most_rows).bit_length() - 1, 3)
        if most_rows not in self._batches:
            starts = range(0, len(self.codes), most_rows)
            self._batches[most_rows] = [self._batch(low, low + most_rows) for low in starts]
        return self._batches[most_rows]

    def _batch(self, low: int, high: int) -> Batch:
        rows = self._between(low, high)
        codes = self.codes[rows]
        first, end = int(codes[0]), int(codes[-1]) + 1
        return Batch(rows, slice(first, end), Groups(codes - first, end - first))


_UNWEIGHTED = np.zeros(0)


def _packed(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=float)


@compiled
def _cross(codes: Indices, a: Array, b: Array, weights: Array, total: Array) -> None:
    if b.shape[1] == 1:  # and so has a: the commonest case, with no loop inside
        for n in range(len(codes)):
            total[np.uintp(codes[n]), 0, 0] += (
                a[n, 0] * b[n, 0] * (weights[n] if len(weights) else 1.0)
            )
        return
    for n in range(len(codes)):
        k, weight = codes[n], weights[n] if len(weights) else 1.0
        for i in range(a.shape[1]):
            left = weight * a[n, i]
            for j in range(b.shape[1]):
                total[k, i, j] += left * b[n, j]


@compiled
def _squares(codes: Indices, a: Array, weights: Array, total: Array) -> None:
    for n in range(len(codes)):
        k, weight = codes[n], weights[n]
        for i in range(a.shape[1]):
            total[k, i] += weight * a[n, i] ** 2


@compiled
def _combine(codes: Indices, a: Array, matrices: Array, product: Array) -> None:
    for n in range(len(codes)):
        k = codes[n]
        for j in range(product.shape[1]):
            product[n, j] = 0.0
        for i in range(a.shape[1]):
            left = a[n, i]
            for j in range(product.shape[1]):
                product[n, j] += left * matrices[k, i, j]


@compiled
def _dots(codes: Indices, a: Array, transposed: Array, product: Array) -> None:
    if a.shape[1] == product.shape[1] == 1:
        for n in range(len(codes)):
            product[n, 0] = a[n, 0] * transposed[np.uintp(codes[n]), 0, 0]
        return
    for n in range(len(codes)):
        k = codes[n]
        for j in range(product.shape[1]):
            total = 0.0
            for i in range(a.shape[1]):
                total += a[n, i] * transposed[k, j, i]
            product[n, j] = total
