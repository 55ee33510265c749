"""Factorisations of H = I + A'WA, the precision of the random effects given the data."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, sparse

from pglmm._solvers.loadings import Loadings, Part
from pglmm._types import Array, Indices, Operand

_DENSE_ENTRIES = 200_000  # a cross block up to this size is kept dense
_CHUNK_ENTRIES = 8_000_000


class Precision(ABC):
    """H, factorised."""

    log_determinant: float

    @abstractmethod
    def solve(self, v: Array) -> Array:
        """H^-1 v, for a vector or a matrix."""

    @abstractmethod
    def spread(self) -> list[Array]:
        """A H^-1 where A is not zero: for each part, an array shaped like its `values`."""

    @abstractmethod
    def variances(self) -> Array:
        """The diagonal of H^-1."""


def factorise(loadings: Loadings, weights: Array) -> Precision:
    """Choose the factorisation that suits A."""
    if len(loadings.parts) == 1 and loadings.parts[0].width <= loadings.n_rows:
        return BlockPrecision(loadings.parts[0], weights)
    if loadings.is_dense or len(loadings.parts) <= 1:
        wide = loadings.size > loadings.n_rows
        return (RowPrecision if wide else ColumnPrecision)(loadings, weights)
    return SchurPrecision(loadings, weights)


def _inverse_root(blocks: Array) -> tuple[Array, float]:
    """For a stack of matrices H: upper triangular L with L L' = H^-1, and the sum of log |H|."""
    if blocks.shape[-1] == 1:
        return blocks**-0.5, float(np.log(blocks).sum())
    lower = np.linalg.cholesky(blocks)
    log_determinant = 2 * float(np.log(np.diagonal(lower, axis1=1, axis2=2)).sum())
    if blocks.shape[-1] < 12:
        return np.triu(np.linalg.inv(lower).transpose(0, 2, 1)), log_determinant
    return np.array([linalg.lapack.dtrtri(each.T)[0] for each in lower]), log_determinant


def inverse_and_log_determinant(matrix: Array) -> tuple[Array, float]:
    """The inverse and log-determinant of one positive definite matrix."""
    if len(matrix) == 0:
        return matrix, 0.0
    upper, failed = linalg.lapack.dpotrf(matrix.T)
    if failed:
        raise np.linalg.LinAlgError("the precision is not positive definite")
    log_determinant = 2 * float(np.log(np.diag(upper)).sum())
    return _from_factor(upper), log_determinant


def _from_factor(upper: Array) -> Array:
    """The inverse of U'U. It overwrites U."""
    half = linalg.lapack.dpotri(upper, overwrite_c=True)[0]
    half[np.diag_indices_from(half)] /= 2
    return np.add(half.T, half, order="C")


class BlockPrecision(Precision):
    """One grouping factor: H is block diagonal."""

    def __init__(self, part: Part, weights: Array) -> None:
        self.part = part
        blocks = part.groups.cross(part.values * weights[:, None], part.values)
        self.root, self.log_determinant = _inverse_root(blocks + np.eye(part.width))

    @cached_property
    def inverse(self) -> Array:
        return self.root @ self.root.transpose(0, 2, 1)

    def solve(self, v: Array) -> Array:
        stacked = v.reshape(*self.root.shape[:2], -1)
        if self.part.width == 1:
            return (self.root**2 * stacked).reshape(v.shape)
        return (self.root @ (self.root.transpose(0, 2, 1) @ stacked)).reshape(v.shape)

    def spread(self) -> list[Array]:
        return [self.part.groups.apply(self.part.values, self.inverse)]

    def variances(self) -> Array:
        return np.einsum("krs,krs->kr", self.root, self.root).ravel()


