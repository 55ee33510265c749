"""Select fixed and random effects together: `glmm_pen`."""

import os
from typing import Any

import numpy as np

from pglmm import _checks as check
from pglmm._api.design import design_of
from pglmm._api.finish import finish
from pglmm._api.method import Method
from pglmm._api.penalties import describe, penalties_of, shape_of
from pglmm._data.design import Design
from pglmm._errors import InputError, listing
from pglmm._families import Family
from pglmm._laplace.engine import LaplaceEngine
from pglmm._model.engine import Engine
from pglmm._options import (
    AdaptControl,
    OptimControl,
    RControl,
    SelectControl,
    SurvivalControl,
)
from pglmm._progress import progress_bar
from pglmm._results.fit import Fit
from pglmm._results.posterior_file import PosteriorFile
from pglmm._results.undetermined import refuse_exact_fit
from pglmm._selection.criteria import QReference
from pglmm._selection.penalties import Penalties
from pglmm._selection.plan import Plan, make_plan
from pglmm._selection.search import Search
from pglmm._selection.start import Starter, runs_away
from pglmm._threads import numerical_work
from pglmm._types import Seed

_POINTS = 2_000


@check.known_keywords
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
    fixef_no_pen: Any = None,
    ranef_no_pen: Any = None,
    hierarchy: bool = False,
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
    """Select fixed effects and random slopes together.

    Parameters
    ----------
    formula, data, family, covar, engine
        As in `glmm`. The formula gives the candidates, such as ``"y ~ . + (. | group)"``.
    penalty : {"MCP", "SCAD", "lasso"}
        On each fixed effect, and in its group form on each random slope.
    alpha : float
        The share of that penalty; the rest is a ridge.
    gamma_penalty : float, optional
        How soon the penalty flattens: 3 for MCP and 4 for SCAD by default.
    fixef_no_pen, ranef_no_pen : str or list of str, optional
        Terms or columns that are not penalised. Intercepts never are.
    hierarchy : bool
        Keep a covariate's fixed effect, unpenalised, while it has a random slope.
    tuning_options : SelectControl, optional
    optim_options, adapt_rw_options, r_estimation
        As in `glmm`.
    bicq_posterior : path, optional
        A file for the minimal-penalty draws of BICq. They are read from it if it exists, and
        written to it otherwise.
    offset, weights, missing, seed, progress
        As in `glmm`.

    Returns
    -------
    Fit
        The chosen model. `Fit.results_all` has all that were tried.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=1000, ptot=6, pnonzero=2, nstudies=10, seed=1)
    >>> glmm_pen("y ~ . + (. | group)", data, covar="independent", seed=1).selected()
    Selected(fixed=['x1', 'x2'], random=['x1', 'x2'])
    """
    return select(**locals(), survival=None)


