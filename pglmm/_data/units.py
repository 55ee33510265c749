"""The sets of columns that are selected together, and a coding that is free of origins.

A unit is a term, or one column if terms are not kept whole. The columns of a matrix are separate
covariates. A unit's margins are the units that divide it, as x and x:z divide I(x^2):z.
"""

import itertools
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from pglmm import _limits as limits
from pglmm._data.encode import Encoded, Piece
from pglmm._data.settings import SUMMARIES
from pglmm._data.standardise import Standardised
from pglmm._formula.syntax import Node
from pglmm._formula.terms import unordered
from pglmm._model.matrices import dense
from pglmm._solvers.rank import dependent
from pglmm._types import Array, Indices, Mask

Powers = Counter[Hashable]  # a product of variables, each to a power


@dataclass(frozen=True)
class Coding:
    """How the columns of a model matrix form units."""

    whole_terms: bool = False
    heredity: bool = False


@dataclass(frozen=True, eq=False)
class Units:
    of: Indices  # (k,) each column's unit; a unit's columns are adjacent
    names: tuple[str, ...]
    margins: dict[int, tuple[int, ...]]  # for the units that have any, from the lowest order up
    covariates: dict[int, frozenset[str]] = field(default_factory=dict)  # of each whole term

    @classmethod
    def single(cls, names: Sequence[str]) -> "Units":
        """Each column on its own."""
        return cls(np.arange(len(names)), tuple(names), {})

    @classmethod
    def joined(cls, parts: Sequence["Units"]) -> "Units":
        """For matrices side by side."""
        starts = [0, *itertools.accumulate(len(part.names) for part in parts[:-1])]
        pairs = list(zip(starts, parts, strict=True))
        return cls(
            np.concatenate([start + part.of for start, part in pairs]),
            tuple(name for part in parts for name in part.names),
            {
                start + unit: tuple(start + margin for margin in margins)
                for start, part in pairs
                for unit, margins in part.margins.items()
            },
            {start + unit: own for start, part in pairs for unit, own in part.covariates.items()},
        )

    def columns(self) -> list[Indices]:
        """Each unit's columns."""
        ends = [0, *(np.flatnonzero(np.diff(self.of)) + 1).tolist(), len(self.of)]
        return [np.arange(*pair) for pair in pairwise(ends)][: len(self.names)]

    def with_margins(self, columns: Mask) -> Mask:
        """A mask over the columns, widened to whole units and their margins."""
        units = np.bincount(self.of, columns, len(self.names)) > 0
        for unit, margins in self.margins.items():
            units[list(margins)] |= units[unit]
        return units[self.of]

    def counterparts(self, others: "Units") -> list[int | None]:
        """For each of `others`, the same term here, or else the one term of the same covariates.

        So the slope of time in `ns(time, 3) + (time | id)` belongs with the spline.
        """
        same = {unordered(name): unit for unit, name in enumerate(self.names)}
        alike: dict[frozenset[str] | None, int | None] = {}
        for unit, own in self.covariates.items():
            if all(self.covariates[margin] != own for margin in self.margins.get(unit, ())):
                alike[own] = None if own in alike else unit
        return [
            same.get(unordered(name), alike.get(others.covariates.get(unit)))
            for unit, name in enumerate(others.names)
        ]


def units_of(encoded: Encoded, coding: Coding) -> Units:
    if coding == Coding():
        return Units.single(encoded.names)
    labels = encoded.labels() if coding.whole_terms else encoded.names
    numbers: dict[str, int] = {}
    of = np.array([numbers.setdefault(label, len(numbers)) for label in labels], dtype=int)
    margins: dict[int, tuple[int, ...]] = {}
    first = np.unique(of, return_index=True)[1]
    if coding.heredity:
        products = [_powers_of(encoded.pieces[j], coding.whole_terms) for j in first]
        known = {frozenset(powers.items()): unit for unit, powers in enumerate(products)}
        for unit, powers in enumerate(products):
            found = [known[key] for key in _divisors(powers) if key in known]
            if found:
                margins[unit] = tuple(sorted(found, key=lambda each: products[each].total()))
    covariates = (_covariates_of(encoded.pieces[j]) for j in first if coding.whole_terms)
    return Units(of, tuple(numbers), margins, dict(enumerate(covariates)))


