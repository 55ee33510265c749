"""Select fixed and random effects together: `glmm_pen`."""

import os
from dataclasses import replace
from typing import Any

import numpy as np

from pglmm import _checks as check
from pglmm._api.design import design_of
from pglmm._api.evidence import evidence_of, prior_of, space_of
from pglmm._api.finish import finish
from pglmm._api.method import Method
from pglmm._api.penalties import describe, penalties_of, shape_of
from pglmm._data.design import Design
from pglmm._data.units import Coding
from pglmm._errors import InputError
from pglmm._families import Family
from pglmm._laplace.engine import ON_A_PATH, LaplaceEngine
from pglmm._laplace.separation import runs_away
from pglmm._laplace.starter import Starter
from pglmm._mcecm.engine import Draws
from pglmm._mcecm.reference import QReference
from pglmm._model.criteria import Size
from pglmm._model.engine import Engine
from pglmm._model.path import EVIDENCE_STAGE, Path, Step
from pglmm._options import (
    AdaptControl,
    OptimControl,
    PriorControl,
    RControl,
    SelectControl,
    SurvivalControl,
)
from pglmm._progress import progress_bar
from pglmm._results.fit import Fit
from pglmm._results.undetermined import refuse_exact_fit
from pglmm._selection.evidence import EvidenceStage
from pglmm._selection.plan import Plan, make_plan
from pglmm._selection.search import Search
from pglmm._solvers.newton import Stopping
from pglmm._storage.posterior_file import PosteriorFile
from pglmm._threads import numerical_work
from pglmm._types import Array, Seed

_POINTS = 2_000
# A path that only proposes terms needs its log-likelihoods to a tenth or so.
_PROPOSAL_POINTS, _PROPOSING = 500, Stopping(gain=0.1, iterations=ON_A_PATH.iterations)
_FINAL_GROWTH = 3  # of the draws, from the path's models to the chosen one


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
    offset, weights, missing, seed, progress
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
    group_factors: bool | None,
    heredity: bool | None,
    prior: PriorControl | None,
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
    has_file = bicq_posterior is not None
    by_evidence = _is_by_evidence(control, has_file, prior is not None)
    coding = Coding(
        by_evidence if group_factors is None else check.flag("group_factors", group_factors),
        by_evidence if heredity is None else check.flag("heredity", heredity),
    )
    prior = check.options("prior", prior, PriorControl)
    with numerical_work(), progress_bar(progress, "Selecting") as report:
        design = design_of(
            **model, survival=survival, fixef_no_pen=fixef_no_pen, coding=coding,
            selects_slopes=True,
        )  # fmt: skip
        problem, method = (
            design.problem,
            Method.choose(design, engine, optim_options, adapt_rw_options),
        )
        penalties = penalties_of(design, shape, fixef_no_pen, ranef_no_pen, hierarchy)
        criterion = _criterion(control, method, hierarchy, has_file, by_evidence)
        stage = None
        if by_evidence:
            space = space_of(
                design, penalties, hierarchy or method.optim.var_restrictions != "none"
            )
            stage = EvidenceStage(problem, space, prior_of(design, space, prior))
        file = None if bicq_posterior is None else PosteriorFile(bicq_posterior, design)
        reference = None if file is None else file.read()
        # Separate streams, so that the search is the same whether the draws are made or read.
        for_reference, for_search = map(np.random.default_rng, rng.integers(2**63, size=2))
        points, stopping = (_PROPOSAL_POINTS, _PROPOSING) if by_evidence else (_POINTS, ON_A_PATH)
        mcecm = None
        if method.engine == "mcecm":
            mcecm = method.mcecm(problem, for_search, points, stopping)
        starter = method.starter(design, penalties)
        starter = replace(starter, stopping=_PROPOSING) if by_evidence else starter
        plan = make_plan(starter, control, design.y_scale)
        doubts: tuple[str, ...] = ()
        if criterion == "BICq" and reference is None:
            reference, doubts = _minimal_model(method, starter, plan, for_reference)
            if file is not None:
                file.write(reference)
        fitter: Engine = mcecm or LaplaceEngine(problem, stopping)
        judge = None if stage is None else stage.log_posterior
        search = Search(fitter, penalties, plan, criterion, reference, judge, report)
        if control.search == "abbrev":
            path = search.two_stages(extend=control.lambda0_seq is None)
        else:
            path = search.full_grid()
        refuse_exact_fit(design, path.steps[0].model.theta)
        estimated, best, unit = ~penalties.at(1.0, 1.0).penalised, path.best, design.y_scale
        words = describe(shape) + ", with hierarchy" * hierarchy
        if stage is None:
            words += (
                f"; {criterion} chose lambda0 = {best.lambda0 * unit:.4g}, lambda1 = "
                f"{best.lambda1 * unit:.4g}"
            )
            draws = mcecm.draw(best.model.theta, method.optim.nmc_report) if mcecm else None
        else:
            words += "; its path proposed models, and the evidence chose"
            draws, doubts = _last_stage(design, method, stage, path, estimated, for_reference)
        return finish(
            design, method, path.best.model, estimated, path, rng,
            penalty=words, is_shrunk=True, doubts=doubts, draws=draws,
        )  # fmt: skip


def _last_stage(
    design: Design,
    method: Method,
    stage: EvidenceStage,
    path: Path,
    estimated: Array,
    rng: np.random.Generator,
) -> tuple[Draws | None, tuple[str, ...]]:
    """Find the most probable model, fit it, and add it to the path as the chosen one."""
    problem, winner, best = design.problem, stage.winner(path), path.best
    model, draws = method.solve(
        problem, winner.penalty, winner.start, winner.free, rng, lambda done, total: None,
        _POINTS, _FINAL_GROWTH,
    )  # fmt: skip
    size = Size.of(problem, model.theta, estimated)
    path.chosen = len(path.steps)
    path.steps.append(
        Step(EVIDENCE_STAGE, best.lambda0, best.lambda1, model, size, None, winner.scores[-1])
    )
    path.evidence = evidence_of(design, stage.space, winner, int(rng.integers(2**31)))
    doubt = "The evidence of the chosen model did not converge, so the selection may be wrong."
    return draws, (doubt,) * (not winner.converged)


def _is_by_evidence(control: SelectControl, has_file: bool, has_prior: bool) -> bool:
    own_lambdas = control.lambda0_seq is not None or control.lambda1_seq is not None
    if control.bic_option == "evidence" or not (control.bic_option or own_lambdas or has_file):
        return True
    if has_prior:
        raise InputError(
            "prior is only for bic_option='evidence'. Another criterion chooses here, because of "
            "bic_option, bicq_posterior or your own penalty sequences."
        )
    return False


def _criterion(
    control: SelectControl, method: Method, hierarchy: bool, has_file: bool, by_evidence: bool
) -> str:
    has_draws = method.engine == "mcecm"
    default = "BICq" if has_file or (has_draws and not hierarchy) else "BICh"
    criterion = "evidence" if by_evidence else control.bic_option or default
    if criterion == "BICq" and not has_draws:
        raise InputError(
            "BICq and bicq_posterior need the draws of engine='mcecm'. On the Laplace engine, "
            "use bic_option='evidence', 'BICh', 'BIC' or 'BICNgrp'."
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
    reference = QReference.drawn(engine, theta)
    return reference, ("BICq's minimal-penalty model did not converge.",) * (not converged)
