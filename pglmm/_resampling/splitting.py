"""p-values that survive a selection: `split_inference`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pglmm import _checks as check
from pglmm._api.fit import Fit, result_of
from pglmm._api.refit import refit_on
from pglmm._data.encode import encode
from pglmm._data.transforms import Evaluator
from pglmm._errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from pglmm._resampling.analysis import Analysis, Fitter
from pglmm._resampling.run import OnHalves, accounts
from pglmm._resampling.splits import Splitter
from pglmm._resampling.workers import check_jobs
from pglmm._types import Array, Indices, Seed

_LEAST_GROUPS = 10  # a half of fewer can hardly select, and has almost no degrees of freedom
_LEAST_SHARE = 0.05  # of the splits, whose p-values can decide: the paper's gamma_min
_INSTEAD = "glmm_average says how sure each term is without splitting."


def split_inference(
    fitter: Fitter,
    formula: str,
    data: Any,
    *,
    n_splits: int = 50,
    level: float = 0.95,
    n_jobs: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Select on half of the groups, test on the other half, repeat, and combine.

    The method is that of Meinshausen, Meier and Bühlmann (2009). The tests are those of
    `Fit.coefficients`, by REML for a Gaussian response.

    Parameters
    ----------
    fitter, formula, data
        As in `cross_validate`. There must be ten groups or more, in which any other grouping
        factor is nested.
    n_splits : int
    level : float
    n_jobs, seed, progress, **options
        As in `cross_validate`.

    Returns
    -------
    DataFrame
        A row for each fixed column but the intercept. `p_value`, `lower` and `upper` hold for all
        the columns at once. `frequency` is the share of the splits that selected and tested it; a
        column that few did has a p-value of one, and no bounds. `attrs` is as in
        `stability_selection`.

    Notes
    -----
    The guarantee needs a half's selection to keep the effects and slopes that matter.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=400, ptot=3, pnonzero=1, nstudies=40, family="gaussian", seed=1)
    >>> table = split_inference(pglmm.glmm_pen, "y ~ . + (x1 | group)", data, family="gaussian",
    ...                         n_splits=8, seed=1)
    >>> (table.p_value < 0.05).tolist()
    [True, False, False]
    """
    count, rng = check.integer("n_splits", n_splits, 1), check.generator(seed)
    level = check.number("level", level, 0, 1)
    check_jobs(n_jobs)
    if options.get("known_cov"):
        raise InputError("split_inference takes no known_cov: related halves are not independent.")
    analysis = Analysis(fitter, formula, data, options)
    splitter, encoded = (
        _splitter(analysis),
        encode(analysis.formula.fixed, analysis.table, Evaluator()),
    )
    names = pd.Index(encoded.names[encoded.intercept :], name="term")
    outcomes = _Splits(analysis, splitter, count, rng).run(n_jobs, progress)
    tests = [each.value.reindex(names) for each in outcomes if each.value is not None]
    # A split that failed tested nothing: to leave it out would favour the others.
    estimate, error, degrees = np.full((3, count, len(names)), np.nan)
    for i, own in enumerate(tests):
        estimate[i], error[i], degrees[i] = own[["estimate", "std_error", "df"]].to_numpy().T
    table = pd.DataFrame(_combined(estimate, error, degrees, 1 - level), names)
    table.attrs = {"n_splits": count, "by_group": splitter.grouping.name, **accounts(outcomes)}
    return table


def _splitter(analysis: Analysis) -> Splitter:
    groupings = analysis.groupings()
    outer = min(groupings, key=lambda each: each.groups.count)
    for each in groupings:
        if len(np.unique(each.codes * outer.groups.count + outer.codes)) > each.groups.count:
            raise InputError(
                f"{listing([outer.name, each.name])} are crossed, so no two halves of the data are "
                f"independent. {_INSTEAD}"
            )
    if outer.groups.count < _LEAST_GROUPS:
        raise InputError(
            f"{outer.name!r} has {outer.groups.count} groups, and it takes {_LEAST_GROUPS} to "
            f"select on one half and test on the other. {_INSTEAD}"
        )
    return Splitter(outer, True)


def _combined(estimate: Array, error: Array, degrees: Array, alpha: float) -> dict[str, Array]:
    """From (splits, columns), with NaN for the untested. A bound is where the p-value is alpha."""
    count, is_tested = len(estimate), np.isfinite(estimate * error * degrees)
    tests = np.maximum(is_tested.sum(axis=1, keepdims=True), 1)  # Bonferroni, within a split
    chances = np.where(
        is_tested, 2 * special.stdtr(degrees, -np.abs(estimate / error)) * tests, 1.0
    )
    chances, columns = np.sort(np.minimum(chances, 1.0), axis=0), estimate.shape[1]
    p_value, lower, upper = np.ones(columns), np.full(columns, -np.inf), np.full(columns, np.inf)
    for k in range(int(np.ceil(_LEAST_SHARE * count)), count + 1):
        share = k / count / (1 - np.log(_LEAST_SHARE))  # the price of choosing the best quantile
        reach = -special.stdtrit(degrees, alpha * share / tests / 2) * error
        p_value = np.minimum(p_value, chances[k - 1] / share)
        lower = np.fmax(lower, -np.sort(reach - estimate, axis=0)[k - 1])
        upper = np.fmin(upper, np.sort(estimate + reach, axis=0)[k - 1])
    return {"p_value": p_value, "lower": lower, "upper": upper, "frequency": is_tested.mean(axis=0)}


class _Splits(OnHalves[pd.DataFrame]):
    unit = "split"

    def measure(self, i: int, rows: Indices, fit: Fit) -> pd.DataFrame:
        others = np.setdiff1d(np.arange(self.analysis.n_rows), rows)
        tested = refit_on(result_of(fit), self.analysis.table.take(others))
        table = tested.uncertainty.coefficients(0.95)
        if not tested.estimate.converged:
            warn(
                "The fit to the other half did not converge, so it tests nothing.",
                ConvergenceWarning,
            )
            return table.iloc[:0]
        for name, factor in self.factors.items():
            if len(np.unique(factor.codes[others])) < len(factor.levels):
                warn(
                    f"A half lacks a level of {name!r}, so it does not test it. Merge rare levels.",
                    DataWarning,
                )
                table = table[[f":{name}[" not in f":{column}" for column in table.index]]
        return table
