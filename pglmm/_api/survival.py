"""Proportional hazards mixed models: `phmm` and `phmm_pen`."""

import os
from collections.abc import Iterable
from typing import Any

from pglmm import _checks as check
from pglmm._api.design import ModelRequest
from pglmm._api.fitter import fitter
from pglmm._api.joint_search import JointSearch
from pglmm._api.method import MethodRequest
from pglmm._api.penalties import PenaltyRequest, shape_of
from pglmm._api.request import Request
from pglmm._api.single import OneModel
from pglmm._options import (
    AdaptControl,
    LambdaControl,
    OptimControl,
    PriorControl,
    RControl,
    SelectControl,
    SurvivalControl,
)
from pglmm._types import Seed


@fitter
def phmm(
    formula: str,
    data: Any,
    *,
    survival_options: SurvivalControl | None = None,
    covar: str | None = None,
    engine: str = "auto",
    tuning_options: LambdaControl | None = None,
    optim_options: OptimControl | None = None,
    adapt_rw_options: AdaptControl | None = None,
    r_estimation: RControl | None = None,
    penalty: str = "MCP",
    alpha: float = 1.0,
    gamma_penalty: float | None = None,
    fixef_no_pen: str | Iterable[str] | None = None,
    ranef_no_pen: str | Iterable[str] | None = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> Request:
    """Fit a proportional hazards mixed model whose baseline hazard is constant on intervals.

    The arguments that are not listed here are those of `glmm`.

    Parameters
    ----------
    formula : str
        With the response ``Surv(time, event)`` or ``Surv(start, stop, event)``, and any
        ``strata(x)``. Times that are tied at a few visits get the grouped-time likelihood.
    survival_options : SurvivalControl, optional
        The intervals. By default there are eight, with equal numbers of events.

    Returns
    -------
    Fit
        Its fixed effects are log hazard ratios. See `Fit.hazard_ratios`, `Fit.baseline_hazard`
        and `Fit.predict_survival`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x, site = rng.normal(size=300), np.arange(300) % 10
    >>> time = rng.exponential(np.exp(-0.7 * x - rng.normal(size=10)[site]))
    >>> data = {"time": np.minimum(time, 2), "died": time < 2, "x": x, "site": site}
    >>> fit = phmm("Surv(time, died) ~ x + (1 | site)", data, seed=1)
    >>> fit.hazard_ratios().columns.tolist()
    ['hazard_ratio', 'lower', 'upper']
    """
    survival = check.options("survival_options", survival_options, SurvivalControl)
    search = OneModel(check.options("tuning_options", tuning_options, LambdaControl))
    return Request(
        ModelRequest(
            formula, data, "poisson", offset, weights, missing, covar, r_estimation,
            survival=survival, full_rank=search.lambdas.lambda0 == 0,
        ),
        MethodRequest(engine, optim_options, adapt_rw_options),
        PenaltyRequest(shape_of(penalty, gamma_penalty, alpha), fixef_no_pen, ranef_no_pen),
        search, seed, progress,
    )  # fmt: skip


@fitter
def phmm_pen(
    formula: str,
    data: Any,
    *,
    survival_options: SurvivalControl | None = None,
    covar: str | None = None,
    engine: str = "auto",
    penalty: str = "MCP",
    alpha: float = 1.0,
    gamma_penalty: float | None = None,
    fixef_no_pen: str | Iterable[str] | None = None,
    ranef_no_pen: str | Iterable[str] | None = None,
    hierarchy: bool = False,
    group_factors: bool | None = None,
    heredity: bool | None = None,
    prior: PriorControl | None = None,
    tuning_options: SelectControl | None = None,
    optim_options: OptimControl | None = None,
    adapt_rw_options: AdaptControl | None = None,
    r_estimation: RControl | None = None,
    bicq_posterior: str | os.PathLike[str] | None = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> Request:
    """Select the fixed effects and random slopes of the model of `phmm`.

    The baseline hazard is not penalised. The arguments are those of `phmm` and `glmm_pen`.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> X, site = rng.normal(size=(300, 4)), np.arange(300) % 10
    >>> time = rng.exponential(np.exp(-X[:, 0] - rng.normal(size=10)[site]))
    >>> data = {"time": np.minimum(time, 2), "died": time < 2, "X": X, "site": site}
    >>> phmm_pen("Surv(time, died) ~ X + (1 | site)", data, seed=1).selected().fixed
    ['X1']
    """
    survival = check.options("survival_options", survival_options, SurvivalControl)
    shape = shape_of(penalty, gamma_penalty, alpha)
    search = JointSearch(tuning_options, group_factors, heredity, prior, bicq_posterior)
    return Request(
        ModelRequest(
            formula, data, "poisson", offset, weights, missing, covar, r_estimation,
            survival=survival, coding=search.coding, selects_slopes=True,
        ),
        MethodRequest(engine, optim_options, adapt_rw_options),
        PenaltyRequest(shape, fixef_no_pen, ranef_no_pen, hierarchy),
        search, seed, progress,
    )  # fmt: skip
