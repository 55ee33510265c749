"""How well a fit predicts rows that it has not seen."""

import numpy as np

from pglmm._api.fit import Fit, result_of
from pglmm._data.from_formula import FormulaSource
from pglmm._data.response import Response, read_response
from pglmm._data.table import Table
from pglmm._errors import InputError
from pglmm._formula.syntax import Node
from pglmm._types import Array, Indices


def scores(fit: Fit, table: Table, rows: Indices, fixed_only: bool) -> dict[str, float]:
    """The number of `rows` that have weight, their mean deviance, and one score for the family."""
    likelihood, response = result_of(fit).design.problem.likelihood, _response(fit, table)
    rows = rows[response.weights[rows] > 0]
    if not len(rows):
        raise InputError("None of the rows that were left out can be scored.")
    eta = fit.predict(table.take(rows), fixed_only=fixed_only).to_numpy()
    y, weights = response.y[rows], response.weights[rows]
    if response.times is not None:
        deviance = _survival_deviance(fit, response.times[rows], y, eta)
        other = {"concordance": concordance(response.times[rows], y, eta, weights)}
    else:
        deviance = likelihood.deviance(y, eta, fit.dispersion())
        if likelihood.family == "binomial":
            other = {"auc": auc(weights * y, weights * (1 - y), eta)}
        else:
            squares = (y - likelihood.mean(eta)) ** 2
            other = {"rmse": float(np.sqrt(np.average(squares, weights=weights)))}
    return {"n_test": len(rows), "deviance": float(np.average(deviance, weights=weights))} | other


def _response(fit: Fit, table: Table) -> Response:
    """Read from all the rows, since those of one fold may lack one of its levels."""
    source = result_of(fit).design.source
    assert isinstance(source, FormulaSource)
    column, weights = source.recipe()["weights"], np.ones(len(table.index))
    if isinstance(column, str):
        weights = source.evaluator.numbers(Node("name", column), table)
    likelihood = result_of(fit).design.problem.likelihood
    return read_response(source.formula.response, table, source.evaluator, likelihood, weights)


def _survival_deviance(fit: Fit, times: Array, events: Array, eta: Array) -> Array:
    """-2 (event * log hazard - cumulative hazard), at each row's time."""
    intervals = result_of(fit).design.intervals
    assert intervals is not None
    log_hazards = eta[:, None] + result_of(fit).scale.log_baseline(result_of(fit).estimate.theta)
    at_end = log_hazards[np.arange(len(times)), np.searchsorted(intervals.edges[1:], times)]
    cumulative = (intervals.exposure(times) * np.exp(log_hazards)).sum(axis=1)
    return 2 * (cumulative - np.where(events > 0, at_end, 0))


def auc(successes: Array, failures: Array, eta: Array) -> float:
    """The chance that a success has a higher `eta` than a failure; ties count a half."""
    ranks = np.unique(eta, return_inverse=True)[1]
    up, down = np.bincount(ranks, successes), np.bincount(ranks, failures)
    pairs = up.sum() * down.sum()
    return float(up @ (np.cumsum(down) - down / 2) / pairs) if pairs > 0 else np.nan


def concordance(times: Array, events: Array, eta: Array, weights: Array) -> float:
    """Harrell's C: the chance that an event has a higher `eta` than a row that outlasts it."""
    agreeing = pairs = 0.0
    for i in np.flatnonzero(events):
        outlasts = (times > times[i]) | ((times == times[i]) & (events == 0))
        both = weights[i] * weights[outlasts]
        agreeing += both @ (1 + np.sign(eta[i] - eta[outlasts])) / 2
        pairs += both.sum()
    return float(agreeing / pairs) if pairs > 0 else np.nan
