"""Build a `Design` from a formula and data."""

from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np

from pglmm._data.bars import prepare_bars, random_term
from pglmm._data.design import (
    Design,
    Prepared,
    Rows,
    assemble,
    prepare,
)
from pglmm._data.encode import Encoded, encode, side_by_side
from pglmm._data.events import read_events
from pglmm._data.grouping import Grouping
from pglmm._data.identification import check_groups, check_layout
from pglmm._data.known import Known
from pglmm._data.recipe import OFFSET, Recipe
from pglmm._data.response import Response, read_response
from pglmm._data.strata import Strata, absorbed
from pglmm._data.survival import Intervals, are_grouped
from pglmm._data.table import Columns, Data, Table
from pglmm._data.transforms import Evaluator
from pglmm._data.values import Factor, row_name
from pglmm._errors import InputError, listing, suggestion
from pglmm._formula.syntax import Node
from pglmm._formula.terms import Bar, Formula, read_formula, term_label
from pglmm._model.likelihoods import LIKELIHOODS
from pglmm._model.matrices import dense, times
from pglmm._options import SurvivalControl, restored
from pglmm._types import Array, Indices, Mask, Matrix


class FormulaSource:
    """A formula with its training table, and what the transforms learnt from that table."""

    is_blocks = False

    def __init__(self, recipe: Recipe, table: Table, known: Mapping[str, Known]) -> None:
        self.known = known
        self._recipe, self.table, self.text = recipe, table, recipe.formula
        self.formula = read_formula(recipe.formula, recipe.dot, table.variables, recipe.inflation)
        if recipe.family == "ordinal":  # the thresholds hold an intercept
            self.formula = replace(self.formula, fixed=replace(self.formula.fixed, intercept=True))
        self.inflation: Prepared | None = None
        self.evaluator = Evaluator(recipe.legacy)
        self.faults = self.evaluator.faults
        self.strata = Strata(self.formula.strata, table, self.evaluator)
        self.fixed_columns: Indices = np.arange(0)
        self.random: list[tuple[Grouping, list[tuple[Bar, Indices]]]] = []

    def recipe(self) -> dict[str, object]:
        return asdict(self._recipe)

    def on_other_rows(self) -> Recipe:
        """Without what depends on these."""
        return replace(self._recipe, aliased=())

    def factors(self) -> set[str]:
        """The parts of the fixed terms that have levels."""
        nodes, evaluator = {n for term in self.formula.fixed.terms for n in term}, self.evaluator
        return {
            node.label()
            for node in nodes
            if isinstance(evaluator.evaluate(node, self.table), Factor)
            or node in evaluator.booleans
        }

    def response(self, table: Table) -> Response:
        node, recipe, evaluator = self.formula.response, self._recipe, self.evaluator
        weights = _prior_weights(recipe, table, evaluator)
        if self.formula.is_survival:
            return read_events(node, table, evaluator, weights)
        return read_response(
            node, table, evaluator, LIKELIHOODS[recipe.family, recipe.link], weights
        )

    def offset(self, table: Table) -> Array:
        nodes = list(self.formula.offsets)
        if self._recipe.offset is not None:
            nodes.append(Node("name", self._recipe.offset))
        return sum((self.evaluator.numbers(n, table) for n in nodes), np.zeros(len(table.index)))

    def inflation_columns(self, table: Table) -> Array | None:
        if self.inflation is None:
            return None
        encoded = encode(self.formula.inflation, table, self.evaluator).select(self.inflation.kept)
        return times(dense(encoded.values), self.inflation.coefficients.transform)

    def rows(self, newdata: object, offset: object, slopes: bool, groups: bool) -> Rows:
        formula, own_offset = self.formula, self._recipe.offset
        names = formula.fixed_variables() + formula.random_variables() * slopes
        container, extra = Data(newdata, "newdata"), {}
        if offset is not None and own_offset is None:
            raise InputError("The fit was given no offset argument, so predict takes none.")
        if offset is not None:
            extra = {str(own_offset): offset}
        elif own_offset == OFFSET and OFFSET not in container.names:
            raise InputError("The fit was given an offset. Pass offset= for the new rows too.")
        elif own_offset is not None:
            names.append(own_offset)
        group_names = formula.group_variables() * groups
        whole = container.table(dict.fromkeys(names + group_names), extra)
        needed = {*names, *extra}
        lost = [mask for name, mask in whole.missing().items() if name in needed]
        complete = ~np.any([np.zeros(len(whole.index), dtype=bool), *lost], axis=0)
        table = whole.take(np.flatnonzero(complete))
        if not complete.any():
            W = None if self.inflation is None else np.zeros((0, len(self.inflation.kept)))
            empty = np.zeros((0, len(self.fixed_columns)))
            return Rows(whole.index, complete, empty, np.zeros(0), [], W=W)
        X = encode(formula.fixed, table, self.evaluator).select(self.fixed_columns).values
        random: list[tuple[Matrix, Indices]] = []
        for grouping, bars in self.random * slopes:
            Z = [dense(encode(b.effects, table, self.evaluator).select(k).values) for b, k in bars]
            codes = grouping.codes_in(table) if groups else np.full(len(table.index), -1)
            random.append((np.hstack(Z), codes))
        strata, W = self.strata.codes_in(table), self.inflation_columns(table)
        return Rows(whole.index, complete, X, self.offset(table), random, strata, W)


