"""Warnings that the family, or the approximation to its likelihood, does not suit the data."""

import numpy as np

from pglmm._data.design import Design
from pglmm._errors import listing
from pglmm._inference.overdispersion import Overdispersion, overdispersion
from pglmm._laplace.accuracy import variance_biases
from pglmm._laplace.engine import LAX, LaplaceEngine
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.penalties import Penalty

_MATERIAL_RATIO = 1.5  # standard errors are then a fifth too small
_FALSE_ALARMS = 1e-3
_ROWS_PER_COLUMN = 4  # with fewer, a fit of every column would use up the residuals
_MOST_COLUMNS = 500  # and with more, it would cost more than the selection
_REMEDIES = {
    "poisson": "Use family='negative_binomial'.",
    "zero_inflated_poisson": "Use family='zero_inflated_negative_binomial'.",
    "binomial": (
        "Add a random effect for each row: (1 | row), where the column row numbers the rows."
    ),
}

_MATERIAL_BIAS = 1.25  # a ratio of variances, either way
# The measured ratios at that bias. Where Laplace's variance is too large, EP's is a little small.
_SOUND_RATIOS = (0.8, 1.4)
_LEAST_STANDARD_ERRORS = 0.1  # near zero, a large ratio is a negligible difference


def overdispersion_warnings(design: Design, point: LaplacePoint, is_shrunk: bool) -> list[str]:
    """Say so if Poisson or binomial counts vary much more than the model allows."""
    problem, family = design.problem, design.problem.likelihood.family
    used = problem.weights > 0
    by_row = any(term.groups.sum(used.astype(float)).max() <= 1 for term in problem.terms)
    is_plain = family in _REMEDIES and design.intervals is None
    if not is_plain or by_row:
        return []
    found = _material(point)
    if found and is_shrunk:  # what a penalty took from the effects is in the residuals
        found = _material(_without_penalty(point))
    if not found:
        return []
    return [
        f"Overdispersion: given the random effects, {design.response.label!r} varies "
        f"{found.ratio:.1f} times as much as the {family} family allows (the Pearson ratio). "
        f"Standard errors are then too small, and every term looks real. {_REMEDIES[family]}"
    ]


def _material(point: LaplacePoint) -> Overdispersion | None:
    found = overdispersion(point) if np.isfinite(point.value) else None
    is_material = found and found.ratio > _MATERIAL_RATIO and found.p_value < _FALSE_ALARMS
    return found if is_material else None


def _without_penalty(point: LaplacePoint) -> LaplacePoint:
    """The model's own terms fitted freely, with every other fixed effect if there is room."""
    problem, free = point.problem, point.theta != 0
    free[: problem.p] |= problem.p <= min(len(problem.y) / _ROWS_PER_COLUMN, _MOST_COLUMNS)
    engine = LaplaceEngine(problem, LAX, last=point)
    return engine.point(engine.fit(Penalty.none(problem.size), point.theta, free).theta)


def laplace_warnings(design: Design, point: LaplacePoint) -> list[str]:
    """Say so if the Laplace approximation has moved a variance materially."""
    effect = "the estimates can be several times too large"
    if not point.has_broken_down:
        biases = [
            bias
            for bias in variance_biases(point)
            if not _SOUND_RATIOS[0] < bias.ratio < _SOUND_RATIOS[1]
            and bias.standard_errors > _LEAST_STANDARD_ERRORS
        ]
        if not biases:
            return []
        sides = {
            side: [design.random[each.term].name for each in biases if (each.ratio > 1) == is_high]
            for side, is_high in (("large", True), ("small", False))
        }
        effect = " and ".join(
            f"the variance by {listing(names)} is too {side}"
            for side, names in sides.items()
            if names
        )
        effect += f", by a factor of about {_MATERIAL_BIAS:g} or more"
    fault = (
        "The Laplace approximation is unreliable here: with rare outcomes or tiny groups, the data "
        f"say so little about each random effect that {effect}."
    )
    if design.source.known:
        return [
            f"{fault} With known_cov there is no exact engine, so do not report the "
            "variances, or shares made from them."
        ]
    remedy = (
        "Use engine='mcecm', which has the exact likelihood"
        if len(design.random) == 1 and not design.source.is_blocks
        else "Use fewer random effects, or one grouping factor with engine='mcecm'"
    )
    return [f"{fault} {remedy}, in glmm or glmm_pen (for survival, phmm or phmm_pen)."]
