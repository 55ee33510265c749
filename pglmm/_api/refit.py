"""The unpenalised fit of a selected model."""

from pglmm import _checks as check
from pglmm._api.finish import finish
from pglmm._api.method import Method
from pglmm._laplace.refit import selected_parameters
from pglmm._model.penalties import Penalty
from pglmm._progress import progress_bar
from pglmm._results.result import Result
from pglmm._threads import numerical_work
from pglmm._types import Seed


def refit(result: Result, seed: Seed, progress: bool | None) -> Result:
    """`Fit.refit`."""
    design, estimate = result.design, result.estimate
    if not estimate.is_shrunk:
        return result
    problem, settings = design.compact, estimate.settings
    rng = check.generator(settings["seed"] if seed is None else seed)
    method = Method(estimate.engine, *estimate.controls())
    with numerical_work(), progress_bar(progress, "Refitting", "step") as report:
        kept = design.with_margins(estimate.theta != 0)
        free = selected_parameters(design.problem, kept, estimate.estimated)
        start = estimate.theta * free
        solved = method.solve(problem, Penalty.none(problem.size), start, free, rng, report)
        return finish(design, method, solved, free, estimate.path, rng, penalty=estimate.penalty)
