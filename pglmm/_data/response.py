"""The response, checked against its family."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pglmm._data.table import Columns, Table
from pglmm._data.transforms import Evaluator
from pglmm._data.values import as_factor, holds_numbers, require_finite, row_name
from pglmm._errors import InputError, listing
from pglmm._formula.syntax import Node
from pglmm._model.likelihoods import Likelihood
from pglmm._types import Array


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
    else:
        y = evaluator.numbers(node, table)
        if not likelihood.is_normal:
            y = _counts(y, label, table.index)
        response = Response(label, y, ones, weights)
    used = response.y[response.weights > 0]
    is_totals = response.trials.max() > 1 and len(used) and 0 < used[0] < 1
    if len(used) == 0 or (np.ptp(used) == 0 and not is_totals):
        raise InputError(f"The response {label!r} is constant, so there is nothing to model.")
    return response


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
