"""Sums and matrix products within groups of rows, with no Python loop over small groups."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import sparse

from pglmm._model.matrices import times
from pglmm._types import Array, Indices, Mask

_SMALL_PRODUCT = 6  # up to this many entries, elementwise work beats batched BLAS
_LARGE_GROUP = 40  # from this mean size, a product for each group beats gathering padded batches


def sum_by(labels: Indices, values: Array, count: int = 0) -> Array:
    """The total of `values` for each label, of which there are at least `count`."""
    return cast(Array, np.bincount(labels, values, count))  # NumPy's stub ignores the weights


@dataclass(frozen=True)
class Batch:
    """Rows of several distinct groups, padded to one length."""

    groups: Indices  # (S,)
    rows: Indices  # (S, n); padding repeats a real row
    real: Mask  # (S, n) False on the padding


class Groups:
    """A partition of N rows, in any order, into `count` groups."""

    def __init__(self, codes: Indices, count: int) -> None:
        self.codes = codes
        self.count = count
        self.sizes = np.bincount(codes, minlength=count)
        self._batches: dict[int, list[Batch]] = {}
        self._cells: dict[Groups, Groups] = {}

    @cached_property
    def order(self) -> Indices:
        """The rows, sorted by group."""
        return np.argsort(self.codes, kind="stable")

    @cached_property
    def starts(self) -> Indices:
        """Where each group begins in `order`, and then N."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def _indicator(self) -> "sparse.csr_array[np.float64]":
        n = len(self.codes)
        return sparse.csr_array((np.ones(n), self.order, self.starts), shape=(self.count, n))

    @cached_property
    def _spans(self) -> list[slice] | None:
        """Where each group is in `order`, if the groups are large."""
        if len(self.codes) < _LARGE_GROUP * self.count:
            return None
        return [slice(*pair) for pair in pairwise(self.starts.tolist())]

    @cached_property
    def _is_sorted(self) -> bool:
        return bool((np.diff(self.codes) >= 0).all())

    @cached_property
    def _places(self) -> Indices:
        """Where each row is in `order`."""
        return np.argsort(self.order)

    def _sorted(self, values: Array) -> Array:
        return values if self._is_sorted else values.take(self.order, axis=0)

    def cells(self, other: "Groups") -> "Groups":
        """The rows by both groupings, with a group for every pair."""
        if other not in self._cells:
            codes = self.codes.astype(np.int64) * other.count + other.codes
            self._cells[other] = Groups(codes, self.count * other.count)
        return self._cells[other]

    def sum(self, values: Array) -> Array:
        """(N, ...) -> (count, ...)."""
        flat = values.reshape(len(values), -1)
        if flat.shape[1] == 1:
            total = sum_by(self.codes, flat[:, 0], self.count)
        else:
            total = times(self._indicator, flat)
        return total.reshape(self.count, *values.shape[1:])

    def cross(self, a: Array, b: Array) -> Array:
        """Each group's a'b: (N, i), (N, j) -> (count, i, j)."""
        i, j = a.shape[1], b.shape[1]
        if self.count == 1:
            return (a.T @ b)[None]
        if self._spans is not None and min(i, j) > 1:
            a, b, total = self._sorted(a), self._sorted(b), np.empty((self.count, i, j))
            for k, rows in enumerate(self._spans):
                np.matmul(a[rows].T, b[rows], out=total[k])
            return total
        if i * j <= _SMALL_PRODUCT or min(i, j) == 1:
            return self.sum(a[:, :, None] * b[:, None, :])
        total = np.zeros((self.count, i, j))
        for batch in self.batches(1 << 14):
            left = a.take(batch.rows, axis=0) * batch.real[:, :, None]
            total[batch.groups] += left.transpose(0, 2, 1) @ b.take(batch.rows, axis=0)
        return total

    def apply(self, a: Array, matrices: Array) -> Array:
        """Each row times its group's matrix: (N, i), (count, i, j) -> (N, j)."""
        _, i, j = matrices.shape
        if self.count == 1:
            return a @ matrices[0]
        if self._spans is not None and i * j > 1:
            a, product = self._sorted(a), np.empty((len(a), j))
            for k, rows in enumerate(self._spans):
                np.matmul(a[rows], matrices[k], out=product[rows])
            return product if self._is_sorted else product.take(self._places, axis=0)
        if i * j <= _SMALL_PRODUCT or min(i, j) == 1:
            return np.einsum("ni,nij->nj", a, matrices.take(self.codes, axis=0))
        product = np.empty((len(a), j))
        for batch in self.batches(1 << 14):
            product[batch.rows] = a.take(batch.rows, axis=0) @ matrices[batch.groups]
        return product

    def batches(self, most_rows: int) -> list[Batch]:
        """Cover the rows with batches of about `most_rows` rows at most, cutting large groups."""
        most_rows = 1 << max(int(most_rows).bit_length() - 1, 3)
        if most_rows not in self._batches:
            self._batches[most_rows] = self._cut(most_rows)
        return self._batches[most_rows]

    def _cut(self, most_rows: int) -> list[Batch]:
        batches = []
        for done in range(0, int(self.sizes.max()), most_rows):
            groups = np.flatnonzero(self.sizes > done)
            lengths = np.minimum(self.sizes[groups] - done, most_rows)
            classes = np.floor(np.log(lengths) / np.log(1.3))  # so padding is under 30%
            for each in np.unique(classes):
                alike = np.flatnonzero(classes == each)
                width = int(lengths[alike].max())
                steps = np.arange(width)
                for part in np.array_split(alike, -(-len(alike) // max(most_rows // width, 1))):
                    real = steps < lengths[part, None]
                    first = self.starts[groups[part], None] + done
                    batches.append(Batch(groups[part], self.order[first + steps * real], real))
        return batches
