"""The second stage of GLMMLasso: the selected effects, fitted without a penalty."""

from collections.abc import Callable

import numpy as np

from pglmm._laplace.engine import ON_A_PATH, TIGHT, LaplaceEngine
from pglmm._laplace.refit import selected_parameters
from pglmm._lasso.path import Null, Trace, effect_sizes
from pglmm._lasso.saturation import saturation
from pglmm._model.criteria import Size
from pglmm._model.engine import Model
from pglmm._model.multipliers import Penalties
from pglmm._model.path import Step
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._types import Array, Mask, Report

_PATIENCE = 10  # refits without a better one
_GROWTH = 0.04  # large models grow by this share from one threshold to the next


def unpenalised(
    problem: Problem, theta: Array, estimated: Mask, kept: Mask | None = None
) -> tuple[Model, Mask]:
    """The maximum-likelihood fit of `kept`, or of theta's non-zeros, and what it estimates."""
    free = selected_parameters(problem, theta != 0 if kept is None else kept, estimated)
    return LaplaceEngine(problem, TIGHT).fit(Penalty.none(problem.size), theta * free, free), free


def thresholded(
    penalties: Penalties,
    null: Null,
    first: Step,
    with_margins: Callable[[Mask], Mask],
    criterion: str,
    report: Report,
) -> Trace:
    """Refit the effects of `first` that are above a threshold, from high thresholds to low."""
    problem, none = penalties.problem, Penalty.none(penalties.problem.size)
    sizes = effect_sizes(penalties, first.model.theta)
    levels = np.append(np.unique(sizes[sizes > 0])[::-1], 0.0)
    places = [0]
    while places[-1] < len(levels) - 1:
        places.append(min(places[-1] + 1 + int(_GROWTH * places[-1]), len(levels) - 1))

    engine, theta = LaplaceEngine(problem, ON_A_PATH), null.model.theta
    steps: list[Step] = []
    best, reason = 0, None
    for threshold in levels[places]:
        wanted = null.estimated.copy()
        wanted[: problem.p] |= (sizes > threshold)[penalties.together]
        free = selected_parameters(problem, with_margins(wanted), null.estimated)
        model = engine.fit(
            none, theta * free, free, lambda point: bool(steps and saturation(point, False))
        )
        theta = model.theta
        if steps and (reason := saturation(engine.point(theta), False)):
            break
        size = Size.of(problem, theta, free)
        steps.append(Step(first.stage + 1, first.lambda0, float(threshold), model, size))
        report(len(steps), len(places))
        best = min(best, len(steps) - 1, key=lambda i: steps[i].criterion(problem, criterion))
        if len(steps) - 1 - best >= _PATIENCE:
            break
    return Trace(steps, best, len(places), reason)
