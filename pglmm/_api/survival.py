"""Proportional hazards mixed models: `phmm` and `phmm_pen`."""

import os
from typing import Any

from pglmm import _checks as check
from pglmm._api.joint import select
from pglmm._api.single import fit_one
from pglmm._options import (
    AdaptControl,
    LambdaControl,
    OptimControl,
    PriorControl,
    RControl,
    SelectControl,
    SurvivalControl,
)
from pglmm._results.fit import Fit
from pglmm._types import Seed


def _as_poisson(arguments: dict[str, Any]) -> dict[str, Any]:
    arguments = dict(arguments)
    options = check.options("survival_options", arguments.pop("survival_options"), SurvivalControl)
    return arguments | {"family": "poisson", "survival": options}


@check.known_keywords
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
    fixef_no_pen: Any = None,
    ranef_no_pen: Any = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a proportional hazards mixed model whose baseline hazard is constant on intervals.

    The arguments that are not listed here are those of `glmm`.

    Parameters
    ----------
    formula : str
        With the response ``Surv(time, event)``, for right-censored times.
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
    return fit_one(**_as_poisson(locals()))


@check.known_keywords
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
    fixef_no_pen: Any = None,
    ranef_no_pen: Any = None,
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
) -> Fit:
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
    return select(**_as_poisson(locals()))