def _covariates_of(pieces: Sequence[Piece]) -> frozenset[str]:
    each = ([piece.name] if piece.in_matrix else piece.node.variables() for piece in pieces)
    return frozenset(itertools.chain(*each))


def _powers_of(pieces: Sequence[Piece], whole_terms: bool) -> Powers:
    powers: Powers = Counter()
    for piece in pieces:
        if piece.node.kind == "call" and piece.node.value == "poly" and not whole_terms:
            powers[piece.node] += piece.position + 1
        elif piece.in_matrix or not (whole_terms or piece.name == piece.node.label()):
            powers[piece.node, piece.name] += 1
        else:
            powers += _monomial(piece.node)
    return powers


def _monomial(node: Node) -> Powers:
    """The expression as a product of powers, up to shifts and scales, as in I((x - 3)^2 / 10)."""
    varying = [operand for operand in node.operands if _varies(operand)]
    operator = node.value if node.kind in ("binary", "call") else node.kind
    if operator in ("*", "interaction"):
        return sum(map(_monomial, varying), Counter())
    is_linear = operator in ("brackets", "sign", "sum", "I", "center", "scale")
    if len(varying) == 1 and (is_linear or (operator == "/" and varying[0] is node.operands[0])):
        return _monomial(varying[0])
    power = 2.0 if operator == "np.square" else 0.0
    if operator in ("^", "**", "np.power") and node.operands[1].kind == "number":
        power = float(node.operands[1].value)
    if power in range(1, limits.INTERACTION_ORDER + 1):
        return Counter({key: n * int(power) for key, n in _monomial(node.operands[0]).items()})
    return Counter([node])


def _varies(node: Node) -> bool:
    """Whether it can differ between rows, as mean(x) cannot."""
    is_summary = node.kind == "call" and node.value in SUMMARIES
    return node.kind == "name" or (not is_summary and any(map(_varies, node.operands)))


def _divisors(powers: Powers) -> Iterator[frozenset[tuple[Hashable, int]]]:
    """The products of lower order that divide this one."""
    order = powers.total()
    if 1 < order <= limits.INTERACTION_ORDER:
        for lower in itertools.product(*(range(n + 1) for n in powers.values())):
            if 0 < sum(lower) < order:
                yield frozenset((key, n) for key, n in zip(powers, lower, strict=True) if n)


def orthogonalised(
    columns: Standardised, units: Units, weights: Array, centre: bool
) -> tuple[Standardised, list[int]]:
    """Each unit orthonormal, and orthogonal to its margins and, with `centre`, to the intercept.

    What a unit then spans does not depend on origins or reference levels. Also returns the columns
    that add nothing to their unit; if there are any, drop them and call this again.
    """
    members, root = units.columns(), np.sqrt(weights / weights.sum())[:, None]
    order = sorted(range(len(members)), key=lambda unit: len(units.margins.get(unit, ())))
    recoded = [unit for unit in order if len(members[unit]) > 1 or unit in units.margins]
    if not recoded:
        return columns, []
    mixing, needless = sparse.eye_array(len(units.of), format="lil"), []
    for unit in recoded:
        own, margins = members[unit], units.margins.get(unit, ())
        lower: Indices = np.concatenate(
            [np.arange(int(centre)), *(members[each] for each in margins)]
        )
        below, part = (dense(columns.values[:, each]) for each in (lower, own))
        fitted = np.linalg.lstsq(root * below, root * part, rcond=None)[0]
        part = part - below @ fitted
        if found := dependent(part, weights):
            needless += own[found].tolist()
            members[unit] = np.delete(own, found)
            continue
        triangle = np.linalg.qr(root * part, mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        inverse = linalg.solve_triangular(triangle, np.eye(len(own)))
        mixing[own[:, None], own] = inverse
        mixing[lower[:, None], own] = -fitted @ inverse
    return columns.mixed(sparse.csr_array(mixing)), needless
