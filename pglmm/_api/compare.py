"""Likelihood-ratio tests and criteria for several fits: `compare`."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pglmm._api.fit import Fit, result_of
from pglmm._errors import DataWarning, InputError, warn
from pglmm._laplace.engine import TIGHT, LaplaceEngine
from pglmm._model.penalties import Penalty
from pglmm._results.nesting import added_variances, require_comparable
from pglmm._results.result import Result
from pglmm._results.uncertainty import AFTER_SELECTION
from pglmm._threads import numerical_work


def compare(*fits: Fit) -> pd.DataFrame:
    """Test each of several fits against the next smaller one.

    Parameters
    ----------
    *fits : Fit
        Two or more unpenalised fits of one response on the same rows. Fits by REML must have the
        same fixed effects.

    Returns
    -------
    DataFrame
        A row for each fit, from the fewest `parameters` up, indexed by its place in the call:
        `formula`, `log_lik`, `AIC`, `BIC`, and the likelihood-ratio `statistic`, `df` and `p_value`
        against the row before. There is no test where that model is not a special case of this one.

    Notes
    -----
    A variance of zero lies on a boundary, where the statistic is a mixture of chi-squares. For one
    more variance with d parameters in all, that is half on d - 1 and half on d degrees of freedom.
    Several count as independent.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=300, ptot=1, pnonzero=1, nstudies=10, family="gaussian", seed=1)
    >>> fits = [pglmm.glmm(f"y ~ x1 + ({z} | group)", data, "gaussian") for z in ("1", "x1")]
    >>> bool(compare(*fits).p_value[1] < 0.001)
    True
    """
    if len(fits) < 2 or not all(isinstance(each, Fit) for each in fits):
        raise InputError(
            "compare takes two or more pglmm.Fit objects, as in compare(small, large)."
        )
    results = [result_of(each) for each in fits]
    with numerical_work():
        require_comparable(results)
        results = _on_one_likelihood(results)
        order = sorted(range(len(fits)), key=lambda i: results[i].estimate.size.total)
        ordered = [results[i] for i in order]
        rows = [_row(each, before) for each, before in zip(ordered, [None, *ordered], strict=False)]
    table = pd.DataFrame(rows, pd.Index(order, name="fit"))
    if any(each.estimate.penalty is not None for each in results):
        table["p_value"], table.attrs["note"] = np.nan, AFTER_SELECTION
    return table


def _on_one_likelihood(results: list[Result]) -> list[Result]:
    """Laplace's error would pass for a difference between the models."""
    if (
        len({each.estimate.engine for each in results}) == 1
        or results[0].problem.likelihood.is_normal
    ):
        return results
    warn("Some fits are by the Laplace engine, so the others were fitted by it too.", DataWarning)

    def by_laplace(result: Result) -> Result:
        estimate, problem = result.estimate, result.problem
        free = estimate.estimated | (estimate.theta != 0)
        model = LaplaceEngine(problem, TIGHT).fit(Penalty.none(problem.size), estimate.theta, free)
        return Result(result.design, replace(estimate, log_lik=model.log_lik))

    return [each if each.estimate.engine == "laplace" else by_laplace(each) for each in results]


def _row(result: Result, before: Result | None) -> dict[str, object]:
    estimate, criteria = result.estimate, result.criteria()
    statistic = degrees = chance = np.nan
    if before is not None and (added := added_variances(before, result)) is not None:
        degrees = estimate.size.total - before.estimate.size.total
        statistic = max(2 * (estimate.log_lik - before.estimate.log_lik), 0.0)
        at_zero = np.arange(added + 1)
        tails = np.where(
            at_zero < degrees,
            special.chdtrc(np.maximum(degrees - at_zero, 1), statistic),
            statistic == 0,
        )
        chance = float(special.binom(added, at_zero) @ tails / 2**added) if degrees else np.nan
    return {
        "formula": result.design.source.text, "parameters": estimate.size.total,
        "log_lik": estimate.log_lik, "AIC": criteria["AIC"], "BIC": criteria["BIC"],
        "statistic": statistic, "df": degrees, "p_value": chance,
    }  # fmt: skip
