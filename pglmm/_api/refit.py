"""The unpenalised fit of a selected model."""

from dataclasses import replace

import numpy as np

from pglmm import _checks as check
from pglmm._api.finish import finish
from pglmm._api.method import Method
from pglmm._api.penalties import PenaltyRequest, penalties_of
from pglmm._data.design import Design
from pglmm._data.from_formula import FormulaSource, build_design
from pglmm._data.table import Table
from pglmm._laplace.refit import selected_parameters
from pglmm._laplace.starter import Starter
from pglmm._model.criteria import Size
from pglmm._model.path import Path, Step
from pglmm._model.penalties import Penalty, PenaltyShape
from pglmm._progress import progress_bar
from pglmm._results.estimate import Estimate
from pglmm._results.result import Result
from pglmm._threads import numerical_work
from pglmm._types import Array, Mask, Report, Seed


def refit(result: Result, reml: bool, seed: Seed, progress: bool | None) -> Result:
    """`Fit.refit`."""
    design, estimate = result.design, result.estimate
    if not estimate.is_shrunk and estimate.is_restricted == check.flag("reml", reml):
        return result
    rng = check.generator(estimate.settings["seed"] if seed is None else seed)
    with numerical_work(), progress_bar(progress, "Refitting", "step") as report:
        free = _free(result)
        return _fitted(
            design, estimate, estimate.theta * free, free, check.flag("reml", reml), rng, report
        )


def refit_on(result: Result, table: Table) -> Result:
    """The same columns and slopes on other rows, by REML if it can be. No selection saw those.

    A kept column also has any slope that was offered: one that was missed would make its error too
    small.
    """
    source, kept, old = result.design.source, _free(result), result.design
    assert isinstance(source, FormulaSource)
    design = build_design(source.on_other_rows(), table, [])
    problem, wanted = design.problem, np.array(old.fixed.names)[kept[: len(old.fixed.names)]]
    slopes = [
        np.isin(own.effects.names, [*np.array(before.effects.names)[rows], *wanted])
        for own, before, rows in zip(
            design.random, old.random, old.problem.alive(kept), strict=True
        )
    ]
    free = problem.free(slopes)
    free[: len(design.fixed.names)] = np.isin(design.fixed.names, wanted)
    free = selected_parameters(
        problem, design.with_margins(free), np.zeros(problem.size, dtype=bool)
    )
    penalties = penalties_of(design, PenaltyRequest(PenaltyShape()))
    starter = Starter(
        replace(penalties, problem=design.compact, rows=[0 * each for each in penalties.rows]),
        problem,
    )
    start = starter.values(Penalty.none(problem.size), free)[0]
    estimate, rng = (
        replace(result.estimate, penalty=None),
        check.generator(result.estimate.settings["seed"]),
    )
    return _fitted(
        design, estimate, start, free, problem.likelihood.is_normal, rng, lambda done, total: None
    )


def _free(result: Result) -> Mask:
    design, estimate = result.design, result.estimate
    if not estimate.is_shrunk:
        return estimate.estimated | (estimate.theta != 0)
    return selected_parameters(
        design.problem, design.with_margins(estimate.theta != 0), estimate.estimated
    )


def _fitted(
    design: Design,
    like: Estimate,
    start: Array,
    free: Mask,
    reml: bool,
    rng: np.random.Generator,
    report: Report,
) -> Result:
    method, problem, path = (
        Method(like.engine, *like.controls()),
        design.fitted(free, reml),
        like.path,
    )
    solved = method.solve(problem, Penalty.none(problem.size), start, free, rng, report)
    if like.penalty is None:  # then the path is only this model
        path = Path(
            steps=[Step(1, 0.0, 0.0, solved.model, Size.of(problem, solved.model.theta, free))]
        )
    return finish(design, method, solved, free, path, rng, penalty=like.penalty, reml=reml)
