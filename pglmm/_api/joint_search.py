"""The search of `glmm_pen` and `phmm_pen`: the path, and then the evidence."""

import os
from dataclasses import replace
from typing import ClassVar

import numpy as np

from pglmm import _checks as check
from pglmm._api.evidence import evidence_of, prior_of, space_of
from pglmm._api.finish import finish
from pglmm._api.method import COMPARING, PROPOSING, Method, Solved
from pglmm._api.penalties import describe
from pglmm._api.request import Task
from pglmm._data.design import Design
from pglmm._data.units import Coding
from pglmm._errors import InputError
from pglmm._laplace.engine import LaplaceEngine
from pglmm._laplace.separation import runs_away
from pglmm._laplace.starter import Starter
from pglmm._mcecm.engine import McecmEngine
from pglmm._mcecm.reference import QReference
from pglmm._model.criteria import Size
from pglmm._model.engine import Engine
from pglmm._model.path import EVIDENCE_STAGE, Path, Step
from pglmm._options import (
    PriorControl,
    SelectControl,
)
from pglmm._results.result import Result
from pglmm._results.undetermined import refuse_exact_fit
from pglmm._selection.evidence import EvidenceStage
from pglmm._selection.plan import Plan, make_plan
from pglmm._selection.search import Search
from pglmm._storage.posterior_file import PosteriorFile
from pglmm._types import Mask, Report

_PROPOSED_SLOPES = 50  # of one factor; the evidence can still bring in any other


class JointSearch:
    bar: ClassVar[tuple[str, ...]] = ("Selecting",)

    def __init__(
        self,
        control: SelectControl | None,
        group_factors: bool | None,
        heredity: bool | None,
        prior: PriorControl | None,
        file: str | os.PathLike[str] | None,
    ) -> None:
        self.control = control = check.options("tuning_options", control, SelectControl)
        own_lambdas = control.lambda0_seq is not None or control.lambda1_seq is not None
        is_default = not (control.bic_option or own_lambdas or file is not None)
        self.by_evidence = default = is_default or control.bic_option == "evidence"
        if prior is not None and not self.by_evidence:
            raise InputError(
                "prior is only for bic_option='evidence'. Another criterion chooses here, because "
                "of bic_option, bicq_posterior or your own penalty sequences."
            )
        self.coding = Coding(
            default if group_factors is None else check.flag("group_factors", group_factors),
            default if heredity is None else check.flag("heredity", heredity),
        )
        self.prior, self.file = check.options("prior", prior, PriorControl), file

    def _criterion(self, method: Method, hierarchy: bool) -> str:
        has_draws, has_file = method.engine == "mcecm", self.file is not None
        default = "BICq" if has_file or (has_draws and not hierarchy) else "BICh"
        criterion = "evidence" if self.by_evidence else self.control.bic_option or default
        if criterion == "BICq" and not has_draws:
            raise InputError(
                "BICq and bicq_posterior need the draws of engine='mcecm'. On the Laplace engine, "
                "use bic_option='evidence', 'BICh', 'BIC' or 'BICNgrp'."
            )
        if has_file and criterion != "BICq":
            raise InputError(f"bicq_posterior is only for BICq, and bic_option is {criterion!r}.")
        return criterion

    def run(self, task: Task, report: Report) -> Result:
        design, method, rng = task.design, task.method, task.rng
        starter = method.starter(design, task.penalties)
        penalties, problem, hierarchy = starter.penalties, design.compact, task.penalties.hierarchy
        control, by_evidence = self.control, self.by_evidence
        criterion = self._criterion(method, hierarchy)
        stage = None
        if by_evidence:
            space = space_of(
                design, penalties, hierarchy or method.optim.var_restrictions != "none"
            )
            stage = EvidenceStage(problem, space, prior_of(design, space, self.prior))
        file = None if self.file is None else PosteriorFile(self.file, design)
        reference = None if file is None else file.read()
        # Separate streams, so that the search is the same whether the draws are made or read.
        for_reference, for_search = map(np.random.default_rng, rng.integers(2**63, size=2))
        effort = PROPOSING if by_evidence else COMPARING
        mcecm = method.mcecm(problem, for_search, effort) if method.engine == "mcecm" else None
        if by_evidence:
            starter = replace(starter, stopping=effort.stopping, most_slopes=_PROPOSED_SLOPES)
        plan = make_plan(starter, control, design.y_scale)
        doubts: tuple[str, ...] = ()
        if criterion == "BICq" and reference is None:
            reference, doubts = _minimal_model(method, starter, plan, for_reference)
            if file is not None:
                file.write(reference)
        fitter: Engine = mcecm or LaplaceEngine(problem, effort.stopping)
        judge = None if stage is None else stage.log_posterior
        search = Search(fitter, penalties, plan, criterion, reference, judge, report)
        if control.search == "abbrev":
            path = search.two_stages(extend=control.lambda0_seq is None)
        else:
            path = search.full_grid()
        refuse_exact_fit(design, path.steps[0].model.theta)
        estimated, best, unit = ~penalties.at(1.0, 1.0).penalised, path.best, design.y_scale
        words = describe(penalties.shape) + ", with hierarchy" * hierarchy
        if stage is None:
            words += (
                f"; {criterion} chose lambda0 = {best.lambda0 * unit:.4g}, lambda1 = "
                f"{best.lambda1 * unit:.4g}"
            )
            solved = method.solved(mcecm, best.model, mcecm) if mcecm else Solved(best.model)
        else:
            words += "; its path proposed models, and the evidence chose"
            solved, doubts = _last_stage(
                design, method, mcecm, stage, path, estimated, for_reference
            )
        return finish(
            design, method, solved, estimated, path, rng,
            penalty=words, is_shrunk=True, doubts=doubts,
        )  # fmt: skip


def _last_stage(
    design: Design,
    method: Method,
    mcecm: McecmEngine | None,
    stage: EvidenceStage,
    path: Path,
    estimated: Mask,
    rng: np.random.Generator,
) -> tuple[Solved, tuple[str, ...]]:
    """Find the most probable model, fit it, and add it to the path as the chosen one."""
    problem, winner, best = design.compact, stage.winner(path), path.best
    solved = method.solve(
        problem, winner.penalty, winner.start, winner.free, rng, lambda done, total: None, mcecm
    )
    model = solved.model
    size = Size.of(problem, model.theta, estimated)
    path.chosen = len(path.steps)
    path.steps.append(
        Step(EVIDENCE_STAGE, best.lambda0, best.lambda1, model, size, None, winner.scores[-1])
    )
    path.evidence = evidence_of(design, stage.space, winner, int(rng.integers(2**31)))
    doubt = (
        "The evidence of the chosen model, or of one beside it, did not converge, so the selection "
        "or a Bayes factor may be wrong."
    )
    return solved, (doubt,) * (not winner.converged)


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
    engine = method.mcecm(problem, rng, COMPARING)
    penalty, free = penalties.at(*lambdas, start), penalties.free_after(start)
    theta, converged, _ = engine.iterate(penalty, start, free, runs_away(start))
    theta = problem.canonical(theta)
    reference = QReference.drawn(engine, theta)
    return reference, ("BICq's minimal-penalty model did not converge.",) * (not converged)