def select(
    *,
    engine: str,
    penalty: str,
    alpha: float,
    gamma_penalty: float | None,
    fixef_no_pen: Any,
    ranef_no_pen: Any,
    hierarchy: bool,
    tuning_options: SelectControl | None,
    optim_options: OptimControl | None,
    adapt_rw_options: AdaptControl | None,
    bicq_posterior: str | os.PathLike[str] | None,
    seed: Seed,
    progress: bool | None,
    survival: SurvivalControl | None,
    **model: Any,
) -> Fit:
    """`glmm_pen` and `phmm_pen`."""
    control = check.options("tuning_options", tuning_options, SelectControl)
    shape, rng = shape_of(penalty, gamma_penalty, alpha), check.generator(seed)
    with numerical_work(), progress_bar(progress, "Selecting") as report:
        design = design_of(**model, survival=survival, fixef_no_pen=fixef_no_pen)
        problem, method = (
            design.problem,
            Method.choose(design, engine, optim_options, adapt_rw_options),
        )
        penalties = penalties_of(design, shape, fixef_no_pen, ranef_no_pen, hierarchy)
        criterion = _criterion(control, method, hierarchy, bicq_posterior is not None)
        file = None if bicq_posterior is None else PosteriorFile(bicq_posterior, design)
        reference = None if file is None else file.read()
        # Separate streams, so that the search is the same whether the draws are made or read.
        for_reference, for_search = map(np.random.default_rng, rng.integers(2**63, size=2))
        mcecm = method.mcecm(problem, for_search, _POINTS) if method.engine == "mcecm" else None
        starter = method.starter(design, penalties)
        plan = make_plan(starter, control, design.y_scale)
        doubts: tuple[str, ...] = ()
        if criterion == "BICq" and reference is None:
            reference, doubts = _minimal_model(method, starter, plan, for_reference)
            if file is not None:
                file.write(reference)
        fitter: Engine = mcecm or LaplaceEngine(problem)
        search = Search(fitter, penalties, plan, criterion, reference, report)
        if control.search == "abbrev":
            path = search.two_stages(extend=control.lambda0_seq is None)
        else:
            path = search.full_grid()
        refuse_exact_fit(design, path.steps[0].model.theta)
        path.notes += _restored_note(design, penalties, search.penalties)
        best, unit = path.best, design.y_scale
        words = (
            f"{describe(shape)}{', with hierarchy' * hierarchy}; {criterion} chose lambda0 = "
            f"{best.lambda0 * unit:.4g}, lambda1 = {best.lambda1 * unit:.4g}"
        )
        return finish(
            design, method, best.model, ~penalties.at(1.0, 1.0).penalised, path, rng,
            penalty=words, is_shrunk=True, doubts=doubts,
            draws=mcecm.draw(best.model.theta, method.optim.nmc_report) if mcecm else None,
        )  # fmt: skip


def _restored_note(design: Design, before: Penalties, after: Penalties) -> list[str]:
    names = [
        own.effects.names[j]
        for own, old, new in zip(design.random, before.rows, after.rows, strict=True)
        for j in np.flatnonzero(old != new)
    ]
    note = f"Slopes put back without a penalty, as the likelihood supports them: {listing(names)}."
    return [note] * bool(names)


def _criterion(control: SelectControl, method: Method, hierarchy: bool, has_file: bool) -> str:
    has_draws = method.engine == "mcecm"
    default = "BICq" if has_file or (has_draws and not hierarchy) else "BICh"
    criterion = control.bic_option or default
    if criterion == "BICq" and not has_draws:
        raise InputError(
            "BICq and bicq_posterior need the draws of engine='mcecm'. On the Laplace engine, "
            "use bic_option='BICh', 'BIC' or 'BICNgrp'."
        )
    if has_file and criterion != "BICq":
        raise InputError(f"bicq_posterior is only for BICq, and bic_option is {criterion!r}.")
    return criterion


def _minimal_model(
    method: Method, starter: Starter, plan: Plan, rng: np.random.Generator
) -> tuple[QReference, tuple[str, ...]]:
    """BICq's reference: the least penalised model, or the unpenalised one if that is small."""
    penalties, problem = starter.penalties, starter.penalties.problem
    lambdas, start = (plan.lambda0[0], plan.screening_lambda), plan.start
    if penalties.n_slopes < 5 and problem.p <= problem.information_count / 10:
        lambdas = (0.0, 0.0)
        first = starter.first_model(0.0, 0.0, guard=False)
        start = start if first is None else first.theta
    engine = method.mcecm(problem, rng, _POINTS)
    penalty, free = penalties.at(*lambdas, start), penalties.free_after(start)
    theta, converged, _ = engine.iterate(penalty, start, free, runs_away(start))
    theta = problem.with_gammas(theta, problem.gammas(theta))
    reference = QReference(problem.gammas(theta)[0], engine.draw(theta, 2 * engine.e_step.size))
    return reference, ("BICq's minimal-penalty model did not converge.",) * (not converged)
