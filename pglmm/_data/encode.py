"""Terms to numeric columns, in R's column order."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.booleans import may_span, spans, two_levels
from pglmm._data.contrasts import coded
from pglmm._data.table import Columns, Table
from pglmm._data.transforms import Evaluator
from pglmm._data.values import Factor
from pglmm._errors import InputError, listing
from pglmm._formula.syntax import Node
from pglmm._formula.terms import Term, Terms, term_label
from pglmm._model.matrices import columns_of, dense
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
            columns_of(self.values, columns),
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
    widened = _widened(terms, values, table, evaluator)
    blocks = [Columns(np.ones((n, 1)), (INTERCEPT,))] * terms.intercept
    sources, together = [INTERCEPT] * terms.intercept, [0] * terms.intercept
    pieces: list[tuple[Piece, ...]] = [()] * terms.intercept
    entries = 0
    for term, reduced in _reductions(terms, values, widened):
        parts = [values[node] for node in term]
        if term in widened:
            parts = _with_false(term, parts, reduced, table, evaluator)
        entries = _counted(entries, term, parts, n)
        columns = _columns(term, parts, reduced)
        block = _product(columns)
        pieces += _pieces(term, columns, table)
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


def _reductions(
    terms: Terms, values: Mapping[Node, Columns | Factor], widened: set[Term]
) -> Iterator[tuple[Term, list[bool]]]:
    """Each term, and which of its factors lose a level: those whose margin is in the model."""
    present = {frozenset(term) for term in terms.terms}
    if terms.intercept:
        present.add(frozenset())
    for term in terms.terms:
        yield term, [frozenset(term) - {node} in present for node in term]
        if len(term) == 1 and (isinstance(values[term[0]], Factor) or term in widened):
            present.add(frozenset())


def _widened(
    terms: Terms, values: Mapping[Node, Columns | Factor], table: Table, evaluator: Evaluator
) -> set[Term]:
    """The terms in which a boolean needs both its levels, as the first table decides."""
    if evaluator.booleans.isdisjoint(values):
        return set()
    if terms not in evaluator.widened:
        found: set[Term] = set()
        as_numbers = dict(_reductions(terms, values, set()))
        for term, reduced in _reductions(terms, values, found):
            if all(
                drop for node, drop in zip(term, reduced, strict=True) if node in evaluator.booleans
            ):
                continue
            n, rows, own = len(table.index), evaluator.weighted, [values[node] for node in term]
            wide = _with_false(term, own, reduced, table, evaluator)
            blocks, entries = [np.ones((n, int(terms.intercept)))], _counted(0, term, wide, n)
            for other in (each for each in terms.terms if may_span(each, term, values)):
                parts = [values[node] for node in other]
                entries = _counted(entries, other, parts, n)
                blocks.append(dense(_product(_columns(other, parts, as_numbers[other])).values))
            needed = dense(_product(_columns(term, wide, reduced)).values)
            if not spans(np.hstack(blocks)[rows], needed[rows]):
                found.add(term)
        if evaluator.legacy:
            evaluator.faults += [
                f"The term {term_label(term)!r} reads a boolean as a number, and so lacks its "
                "effect where that is False."
                for term in terms.terms
                if term in found
            ]
        evaluator.widened[terms] = set() if evaluator.legacy else found
    return evaluator.widened[terms]


def _with_false(
    term: Term,
    parts: list[Columns | Factor],
    reduced: list[bool],
    table: Table,
    evaluator: Evaluator,
) -> list[Columns | Factor]:
    """With each boolean that keeps both its levels as a factor."""
    return [
        two_levels(part, table.index)
        if isinstance(part, Columns) and node in evaluator.booleans and not drop
        else part
        for node, part, drop in zip(term, parts, reduced, strict=True)
    ]


def _counted(entries: int, term: Term, parts: list[Columns | Factor], n: int) -> int:
    """The entries made so far, with those of this term. Too many are refused."""
    if len(term) > 1 or isinstance(parts[0], Factor):
        widths = (len(p.levels if isinstance(p, Factor) else p.names) for p in parts)
        entries += max(n, 100) * math.prod(widths)
        limits.check_array(
            entries,
            f"The model matrix, with the term {term_label(term)!r},",
            "Use fewer levels or interactions, or a sparse matrix.",
        )
    return entries


def _columns(term: Term, parts: list[Columns | Factor], reduced: list[bool]) -> list[Columns]:
    return [
        coded(node.label(), part, drop) if isinstance(part, Factor) else part
        for node, part, drop in zip(term, parts, reduced, strict=True)
    ]


def side_by_side(matrices: Sequence[Matrix]) -> Matrix:
    """One matrix, which is sparse if any of these is."""
    arrays = [each for each in matrices if isinstance(each, np.ndarray)]
    if len(arrays) == len(matrices):
        return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=1)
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
