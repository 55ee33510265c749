"""Terms to numeric columns, with treatment contrasts and R's column order."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.table import Columns, Table
from pglmm._data.transforms import Evaluator
from pglmm._data.values import Factor
from pglmm._errors import InputError, listing
from pglmm._formula.syntax import Node
from pglmm._formula.terms import Term, Terms, term_label
from pglmm._model.matrices import dense
from pglmm._types import Indices, Matrix

INTERCEPT = "Intercept"


class Piece(NamedTuple):
    """One column of one factor of a term."""

    node: Node
    name: str
    position: int
    in_matrix: bool


@dataclass(frozen=True, eq=False)
class Encoded:
    """A model matrix on the user's scale."""

    values: Matrix  # (N, k)
    names: tuple[str, ...]
    terms: tuple[str, ...]  # the term that each column comes from
    intercept: bool  # if so, it is the first column
    together: Indices  # (k,) equal for columns that code one categorical term or one basis
    pieces: tuple[tuple[Piece, ...], ...]  # what each column is the product of

    def labels(self) -> tuple[str, ...]:
        """Each column's term, where every column of a matrix is a covariate of its own."""
        return tuple(
            ":".join(piece.name if piece.in_matrix else piece.node.label() for piece in pieces)
            or INTERCEPT
            for pieces in self.pieces
        )

    def ones(self) -> Indices:
        """The columns that add up to one: the intercept, or a term like f in `0 + f + x`."""
        if self.intercept:
            return np.arange(1)
        means = np.asarray(self.values.mean(axis=0)).ravel()
        for term in np.flatnonzero(np.isclose(np.bincount(self.together, means), 1)):
            own = np.flatnonzero(self.together == term)
            if (self.values[:, own].sum(axis=1) == 1).all():
                return own
        return np.arange(0)

    def select(self, columns: Indices) -> "Encoded":
        if np.array_equal(columns, np.arange(len(self.names))):
            return self
        return Encoded(
            self.values[:, columns],
            tuple(self.names[j] for j in columns),
            tuple(self.terms[j] for j in columns),
            self.intercept,
            self.together[columns],
            tuple(self.pieces[j] for j in columns),
        )


def encode(terms: Terms, table: Table, evaluator: Evaluator) -> Encoded:
    """The model matrix of `terms`."""
    n = len(table.index)
    factors = {node: None for term in terms.terms for node in term}
    values = {node: evaluator.evaluate(node, table) for node in factors}
    present = {frozenset(term) for term in terms.terms}
    if terms.intercept:
        present.add(frozenset())
    blocks = [Columns(np.ones((n, 1)), (INTERCEPT,))] * terms.intercept
    sources, together = [INTERCEPT] * terms.intercept, [0] * terms.intercept
    pieces: list[tuple[Piece, ...]] = [()] * terms.intercept
    entries = 0
    for term in terms.terms:
        # A factor loses its first level where the term without it is in the model.
        reduced = [frozenset(term) - {node} in present for node in term]
        if len(term) == 1 and isinstance(values[term[0]], Factor):
            present.add(frozenset())
        parts = [values[node] for node in term]
        if len(term) > 1 or isinstance(parts[0], Factor):
            widths = (len(p.levels if isinstance(p, Factor) else p.names) for p in parts)
            entries += max(n, 100) * math.prod(widths)
            limits.check_array(
                entries,
                f"The model matrix, with the term {term_label(term)!r},",
                "Use fewer levels or interactions, or a sparse matrix.",
            )
        coded = [
            _dummies(node.label(), part, drop) if isinstance(part, Factor) else part
            for node, part, drop in zip(term, parts, reduced, strict=True)
        ]
        block = _product(coded)
        pieces += _pieces(term, coded, table)
        width, start = len(block.names), len(sources)
        is_matrix = all(node.kind == "name" for node in term) and not any(
            isinstance(part, Factor) for part in parts
        )
        together += range(start, start + width) if is_matrix else [start] * width
        sources += [term_label(term)] * width
        blocks.append(block)
    names = tuple(name for block in blocks for name in block.names)
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise InputError(f"Several model columns are named {listing(repeated)}. Rename one.")
    matrix = side_by_side([block.values for block in blocks] or [np.zeros((n, 0))])
    groups = np.array(together, dtype=int)
    return Encoded(matrix, names, tuple(sources), terms.intercept, groups, tuple(pieces))


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    """One matrix, which is sparse if any of these is."""
    arrays = [each for each in matrices if isinstance(each, np.ndarray)]
    if len(arrays) == len(matrices):
        return np.hstack(arrays)
    return sparse.hstack([sparse.csc_array(each) for each in matrices], format="csc")


def _pieces(term: Term, parts: list[Columns], table: Table) -> list[tuple[Piece, ...]]:
    """In the order of `_product`."""
    each = []
    for node, part in zip(term, parts, strict=True):
        in_matrix = node.kind == "name" and isinstance(table.variables[node.value], Columns)
        each.append([Piece(node, name, j, in_matrix) for j, name in enumerate(part.names)])
    return [backwards[::-1] for backwards in itertools.product(*each[::-1])]


def _product(parts: list[Columns]) -> Columns:
    """All products of one column from each part; the first part varies fastest."""
    result, *rest = parts
    for part in rest:
        values = dense(part.values)[:, :, None] * dense(result.values)[:, None, :]
        names = tuple(f"{a}:{b}" for b in part.names for a in result.names)
        result = Columns(values.reshape(len(values), len(names)), names)
    return result


def _dummies(label: str, factor: Factor, drop_first: bool) -> Columns:
    if len(factor.levels) == 1:  # a constant, which is reported and dropped later
        return Columns(np.ones((len(factor.codes), 1)), (label,))
    kept = np.arange(drop_first, len(factor.levels))
    levels = (f"{x:.15g}" if isinstance(x, float) else str(x) for x in factor.levels[kept].tolist())
    names = tuple(f"{label}[{'T.' * drop_first}{level}]" for level in levels)
    return Columns((factor.codes[:, None] == kept).astype(float), names)
