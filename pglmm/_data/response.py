"""The response, checked against its family."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pglmm import _limits as limits
from pglmm._data.table import Columns, Table
from pglmm._data.transforms import Evaluator
from pglmm._data.values import (
    Factor,
    as_factor,
    declared_factor,
    holds_numbers,
    is_ordered,
    parsed_numbers,
    require_finite,
    row_name,
)
from pglmm._errors import InputError, listing
from pglmm._formula.syntax import Node
from pglmm._model.likelihoods import Likelihood
from pglmm._types import Array

# For each support: its upper end, the range in words, and what to do about a row outside it.
_OPEN_RANGES = {
    "positive": (np.inf, "above 0", "Model whether it is zero apart, and fit the other rows."),
    "shares": (
        1.0,
        "strictly between 0 and 1",
        "Divide per cents by 100, give counts as cbind(successes, failures) to the binomial "
        "family, or pull exact zeros and ones in, as by (y (n - 1) + 0.5) / n.",
    ),
}


@dataclass(frozen=True, eq=False)
class Response:
    label: str
    y: Array  # a proportion for a binomial; the event indicator for survival
    trials: Array
    weights: Array  # prior weights times trials
    levels: tuple[str, str] | None = None  # the labels of failure and success
    starts: Array | None = None  # survival only, as are the times at which the rows end
    times: Array | None = None
    notes: tuple[str, ...] = ()
    categories: pd.Index | None = None  # ordinal only: `y` holds their positions

    @property
    def stays(self) -> tuple[Array, Array]:
        assert self.starts is not None and self.times is not None
        return self.starts, self.times


def read_response(
    node: Node, table: Table, evaluator: Evaluator, likelihood: Likelihood, weights: Array
) -> Response:
    """Evaluate and check the left side of a formula, other than `Surv`."""
    label, ones = node.label(), np.ones(len(table.index))
    if node.kind == "call" and node.value == "cbind":
        if likelihood.family != "binomial" or len(node.operands) != 2:
            raise InputError(
                "cbind(successes, failures) takes two columns, and the binomial family."
            )
        successes, failures = (evaluator.numbers(each, table) for each in node.operands)
        response = _successes(label, successes, failures, weights, table.index)
    elif likelihood.family == "binomial":
        response = read_binary(node, table, evaluator, weights)
    elif likelihood.support == "categories":
        response = read_ordinal(node, table, weights)
    else:
        y = evaluator.numbers(node, table)
        if likelihood.support == "counts":
            y = _counts(y, label, table.index)
        elif likelihood.support in _OPEN_RANGES:
            _require_inside(y, label, table.index, likelihood)
        response = Response(label, y, ones, weights)
    used = response.y[response.weights > 0]
    is_totals = response.trials.max() > 1 and len(used) and 0 < used[0] < 1
    if len(used) == 0 or (np.ptp(used) == 0 and not is_totals):
        raise InputError(f"The response {label!r} is constant, so there is nothing to model.")
    return response


def _require_inside(y: Array, label: str, index: pd.Index, likelihood: Likelihood) -> None:
    high, words, remedy = _OPEN_RANGES[likelihood.support]
    outside = np.flatnonzero((y <= 0) | (y >= high))
    for row in outside[:1]:
        raise InputError(
            f"A {likelihood.family} response is {words}, but {label!r} is {y[row]:g} in "
            f"{row_name(index, row)}, and outside that range in {len(outside)} in all. {remedy}"
        )


def read_ordinal(node: Node, table: Table, weights: Array) -> Response:
    """Its categories are those that occur in rows with weight."""
    label, factor = node.label(), _ordered(node, table)
    used = np.unique(factor.codes[weights > 0])
    if len(used) > limits.CATEGORIES:
        raise InputError(
            f"The ordinal response {label!r} has {len(used)} categories, and the limit is "
            f"{limits.CATEGORIES}. Merge some, or treat it as a measurement or a count."
        )
    empty = factor.levels.delete(used)
    note = f"No row of {label!r} is in the categories {listing(empty)}, so they are left out."
    y = np.minimum(used.searchsorted(factor.codes), len(used) - 1).astype(float)
    return Response(
        label, y, np.ones(len(y)), weights,
        notes=(note,) * bool(len(empty)), categories=factor.levels[used],
    )  # fmt: skip


def _ordered(node: Node, table: Table) -> Factor:
    label, evaluator = node.label(), Evaluator()  # it must not hold another table to these levels
    series = table.variables[node.value] if node.kind == "name" else None
    if isinstance(series, pd.Series) and not holds_numbers(series):
        factor = declared_factor(series, label)
        if is_ordered(series):
            return factor
        if holds_numbers(pd.Series(factor.levels)):
            return factor.reordered(factor.levels.argsort())
    elif isinstance(value := evaluator.evaluate(node, table), Factor):
        factor, columns = value, (table.variables[name] for name in node.variables())
        is_given = len(node.operands) > 1 or any(
            isinstance(each, pd.Series) and is_ordered(each) for each in columns
        )
        if is_given or not np.isnan(parsed_numbers(factor.levels)).any():
            return factor
    else:
        y = evaluator.numbers(node, table)
        for row in np.flatnonzero(y % 1)[:1]:
            raise InputError(
                f"An ordinal response holds integers or ordered categories, but {label!r} is "
                f"{y[row]:g} in {row_name(table.index, row)}. If each value is a category, write "
                f"ordered({label}) in the formula."
            )
        return as_factor(pd.Series(y.astype(np.int64)), label)
    name = next(iter(node.variables()), "y")
    raise InputError(
        f"The ordinal response {label!r} has labels with no order ({listing(factor.levels)}). Give "
        f"them from lowest to highest: ordered({name}, levels=c('low', 'high')) in the formula, or "
        "pandas.Categorical(values, ['low', 'high'], ordered=True) in the data."
    )


def _counts(values: Array, label: str, index: pd.Index) -> Array:
    whole = np.rint(values)
    for row in np.flatnonzero((whole < 0) | (np.abs(values - whole) > 1e-6))[:1]:
        fault = "negative" if values[row] < 0 else "fractional"
        raise InputError(
            f"The response {label!r} must hold counts, but is {fault} ({values[row]:g}) in "
            f"{row_name(index, row)}. For rates, model the counts with offset(log(exposure)); "
            "for measurements, use family='gaussian'."
        )
    return whole


def _successes(
    label: str, successes: Array, failures: Array, weights: Array, index: pd.Index
) -> Response:
    for row in np.flatnonzero((failures < -1e-6) & (successes >= 0))[:1]:
        raise InputError(
            f"The response {label!r} has more successes than trials in {row_name(index, row)}: "
            f"its failures are negative ({failures[row]:g}). Correct that row."
        )
    successes, failures = _counts(successes, label, index), _counts(failures, label, index)
    trials = successes + failures
    return Response(label, successes / np.maximum(trials, 1), trials, weights * trials)


def read_binary(node: Node, table: Table, evaluator: Evaluator, weights: Array) -> Response:
    label, index, ones = node.label(), table.index, np.ones(len(table.index))
    is_factor = node.kind == "call" and node.value in ("factor", "as.factor", "C")
    if is_factor and len(node.operands) == 1:
        node = node.operands[0]
    series = table.variables[node.value] if node.kind == "name" else None
    if (
        isinstance(series, Columns)
        and len(series.names) == 2
        and isinstance(series.values, np.ndarray)
    ):
        successes, failures = require_finite(series.values, label, index).T
        return _successes(label, successes, failures, weights, index)
    if not isinstance(series, pd.Series):
        series = pd.Series(evaluator.numbers(node, table))
    if holds_numbers(series):
        y = evaluator.numbers(node, table)
        if np.isin(y, (0, 1)).all():
            named = ("False", "True") if pd.api.types.infer_dtype(series) == "boolean" else None
            return Response(label, y, ones, weights, named)
        if y.min() >= 0 and y.max() <= 1:
            if np.abs(y * weights - np.rint(y * weights)).max() > 1e-3 or (weights % 1).any():
                row = np.argmax(y % 1 != 0)
                raise InputError(
                    f"The response {label!r} is fractional ({y[row]:g}) in {row_name(index, row)}. "
                    "Give cbind(successes, failures), or the number of trials as weights."
                )
            successes = np.rint(y * weights)
            return _successes(label, successes, weights - successes, ones, index)
    factor = as_factor(series, label)
    if len(factor.levels) > 2:
        counts = np.bincount(factor.codes)
        rarest = int(counts.argmin())
        raise InputError(
            f"A binomial response has two levels, but {label!r} has {len(counts)}: "
            f"{listing(factor.levels)}. The rarest is {str(factor.levels[rarest])!r}, first in "
            f"{row_name(index, np.argmax(factor.codes == rarest))}. Recode it, give "
            "cbind(successes, failures), or choose another family."
        )
    names = (str(factor.levels[0]), str(factor.levels[-1]))
    return Response(label, factor.codes.astype(float), ones, weights, names)
