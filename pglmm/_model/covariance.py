"""Covariance structures: which entries of Gamma are free, where Sigma = Gamma Gamma'."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pglmm._model.groups import sum_by
from pglmm._model.matrices import columns_of, scaled_columns
from pglmm._types import Array, Indices, Mask


@dataclass(frozen=True)
class Block:
    """One block on the diagonal of Gamma."""

    kind: str  # "unstructured", "independent", "identity" or "factor"
    size: int
    rank: int = 0  # the number of factors, for "factor"

    @property
    def width(self) -> int:
        return self.rank if self.kind == "factor" else self.size

    def entries(self) -> tuple[Indices, Indices]:
        """Rows and columns of the free entries, row by row."""
        if self.kind == "unstructured":
            return np.tril_indices(self.size)
        if self.kind == "factor":
            return np.divmod(np.arange(self.size * self.rank), self.rank)
        return np.arange(self.size), np.arange(self.size)

    def degrees_of_freedom(self, alive: int) -> int:
        """The number of identified parameters, given how many rows are not zero."""
        if self.kind == "independent":
            return alive
        if self.kind == "identity":
            return min(alive, 1)
        rank = min(alive, self.width)
        return alive * rank - rank * (rank - 1) // 2


class Covariance:
    """A block-diagonal Gamma of shape (q, r), as a linear function of a parameter vector.

    Entry e of the pattern, at (`rows[e]`, `columns[e]`), equals parameter `parameter[e]`.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        self.blocks = tuple(blocks)
        self.spans: list[tuple[slice, slice]] = []
        rows, columns, parameter, shares, diagonal = [], [], [], [], []
        q = r = count = 0
        for block in blocks:
            i, j = block.entries()
            own = np.zeros_like(i) if block.kind == "identity" else np.arange(len(i))
            rows.append(i + q)
            columns.append(j + r)
            parameter.append(own + count)
            diagonal.append(i == j)
            shares.append(np.full(block.size, (own[-1] + 1) / block.size))
            self.spans.append((slice(q, q + block.size), slice(r, r + block.width)))
            q, r, count = q + block.size, r + block.width, count + int(own[-1]) + 1
        self.shape = (q, r)
        self.size = count
        self.rows: Indices = np.concatenate(rows)
        self.columns: Indices = np.concatenate(columns)
        self.parameter: Indices = np.concatenate(parameter)
        self.first_entry = np.unique(self.parameter, return_index=True)[1]
        self.row_of = self.rows[self.first_entry]  # the row that each parameter belongs to
        self.on_diagonal: Mask = np.concatenate(diagonal)[self.first_entry]  # of its block
        # The mean number of free entries in a row of the block, so that order does not matter.
        self.entries_per_row = np.maximum(np.concatenate(shares), 1.0)
        self.is_diagonal = bool((self.rows == self.columns).all())

    def matrix(self, parameters: Array, columns: Indices | None = None) -> Array:
        """Gamma, or some of its columns, in order. A diagonal one can have thousands."""
        columns = np.arange(self.shape[1]) if columns is None else columns
        gamma, (entries, places) = np.zeros((self.shape[0], len(columns))), self._within(columns)
        gamma[self.rows[entries], places] = parameters[self.parameter[entries]]
        return gamma

    def _within(self, columns: Indices) -> tuple[Indices | slice, Indices]:
        """The entries in these columns, and where among them each is."""
        if len(columns) == self.shape[1]:
            return slice(None), self.columns
        places = np.full(self.shape[1], -1)
        places[columns] = np.arange(len(columns))
        entries = np.flatnonzero(places[self.columns] >= 0)
        return entries, places[self.columns[entries]]

    def parameters(self, gamma: Array) -> Array:
        """The inverse of `matrix`."""
        return gamma[self.rows, self.columns][self.first_entry]

    def variances(self, parameters: Array) -> Array:
        """The diagonal of Sigma."""
        return sum_by(self.rows, parameters[self.parameter] ** 2, self.shape[0])

    def alive(self, parameters: Array | Mask) -> Mask:
        """Which rows of Gamma are not zero."""
        return np.bincount(self.rows, parameters[self.parameter] != 0, self.shape[0]) > 0

    def live_columns(self, parameters: Array) -> Indices:
        """The columns of Gamma that are not zero."""
        return sum_by(self.columns, np.abs(parameters[self.parameter])).nonzero()[0]

    def loaded(self, Z: Array, parameters: Array, columns: Indices) -> Array:
        """These columns of Z Gamma."""
        if self.is_diagonal:
            return scaled_columns(Z, columns, parameters[self.parameter[columns]])
        return Z @ self.matrix(parameters, columns)

    def pull_back(self, Z: Array, gradient: Array, columns: Indices) -> Array:
        """A gradient in the parameters, from one in `loaded`."""
        entries, places = self._within(columns)
        if self.is_diagonal:
            by_entry = np.einsum("nr,nr->r", columns_of(Z, columns), gradient)
        else:
            by_entry = (Z.T @ gradient)[self.rows[entries], places]
        return sum_by(self.parameter[entries], by_entry, self.size)

    def free(self, alive: Mask) -> Mask:
        """Which parameters can move when only the rows in `alive` may be non-zero."""
        usable = np.ones(self.shape[1], dtype=bool)
        for block, (rows, columns) in zip(self.blocks, self.spans, strict=True):
            if block.kind != "factor":
                usable[columns] = alive[rows]
        return (alive[self.rows] & usable[self.columns])[self.first_entry]

    def rotations(self, parameters: Array) -> list[Array]:
        """Unit vectors over the entries, along which a factor block only rotates."""
        found = []
        for block, (_, span) in zip(self.blocks, self.spans, strict=True):
            columns = range(span.start, span.stop) if block.kind == "factor" else ()
            for a, b in combinations(columns, 2):
                gamma = self.matrix(parameters, np.array([a, b]))[self.rows]
                turn = (self.columns == a) * gamma[:, 1]
                turn -= (self.columns == b) * gamma[:, 0]
                found.append(turn / (np.linalg.norm(turn) or 1.0))
        return found

    def canonical(self, parameters: Array) -> Array:
        """Those with the same Sigma, a non-negative diagonal, and no column of a zero row."""
        if self.is_diagonal:
            return np.abs(parameters)
        gamma = self.matrix(parameters)
        for block, span in zip(self.blocks, self.spans, strict=True):
            part = gamma[span]
            if block.kind == "factor":
                continue
            alive = part.any(axis=1)
            if part[:, ~alive].any():
                lower = np.asarray(np.linalg.qr(part[alive].T, mode="r")).T
                part[:] = 0
                part[np.ix_(alive, alive)] = lower
            part *= np.where(np.diag(part) < 0, -1.0, 1.0)
        return self.parameters(gamma) + 0.0  # no negative zeros

    def degrees_of_freedom(self, alive: Mask) -> int:
        """The number of identified parameters when only the rows in `alive` are non-zero."""
        return sum(
            block.degrees_of_freedom(int(alive[rows].sum()))
            for block, (rows, _) in zip(self.blocks, self.spans, strict=True)
        )
