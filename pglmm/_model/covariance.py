"""Covariance structures: which entries of Gamma are free, where Sigma = Gamma Gamma'."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from pglmm._model.groups import sum_by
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
        rows, columns, parameter, shares = [], [], [], []
        q = r = count = 0
        for block in blocks:
            i, j = block.entries()
            own = np.zeros_like(i) if block.kind == "identity" else np.arange(len(i))
            rows.append(i + q)
            columns.append(j + r)
            parameter.append(own + count)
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
        # The mean number of free entries in a row of the block, so that order does not matter.
        self.entries_per_row = np.maximum(np.concatenate(shares), 1.0)
        self.is_diagonal = bool((self.rows == self.columns).all())

    def matrix(self, parameters: Array) -> Array:
        """Gamma."""
        gamma = np.zeros(self.shape)
        gamma[self.rows, self.columns] = parameters[self.parameter]
        return gamma

    def parameters(self, gamma: Array) -> Array:
        """The inverse of `matrix`."""
        return gamma[self.rows, self.columns][self.first_entry]

    def pull_back(self, gradient: Array) -> Array:
        """A gradient in the parameters, from one in Gamma."""
        return sum_by(self.parameter, gradient[self.rows, self.columns], self.size)

    def free(self, alive: Mask) -> Mask:
        """Which parameters can move when only the rows in `alive` may be non-zero."""
        usable = np.ones(self.shape[1], dtype=bool)
        for block, (rows, columns) in zip(self.blocks, self.spans, strict=True):
            if block.kind != "factor":
                usable[columns] = alive[rows]
        return (alive[self.rows] & usable[self.columns])[self.first_entry]

    def rotations(self, parameters: Array) -> Array:
        """(directions, entries): unit vectors along which a factor block only rotates."""
        gamma, found = self.matrix(parameters), []
        for block, (_, span) in zip(self.blocks, self.spans, strict=True):
            columns = range(span.start, span.stop) if block.kind == "factor" else ()
            for a, b in combinations(columns, 2):
                turn = (self.columns == a) * gamma[self.rows, b]
                turn -= (self.columns == b) * gamma[self.rows, a]
                found.append(turn / (np.linalg.norm(turn) or 1.0))
        return np.reshape(found, (len(found), len(self.rows)))

    def canonical(self, gamma: Array) -> Array:
        """The Gamma with the same Sigma, a non-negative diagonal, and no column of a zero row."""
        gamma = gamma.copy()
        for block, span in zip(self.blocks, self.spans, strict=True):
            part = gamma[span]
            if block.kind == "factor":
                continue
            alive = np.flatnonzero(part.any(axis=1))
            if np.delete(part, alive, axis=1).any():
                lower = np.asarray(np.linalg.qr(part[alive].T, mode="r")).T
                part[:] = 0
                part[np.ix_(alive, alive)] = lower
            part *= np.where(np.diag(part) < 0, -1.0, 1.0)
        return gamma + 0.0  # no negative zeros

    def degrees_of_freedom(self, alive: Mask) -> int:
        """The number of identified parameters when only the rows in `alive` are non-zero."""
        return sum(
            block.degrees_of_freedom(int(alive[rows].sum()))
            for block, (rows, _) in zip(self.blocks, self.spans, strict=True)
        )
