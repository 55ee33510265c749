"""How well a fit predicts rows that it has not seen."""

from dataclasses import replace

import numpy as np

from pglmm._api.fit import Fit, result_of
from pglmm._data.from_formula import FormulaSource
from pglmm._data.table import Table
from pglmm._data.values import Factor, level_codes
from pglmm._errors import InputError
from pglmm._types import Array, Indices


def scores(fit: Fit, table: Table, rows: Indices, fixed_only: bool) -> dict[str, float]:
    """The number of `rows` that have weight, their mean deviance, and one score for the family."""
    result = result_of(fit)
    source, categories = result.design.source, result.design.response.categories
    assert isinstance(source, FormulaSource)
    response = source.response(table)  # one fold's rows may lack one of its levels
    rows = rows[response.weights[rows] > 0]
    if not len(rows):
        raise InputError("None of the rows that were left out can be scored.")
    new = source.rows(table.take(rows), None, not fixed_only, not fixed_only)
    eta = result.predictor.linear(new, fixed_only)
    likelihood = result.scale.likelihood(result.estimate.theta, new)
    y, weights = response.y[rows], response.weights[rows]
    if categories is not None and response.categories is not None:
        y = level_codes(categories, Factor(y.astype(np.intp), response.categories)).astype(float)
        if (y < 0).any():
            raise InputError("The rows that were left out have a category that the fit never saw.")
    if response.times is not None:
        starts, times = (each[rows] for each in response.stays)
        held_out = replace(response, y=y, starts=starts, times=times)
        strata = source.strata.codes_in(table.take(rows))
        baseline = result.scale.baseline(result.estimate.theta)
        deviance = -2 * baseline.log_likelihood(held_out, strata, eta)
        other = {"concordance": concordance(times, y, eta, weights, starts, strata)}
    else:
        deviance = likelihood.deviance(y, eta)
        if likelihood.family == "binomial":
            other = {"auc": auc(weights * y, weights * (1 - y), eta)}
        else:
            squares = (y - likelihood.mean(eta)) ** 2
            other = {"rmse": float(np.sqrt(np.average(squares, weights=weights)))}
    return {"n_test": len(rows), "deviance": float(np.average(deviance, weights=weights))} | other


def auc(successes: Array, failures: Array, eta: Array) -> float:
    """The chance that a success has a higher `eta` than a failure; ties count a half."""
    ranks = np.unique(eta, return_inverse=True)[1]
    up, down = np.bincount(ranks, successes), np.bincount(ranks, failures)
    pairs = up.sum() * down.sum()
    return float(up @ (np.cumsum(down) - down / 2) / pairs) if pairs > 0 else np.nan


def concordance(
    times: Array, events: Array, eta: Array, weights: Array, starts: Array, strata: Indices
) -> float:
    """Harrell's C: the chance that an event has a higher `eta` than a row that outlasts it.

    That row must be at risk by then, and in the same stratum.
    """
    agreeing = pairs = 0.0
    for i in np.flatnonzero(events):
        outlasts = (times > times[i]) | ((times == times[i]) & (events == 0))
        outlasts &= (starts < times[i]) & (strata == strata[i])
        both = weights[i] * weights[outlasts]
        agreeing += both @ (1 + np.sign(eta[i] - eta[outlasts])) / 2
        pairs += both.sum()
    return float(agreeing / pairs) if pairs > 0 else np.nan
