"""Select fixed and random effects together: `glmm_pen`."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

from pglmm._api.design import ModelRequest
from pglmm._api.fitter import fitter
from pglmm._api.joint_search import JointSearch
from pglmm._api.method import MethodRequest
from pglmm._api.penalties import PenaltyRequest, shape_of
from pglmm._api.request import Request
from pglmm._families import Family
from pglmm._options import (
    AdaptControl,
    OptimControl,
    PriorControl,
    RControl,
    SelectControl,
)
from pglmm._types import Seed


@fitter
def glmm_pen(
    formula: str,
    data: Any,
    family: Family = "binomial",
    *,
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
    known_cov: Mapping[str, Any] | None = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> Request:
    """Select fixed effects and random slopes together.

    A penalised path proposes models, and a search from those finds the most probable one.

    Parameters
    ----------
    formula, data, family, covar, engine
        As in `glmm`. The formula gives the candidates, such as ``"y ~ . + (. | group)"``.
    penalty : {"MCP", "SCAD", "lasso"}
        The path's penalty on each fixed effect, and in its group form on each random slope. By
        default it only decides where the search starts, and does not shrink the estimates.
    alpha : float
        The share of that penalty; the rest is a ridge.
    gamma_penalty : float, optional
        How soon the penalty flattens: 3 for MCP and 4 for SCAD by default.
    fixef_no_pen, ranef_no_pen : str or list of str, optional
        Terms or columns that are in every model, and not penalised. Intercepts always are.
    hierarchy : bool
        Keep a covariate's fixed effect while it has a random slope.
    group_factors : bool, optional
        Select the columns of a factor, a spline or a polynomial all or none.
    heredity : bool, optional
        Keep an interaction's margins, and a power's lower powers. This and `group_factors` are
        on by default under the evidence, and off under the other criteria.
    prior : PriorControl, optional
        The evidence's priors.
    tuning_options : SelectControl, optional
    optim_options, adapt_rw_options, r_estimation
        As in `glmm`.
    bicq_posterior : path, optional
        A file for the minimal-penalty draws of BICq. They are read from it if it exists, and
        written to it otherwise. It makes BICq the criterion.
    known_cov, offset, weights, missing, seed, progress
        As in `glmm`.

    Returns
    -------
    Fit
        The chosen model. `Fit.evidence` says how strongly the data speak for each term.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=1000, ptot=6, pnonzero=2, nstudies=10, seed=1)
    >>> glmm_pen("y ~ . + (. | group)", data, covar="independent", seed=1).selected()
    Selected(fixed=['x1', 'x2'], random=['x1', 'x2'])
    """
    shape = shape_of(penalty, gamma_penalty, alpha)
    search = JointSearch(tuning_options, group_factors, heredity, prior, bicq_posterior)
    return Request(
        ModelRequest(
            formula, data, family, offset, weights, missing, covar, r_estimation,
            known_cov=known_cov, coding=search.coding, selects_slopes=True,
        ),
        MethodRequest(engine, optim_options, adapt_rw_options),
        PenaltyRequest(shape, fixef_no_pen, ranef_no_pen, hierarchy),
        search, seed, progress,
    )  # fmt: skip
