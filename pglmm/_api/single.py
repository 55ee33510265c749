"""Fit one model: `glmm`, and the refit of a selected model."""

from dataclasses import replace
from typing import Any

import numpy as np

from pglmm import _checks as check
from pglmm._api.design import design_of
from pglmm._api.finish import finish
from pglmm._api.method import Method
from pglmm._api.penalties import describe, penalties_of, shape_of
from pglmm._data.design import Design
from pglmm._families import Family
from pglmm._laplace.refit import selected_parameters
from pglmm._model.criteria import Size
from pglmm._model.path import Path, Step
from pglmm._model.penalties import Penalty
from pglmm._options import (
    AdaptControl,
    LambdaControl,
    OptimControl,
    RControl,
    SurvivalControl,
)
from pglmm._progress import progress_bar
from pglmm._results.estimate import Estimate
from pglmm._results.fit import Fit
from pglmm._threads import numerical_work
from pglmm._types import Seed


@check.known_keywords
def glmm(
    formula: str,
    data: Any,
    family: Family = "binomial",
    *,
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
    """Fit one generalised linear mixed model, by maximum likelihood or at one pair of penalties.

    Parameters
    ----------
    formula : str
        In lme4's syntax, such as ``"y ~ x + (x | group)"``.
    data : DataFrame or mapping
        pandas or polars. In a mapping, a value can be a matrix.
    family : str or family object
        "binomial", "gaussian", "poisson", "negative_binomial", or ``Binomial(link="probit")``.
    covar : {"unstructured", "independent", "identity", "factor"}, optional
        The random effects' covariance. By default independent from 10 slopes up, and otherwise
        unstructured.
    engine : {"auto", "mcecm", "laplace"}
        "auto" is MCECM for one grouping factor, and Laplace for several.
    tuning_options : LambdaControl, optional
        The penalties. By default there are none.
    optim_options : OptimControl, optional
    adapt_rw_options : AdaptControl, optional
    r_estimation : RControl, optional
        The number of factors under ``covar="factor"``.
    penalty, alpha, gamma_penalty, fixef_no_pen, ranef_no_pen
        As in `glmm_pen`. They act only with `tuning_options`.
    offset : str or array, optional
        A column or values to add to the linear predictor.
    weights : str or array, optional
        Prior weights. They divide a Gaussian row's variance, and multiply any other row's
        log-likelihood. With a binomial proportion they are the trials.
    missing : {"drop", "raise"}
        What to do with rows that have missing values. Dropping gives a warning.
    seed : int, numpy.random.Generator or None
    progress : bool, optional
        By default a bar shows on a terminal or in a notebook.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=600, ptot=2, pnonzero=1, nstudies=12, seed=1)
    >>> glmm("y ~ x1 + (x1 | group)", data, seed=1).converged
    True
    """
    return fit_one(**locals(), survival=None)


def fit_one(
    *,
    tuning_options: LambdaControl | None,
    engine: str,
    optim_options: OptimControl | None,
    adapt_rw_options: AdaptControl | None,
    penalty: str,
    alpha: float,
    gamma_penalty: float | None,
    fixef_no_pen: Any,
    ranef_no_pen: Any,
    seed: Seed,
    progress: bool | None,
    survival: SurvivalControl | None,
    **model: Any,
) -> Fit:
    """`glmm` and `phmm`."""
    lambdas = check.options("tuning_options", tuning_options, LambdaControl)
    shape, rng = shape_of(penalty, gamma_penalty, alpha), check.generator(seed)
    with numerical_work(), progress_bar(progress, "Fitting", "step") as report:
        design = design_of(
            **model, survival=survival, full_rank=lambdas.lambda0 == 0, fixef_no_pen=fixef_no_pen
        )
        problem, method = (
            design.problem,
            Method.choose(design, engine, optim_options, adapt_rw_options),
        )
        penalties = penalties_of(design, shape, fixef_no_pen, ranef_no_pen)
        lambda0, lambda1 = lambdas.lambda0 / design.y_scale, lambdas.lambda1 / design.y_scale
        at = penalties.at(lambda0, lambda1)
        if lambda1 == 0:
            penalties = replace(penalties, rows=[0 * rows for rows in penalties.rows])
        start, free = method.starter(design, penalties).values(at, np.ones(problem.size, bool))
        fitted, draws = method.solve(problem, at, start, free, rng, report)
        estimated, words = free & ~at.penalised, None
        if at.penalised.any():
            words = (
                f"{describe(shape)} at lambda0 = {lambdas.lambda0:g}, lambda1 = {lambdas.lambda1:g}"
            )
        step = Step(1, lambda0, lambda1, fitted, Size.of(problem, fitted.theta, estimated))
        return finish(
            design, method, fitted, estimated, Path(steps=[step]), rng,
            penalty=words, is_shrunk=words is not None, draws=draws,
        )  # fmt: skip


def refit(design: Design, estimate: Estimate, seed: Seed, progress: bool | None) -> Fit:
    """`Fit.refit`."""
    if not estimate.is_shrunk:
        return Fit(design, estimate)
    problem, settings = design.problem, estimate.settings
    rng = check.generator(settings["seed"] if seed is None else seed)
    optim, adapt = OptimControl(**settings["optim"]), AdaptControl(**settings["adapt"])
    method = Method(estimate.engine, optim, adapt)
    with numerical_work(), progress_bar(progress, "Refitting", "step") as report:
        kept = design.with_margins(estimate.theta != 0)
        free = selected_parameters(problem, kept, estimate.estimated)
        start = estimate.theta * free
        model, draws = method.solve(problem, Penalty.none(problem.size), start, free, rng, report)
        return finish(
            design, method, model, free, estimate.path, rng, penalty=estimate.penalty, draws=draws
        )
