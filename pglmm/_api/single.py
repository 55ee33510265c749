"""Fit one model: `glmm`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pglmm import _checks as check
from pglmm._api.design import ModelRequest
from pglmm._api.finish import finish
from pglmm._api.fitter import fitter
from pglmm._api.method import MethodRequest
from pglmm._api.penalties import PenaltyRequest, describe, shape_of
from pglmm._api.request import Request, Task
from pglmm._errors import InputError
from pglmm._families import Family
from pglmm._model.criteria import Size
from pglmm._model.path import Path, Step
from pglmm._options import (
    AdaptControl,
    LambdaControl,
    OptimControl,
    RControl,
)
from pglmm._results.result import Result
from pglmm._types import Report, Seed


@fitter
def glmm(
    formula: str,
    data: Any,
    family: Family = "binomial",
    *,
    reml: bool = False,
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
    known_cov: Mapping[str, Any] | None = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> Request:
    """Fit one generalised linear mixed model, by maximum likelihood or at one pair of penalties.

    Parameters
    ----------
    formula : str
        In lme4's syntax, such as ``"y ~ x + (x | group)"``.
    data : DataFrame or mapping
        pandas or polars. In a mapping, a value can be a matrix.
    family : str or family object
        "binomial", "gaussian", "poisson", "negative_binomial", "ordinal", "gamma", "beta",
        "zero_inflated_poisson" or "zero_inflated_negative_binomial". An object has options, as in
        ``Binomial(link="probit")`` and ``ZeroInflated("poisson", "~ season")``.
    reml : bool
        For a Gaussian response, estimate the variances by restricted maximum likelihood, which
        does not understate them when groups are few.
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
    known_cov : mapping, optional
        For a grouping factor, the covariance among its levels, up to a scale: a kinship matrix,
        say. It is a DataFrame labelled by the levels, or a pair of a matrix and its labels. Levels
        that have no response are predicted from their relatives. It needs the Laplace engine.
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
    search = OneModel(
        check.options("tuning_options", tuning_options, LambdaControl), check.flag("reml", reml)
    )
    if reml and (search.lambdas.lambda0 or search.lambdas.lambda1):
        raise InputError("reml=True is only for a fit without a penalty. See refit(reml=True).")
    return Request(
        ModelRequest(
            formula, data, family, offset, weights, missing, covar, r_estimation,
            known_cov=known_cov, full_rank=search.lambdas.lambda0 == 0,
        ),
        MethodRequest(engine, optim_options, adapt_rw_options),
        PenaltyRequest(shape_of(penalty, gamma_penalty, alpha), fixef_no_pen, ranef_no_pen),
        search, seed, progress,
    )  # fmt: skip


@dataclass(frozen=True)
class OneModel:
    bar: ClassVar[tuple[str, ...]] = ("Fitting", "step")
    lambdas: LambdaControl
    reml: bool = False

    def run(self, task: Task, report: Report) -> Result:
        design, method, penalties, lambdas = task.design, task.method, task.penalties, self.lambdas
        problem = design.fitted(np.ones(design.problem.size, dtype=bool), self.reml)
        lambda0, lambda1 = lambdas.lambda0 / design.y_scale, lambdas.lambda1 / design.y_scale
        at = penalties.at(lambda0, lambda1)
        if lambda1 == 0:
            penalties = replace(penalties, rows=[0 * rows for rows in penalties.rows])
        start, free = method.starter(design, penalties).values(at, np.ones(problem.size, bool))
        solved = method.solve(problem, at, start, free, task.rng, report)
        estimated, words = free & ~at.penalised, None
        if at.penalised.any():
            given = f"lambda0 = {lambdas.lambda0:g}, lambda1 = {lambdas.lambda1:g}"
            words = f"{describe(penalties.shape)} at {given}"
        step = Step(
            1, lambda0, lambda1, solved.model, Size.of(problem, solved.model.theta, estimated)
        )
        return finish(
            design, method, solved, estimated, Path(steps=[step]), task.rng,
            penalty=words, is_shrunk=words is not None, reml=self.reml,
        )  # fmt: skip