def build_design(
    recipe: Recipe,
    table: Table,
    notes: list[str],
    need_bars: bool = True,
    known: Mapping[str, Known] | None = None,
) -> Design:
    """Encode, check and standardise a table that has no missing values."""
    source = FormulaSource(recipe, table, known or {})
    formula, evaluator = source.formula, source.evaluator
    likelihood = LIKELIHOODS[recipe.family, recipe.link]
    _check_kind(formula, recipe, need_bars)
    response, strata = source.response(table), source.strata.codes_in(table)
    notes, weighted = [*notes, *response.notes], response.weights > 0
    if not recipe.legacy:
        evaluator.weighted = weighted
    fixed = prepare(
        _fixed_columns(source, strata, response.weights, notes), response.weights,
        centre=formula.fixed.intercept or recipe.whole_terms, full_rank=recipe.full_rank,
        aliased=recipe.aliased, coding=recipe.coding,
    )  # fmt: skip
    source.fixed_columns = source.fixed_columns[fixed.kept]
    if recipe.inflation is not None:
        own = encode(formula.inflation, table, evaluator)
        source.inflation = prepare(own, response.weights, centre=own.intercept, full_rank=True)
        notes += [f"In the inflation's formula: {note}" for note in source.inflation.notes]

    by_factor: dict[frozenset[Node], list[Bar]] = {}
    for bar in formula.bars:
        by_factor.setdefault(frozenset(bar.group), []).append(bar)
    random, names = [], [term_label(bars[0].group) for bars in by_factor.values()]
    for name in source.known.keys() - names:
        raise InputError(
            f"known_cov names {name!r}, which is no grouping factor of the formula."
            + suggestion(name, names)
        )
    random_rows: list[tuple[Matrix, Indices]] = []
    for bars in by_factor.values():
        grouping = _grouping(bars[0], table, weighted, evaluator)
        matrix = source.known.get(grouping.name)
        relatives = None if matrix is None else grouping.relate(matrix, response.weights, table)
        check_groups(grouping.name, grouping.groups, response.trials * weighted, likelihood)
        parts = prepare_bars(bars, table, evaluator, recipe, response.weights)
        notes += [note for _, part, _ in parts for note in part.notes]
        parts = [each for each in parts if len(each[1].kept)]
        if not parts:
            raise InputError(f"Every random effect of {grouping.name!r} is a column of zeros.")
        source.random.append((grouping, [(bar, part.kept) for bar, part, _ in parts]))
        names_of, term = random_term(grouping, [(part, blocks) for _, part, blocks in parts])
        random.append((replace(names_of, relatives=relatives), term))
        random_rows.append((side_by_side([p.encoded.values for _, p, _ in parts]), grouping.codes))

    notes += check_layout(random, fixed if recipe.full_rank else None, response, likelihood)
    everything = np.ones(len(table.index), dtype=bool)
    offset, intervals = source.offset(table), None
    W = source.inflation_columns(table)
    rows = Rows(table.index, everything, fixed.encoded.values, offset, random_rows, strata, W)
    if recipe.survival is not None:
        options = restored(SurvivalControl, recipe.survival)
        if recipe.legacy and are_grouped(response, options):
            evaluator.faults.append("it took heavily tied times as exact, which shrinks effects.")
            options = replace(options, ties="exact")
        intervals = Intervals.choose(response, options, source.strata.names, strata)
    design = assemble(
        source, likelihood, response, rows, fixed, random,
        notes=notes, grouped=recipe.grouped, intervals=intervals,
    )  # fmt: skip
    return replace(design, inflation=source.inflation.coefficients) if source.inflation else design


