"""The random part of the linear predictor, A u with u ~ N(0, I), at one theta."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pglmm._model.groups import Groups
from pglmm._model.matrices import product, scaled_rows
from pglmm._model.problem import Problem
from pglmm._types import Array, Indices, Operand


@dataclass(frozen=True, eq=False)
class Part:
    """One term's share of A: row i has `values[i]` in the columns of its group.

    With a kinship it has them in every group's columns, times its group's row of F.
    """

    term: int
    columns: Indices  # (r,) the columns of Gamma that are not zero
    values: Array  # (N, r) Z Gamma
    groups: Groups
    where: slice  # its place in u, group by group

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def size(self) -> int:
        return self.width * self.groups.rank

    def of(self, u: Array) -> Array:
        """The groups' (groups, r) from this part of u, with any further axis of u."""
        return self.groups.mixed(u[self.where].reshape(self.groups.rank, self.width, *u.shape[1:]))

    def by_row(self, u: Array) -> Array:
        """This part of u, as (N, r)."""
        return self.of(u).take(self.groups.codes, axis=0)

    def dot(self, u: Array) -> Array:
        """This part of A u, for a matrix u."""
        return self.groups.apply(self.values, self.of(u))

    @cached_property
    def similarities(self) -> Array:
        """(N, N): the covariance of the rows' groups."""
        codes, kinship = self.groups.codes, self.groups.kinship
        if kinship is None:
            return 1.0 * (codes[:, None] == codes)
        if "by row" not in self.groups.memory:
            self.groups.memory["by row"] = kinship.matrix[np.ix_(codes, codes)]
        return np.asarray(self.groups.memory["by row"])

    @cached_property
    def positions(self) -> Indices:
        """(N, r): the columns of A that `values` stand in."""
        return self.where.start + self.groups.codes[:, None] * self.width + np.arange(self.width)


class Loadings:
    """The matrix A, with its largest part first.

    Columns of Gamma that are zero take no room, unless `columns` names them for each term.
    """

    def __init__(
        self, problem: Problem, theta: Array, columns: list[Indices] | None = None
    ) -> None:
        found = []
        for i, (term, where) in enumerate(zip(problem.terms, problem.slices, strict=True)):
            if columns is not None or theta[where].any():
                kept = term.covariance.live_columns(theta[where]) if columns is None else columns[i]
                values = term.covariance.loaded(term.Z, theta[where], kept)
                found.append((i, kept, values, term.groups))
        self._place(len(problem.y), found)

    @classmethod
    def of_parts(cls, n_rows: int, found: list[tuple[int, Indices, Array, Groups]]) -> "Loadings":
        """From each part's term, columns, values and groups."""
        loadings = cls.__new__(cls)
        loadings._place(n_rows, found)
        return loadings

    def _place(self, n_rows: int, found: list[tuple[int, Indices, Array, Groups]]) -> None:
        self.n_rows = n_rows
        found = sorted(found, key=lambda part: -len(part[1]) * part[3].rank)
        self.parts: list[Part] = []
        self.size = 0
        for i, kept, values, groups in found:
            where = slice(self.size, self.size + len(kept) * groups.rank)
            self.parts.append(Part(i, kept, values, groups, where))
            self.size = where.stop
        self.is_dense = len(found) > 1 and any(part.groups.count == 1 for part in self.parts)
        self.has_kinship = any(part.groups.kinship is not None for part in self.parts)

    def dot(self, u: Array) -> Array:
        """A u, for a vector or a matrix."""
        if self.is_dense or not self.parts:
            return self.dense @ u
        columns = u.reshape(len(u), -1)
        total = self.parts[0].dot(columns)
        for part in self.parts[1:]:
            total += part.dot(columns)
        return total.reshape(self.n_rows, *u.shape[1:])

    def transposed_dot(self, v: Operand, weights: Array | None = None) -> Array:
        """A'Wv for a vector, or for a dense or sparse matrix."""
        if not isinstance(v, np.ndarray):
            whole = product(self.sparse, v if weights is None else scaled_rows(v, weights))
            ends = np.cumsum([part.groups.count * part.width for part in self.parts])
            return self._unmixed(np.split(whole, ends[:-1]), v.shape[1:]) if self.parts else whole
        if self.is_dense or not self.parts:
            return self.dense.T @ (v if weights is None else (weights * v.T).T)
        columns = v.reshape(len(v), -1)
        totals = [part.groups.cross(part.values, columns, weights) for part in self.parts]
        return self._unmixed(totals, v.shape[1:])

    def _unmixed(self, totals: list[Array], shape: tuple[int, ...]) -> Array:
        pieces = [
            part.groups.unmixed(
                own.reshape(part.groups.count, own.size // part.groups.count)
            ).reshape(part.size, *shape)
            for part, own in zip(self.parts, totals, strict=True)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def leverages(self, spread: list[Array]) -> Array:
        """The diagonal of A H^-1 A', from `Precision.spread`."""
        total = np.zeros(self.n_rows)
        for part, each in zip(self.parts, spread, strict=True):
            total += np.einsum("nr,nr->n", part.values, each)
        return total

    @cached_property
    def dense(self) -> Array:
        if self.parts and all(part.groups.count == 1 for part in self.parts):
            return np.concatenate([part.values for part in self.parts], axis=1)
        matrix = np.zeros((self.n_rows, self.size))
        for part in self.parts:
            if part.groups.count == 1:
                matrix[:, part.where] = part.values
            elif (kinship := part.groups.kinship) is not None:
                own = kinship.root[part.groups.codes][:, :, None] * part.values[:, None]
                matrix[:, part.where] = own.reshape(self.n_rows, -1)
            else:
                np.put_along_axis(matrix, part.positions, part.values, axis=1)
        return matrix

    @cached_property
    def outer(self) -> Array:
        """A A'."""
        if self.has_kinship:
            first, *others = (
                part.values @ part.values.T * part.similarities for part in self.parts
            )
            return sum(others, first)
        return self.dense @ self.dense.T

    @cached_property
    def sparse(self) -> "sparse.csr_array[np.float64]":
        """A on the groups' own effects, which is A itself unless there is a kinship."""
        if not self.parts:
            return sparse.csr_array((self.n_rows, 0))
        ends = np.cumsum([0, *(part.groups.count * part.width for part in self.parts)])
        values = np.hstack([part.values for part in self.parts])
        positions = np.hstack(
            [
                part.positions + (low - part.where.start)
                for part, low in zip(self.parts, ends, strict=False)
            ]
        )
        starts = np.arange(self.n_rows + 1) * values.shape[1]
        shape = (self.n_rows, int(ends[-1]))
        return sparse.csr_array((values.ravel(), positions.ravel(), starts), shape=shape)

    def mixed(self, u: Array) -> Array:
        """What `sparse` multiplies, for a matrix u."""
        return np.concatenate([u[:0], *(part.of(u).reshape(-1, u.shape[1]) for part in self.parts)])