class SchurPrecision(Precision):
    """Several factors: eliminate the largest, and invert the Schur complement S of the rest.

    With H = [[D, B], [B', C]], E = D^-1 B and S = C - B'E.
    """

    eliminated: Operand  # E
    rest_inverse: Operand  # S^-1

    def __init__(self, loadings: Loadings, weights: Array) -> None:
        first, *rest = self.parts = loadings.parts
        self.weights = weights
        self.head = BlockPrecision(first, weights)
        n_rest = loadings.size - first.size
        if max(first.size, n_rest) * n_rest <= _DENSE_ENTRIES:
            cross = np.hstack([_dense_product(first, part, weights) for part in rest])
            own = np.vstack(
                [np.hstack([_dense_product(a, b, weights) for b in rest]) for a in rest]
            )
            self.eliminated = self.head.solve(cross)
            schur = own - cross.T @ self.eliminated + np.eye(n_rest)
            self.rest_inverse, rest_log = inverse_and_log_determinant(schur)
        else:
            weighted = _by_rows(self.values * weights[:, None], self.positions, n_rest)
            across = (_by_rows(first.values, first.positions, first.size).T @ weighted).tocsr()
            within = (_by_rows(self.values, self.positions, n_rest).T @ weighted).tocsr()
            steps = np.arange(first.groups.count + 1)
            blocks = sparse.bsr_array((self.head.inverse, steps[:-1], steps))
            self.eliminated = blocks.tocsr() @ across
            schur = within - across.T @ self.eliminated + sparse.eye_array(n_rest)
            self.rest_inverse, rest_log = _sparse_inverse(sparse.csr_array(schur))
        self.log_determinant = self.head.log_determinant + rest_log

    @cached_property
    def values(self) -> Array:
        """The rows of A in all parts but the first, and then where they stand in S."""
        return np.hstack([part.values for part in self.parts[1:]])

    @cached_property
    def positions(self) -> Indices:
        return np.hstack([part.positions for part in self.parts[1:]]) - self.parts[0].size

    def solve(self, v: Array) -> Array:
        top, bottom = v[: self.parts[0].size], v[self.parts[0].size :]
        rest = self.rest_inverse @ (bottom - self.eliminated.T @ top)
        return np.concatenate([self.head.solve(top) - self.eliminated @ rest, rest])

    def spread(self) -> list[Array]:
        return self._spread

    @cached_property
    def _spread(self) -> list[Array]:
        # H^-1 = [[D^-1 + F E', -F], [-F', S^-1]] with F = E S^-1, needed only on A's pattern.
        first = self.parts[0]
        groups, r = first.groups, first.width
        head = np.empty_like(first.values)
        rest = np.empty_like(self.values)
        chunk = max(_CHUNK_ENTRIES // (self.rest_inverse.shape[0] * r), 1)
        if not isinstance(self.rest_inverse, np.ndarray):
            chunk = groups.count
        for low in range(0, groups.count, chunk):
            high = min(low + chunk, groups.count)
            F = cast(Operand, self.eliminated[low * r : high * r] @ self.rest_inverse)
            members = groups.order[groups.starts[low] : groups.starts[high]]
            pieces = 1 + len(members) * max(r, rest.shape[1]) * rest.shape[1] // _CHUNK_ENTRIES
            for rows in (
                [slice(None)]
                if chunk >= groups.count and pieces == 1
                else (np.array_split(members, pieces))
            ):
                columns, values = self.positions[rows], self.values[rows]
                across = _gather(F, first.positions[rows] - low * r, columns)
                head[rows] = np.einsum("nrc,nc->nr", across, values)
                within = _gather(self.rest_inverse, columns, columns)
                rest[rows] = np.einsum("nbc,nb->nc", within, values)
                rest[rows] -= np.einsum("nrc,nr->nc", across, first.values[rows])
        coupling = groups.cross(first.values * self.weights[:, None], head)
        diagonal = self.head.inverse @ (np.eye(r) + coupling)
        ends = np.cumsum([part.width for part in self.parts[1:-1]], dtype=int)
        return [groups.apply(first.values, diagonal) - head, *np.split(rest, ends, axis=1)]

    def variances(self) -> Array:
        # I - H^-1 = A'W A H^-1.
        pairs = zip(self.parts, self.spread(), strict=True)
        used = (part.groups.sum(part.values * each * self.weights[:, None]) for part, each in pairs)
        return 1 - np.concatenate([each.ravel() for each in used])


def _dense_product(left: Part, right: Part, weights: Array) -> Array:
    """The block of A'WA for two parts."""
    weighted, count = left.values * weights[:, None], left.groups.count
    if left is right:
        blocks = np.zeros((count, count, left.width, left.width))
        blocks[np.diag_indices(count)] = left.groups.cross(weighted, left.values)
    else:
        blocks = left.groups.cells(right.groups).cross(weighted, right.values)
    by_group = blocks.reshape(count, right.groups.count, left.width, right.width)
    return by_group.transpose(0, 2, 1, 3).reshape(left.size, right.size)


def _by_rows(values: Array, columns: Indices, width: int) -> "sparse.csr_array[np.float64]":
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


def _gather(matrix: Operand, rows: Indices, columns: Indices) -> Array:
    """matrix[rows[n, i], columns[n, j]] as (n, i, j)."""
    if isinstance(matrix, np.ndarray):
        return matrix.take(rows[:, :, None] * matrix.shape[1] + columns[:, None, :])
    i, j = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return np.asarray(matrix[i.ravel(), j.ravel()]).reshape(i.shape)


def _sparse_inverse(matrix: "sparse.csr_array[np.float64]") -> tuple[Operand, float]:
    """Invert each connected block on its own. Nested factors give many small ones."""
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(matrix, directed=False)[1]
    sizes = np.bincount(labels)
    if 4 * sizes.max() > len(labels):
        return inverse_and_log_determinant(matrix.toarray())
    order = np.argsort(labels, kind="stable")
    rows, columns, values, log_determinant = [], [], [], 0.0
    for size in np.unique(sizes):
        index = order[sizes[labels[order]] == size].reshape(-1, size)
        root, own = _inverse_root(_gather(matrix, index, index))
        i, j = np.broadcast_arrays(index[:, :, None], index[:, None, :])
        rows.append(i.ravel())
        columns.append(j.ravel())
        values.append((root @ root.transpose(0, 2, 1)).ravel())
        log_determinant += own
    entries = (np.concatenate(values), (np.concatenate(rows), np.concatenate(columns)))
    return sparse.csr_array(entries, shape=matrix.shape), log_determinant


class _DensePrecision(Precision):
    def __init__(self, loadings: Loadings, inner: Array) -> None:
        self.loadings = loadings
        inner.flat[:: len(inner) + 1] += 1
        self._lower = np.linalg.cholesky(inner).astype(float, copy=False)
        self.log_determinant = 2 * float(np.log(np.diag(self._lower)).sum())

    def _inner_solve(self, v: Array) -> Array:
        if v.size == 0:
            return v
        return linalg.cho_solve((self._lower.T, False), v, check_finite=False)

    def variances(self) -> Array:
        return np.diag(self.solve(np.eye(self.loadings.size)))

    def _on_pattern(self, full: Array) -> list[Array]:
        return [
            full[:, part.where]
            if part.groups.count == 1
            else np.take_along_axis(full, part.positions, axis=1)
            for part in self.loadings.parts
        ]


class ColumnPrecision(_DensePrecision):
    """Dense blocks with fewer columns than rows: factorise H itself."""

    def __init__(self, loadings: Loadings, weights: Array) -> None:
        scaled = loadings.dense * np.sqrt(weights)[:, None]
        super().__init__(loadings, scaled.T @ scaled)

    def solve(self, v: Array) -> Array:
        return self._inner_solve(v)

    def spread(self) -> list[Array]:
        if self.loadings.size == 0:
            return []
        # An inverse and one product take half the time of triangular solves for every row.
        return self._on_pattern(self.loadings.dense @ _from_factor(self._lower.T.copy(order="F")))


class RowPrecision(_DensePrecision):
    """Dense blocks with more columns than rows: factorise I + W^1/2 A A' W^1/2."""

    def __init__(self, loadings: Loadings, weights: Array) -> None:
        self.root_weights = np.sqrt(weights)
        super().__init__(loadings, loadings.outer * np.outer(self.root_weights, self.root_weights))

    def _marginal_solve(self, v: Array) -> Array:
        """(W^-1 + A A')^-1 v."""
        return (self.root_weights * self._inner_solve((self.root_weights * v.T).T).T).T

    def solve(self, v: Array) -> Array:
        dense = self.loadings.dense
        return v - dense.T @ self._marginal_solve(dense @ v)

    def spread(self) -> list[Array]:
        dense, outer = self.loadings.dense, self.loadings.outer
        return self._on_pattern(dense - self._marginal_solve(outer).T @ dense)