def _fixed_columns(
    source: FormulaSource, strata: Indices, weights: Array, notes: list[str]
) -> Encoded:
    """Those that the strata do not absorb. It adds a note on the others."""
    encoded = encode(source.formula.fixed, source.table, source.evaluator)
    _hold_once(source.table, encoded)
    source.fixed_columns = np.arange(len(encoded.names))
    if source.formula.strata and (gone := absorbed(encoded, strata, weights)).any():
        listed = listing(encoded.names[j] for j in np.flatnonzero(gone))
        notes.append(f"Dropped as constant within the strata: {listed}.")
        source.fixed_columns = np.flatnonzero(~gone)
    return encoded.select(source.fixed_columns)


def _hold_once(table: Table, encoded: Encoded) -> None:
    """Let a dense matrix that is a term as it stands be a view of the model matrix."""
    for name, own in table.variables.items():
        if (
            isinstance(own, Columns)
            and name in encoded.terms
            and isinstance(own.values, np.ndarray)
        ):
            first = encoded.terms.index(name)
            columns = slice(first, first + len(own.names))
            if isinstance(encoded.values, np.ndarray) and encoded.names[columns] == own.names:
                table.variables[name] = Columns(encoded.values[:, columns], own.names)


def _grouping(bar: Bar, table: Table, weighted: Mask, evaluator: Evaluator) -> Grouping:
    grouping = Grouping(bar.group, table, weighted)
    if evaluator.legacy and (grouping.codes < 0).any():
        evaluator.faults.append(f"it counted groups of {grouping.name!r} that have no weight.")
        return Grouping(bar.group, table)
    return grouping


def _check_kind(formula: Formula, recipe: Recipe, need_bars: bool) -> None:
    if formula.is_survival and recipe.survival is None:
        raise InputError("A Surv(time, event) response is fitted by phmm or phmm_pen.")
    if not formula.is_survival and recipe.survival is not None:
        raise InputError("The response of a survival model is Surv(time, event).")
    if formula.strata and not formula.is_survival:
        raise InputError("strata() is only for a survival model. Here give the factor as a term.")
    if need_bars and not formula.bars:
        raise InputError("The formula has no random effects. Add a bar term such as '(1 | group)'.")


def _prior_weights(recipe: Recipe, table: Table, evaluator: Evaluator) -> Array:
    if recipe.weights is None:
        return np.ones(len(table.index))
    weights = evaluator.numbers(Node("name", recipe.weights), table)
    for row in np.flatnonzero(weights < 0)[:1]:
        raise InputError(
            f"weights cannot be negative, but are {weights[row]:g} in {row_name(table.index, row)}."
        )
    if not weights.any():
        raise InputError("All the weights are zero.")
    return weights
