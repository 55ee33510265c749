"""From a fitting function's penalty options to `Penalties`."""

from dataclasses import InitVar, dataclass

import numpy as np

from pglmm import _checks as check
from pglmm._data.design import Design, named
from pglmm._formula.terms import unordered
from pglmm._model.multipliers import Penalties
from pglmm._model.penalties import SHAPES, PenaltyShape
from pglmm._types import Indices


@dataclass(eq=False)
class PenaltyRequest:
    """The penalty's shape, and what it spares."""

    shape: PenaltyShape
    fixef_no_pen: InitVar[object] = None
    ranef_no_pen: InitVar[object] = None
    hierarchy: bool = False

    def __post_init__(self, fixef_no_pen: object, ranef_no_pen: object) -> None:
        self.fixed_exempt = check.names("fixef_no_pen", fixef_no_pen)
        self.random_exempt = check.names("ranef_no_pen", ranef_no_pen)
        self.hierarchy = check.flag("hierarchy", self.hierarchy)


def shape_of(penalty: str, gamma_penalty: float | None, alpha: float) -> PenaltyShape:
    name = check.choice("penalty", penalty, SHAPES)
    if gamma_penalty is not None:
        least = {"lasso": 0, "MCP": 1, "SCAD": 2}[name]
        gamma_penalty = check.number(f"gamma_penalty for {name}", gamma_penalty, least)
    return PenaltyShape(name, gamma_penalty, check.number("alpha", alpha, 0, 1, closed="high"))


def describe(shape: PenaltyShape) -> str:
    return shape.name + (f" with alpha = {shape.alpha:g}" if shape.alpha < 1 else "")


def fixed_partners(design: Design) -> list[Indices]:
    """For each term, the fixed effect of the same name as each random slope, or -1."""
    position = {name: j for j, name in enumerate(design.fixed.names)}
    for name, j in list(position.items()):  # a:b in one part of a formula is b:a in another
        position.setdefault(unordered(name), j)
    return [
        np.array(
            [
                -1 if intercept else position.get(n, position.get(unordered(n), -1))
                for n, intercept in zip(own.effects.names, own.effects.is_intercept, strict=True)
            ]
        )
        for own in design.random
    ]


def penalties_of(design: Design, request: PenaltyRequest) -> Penalties:
    """Penalise all but intercepts, a baseline hazard, what the user names and its margins."""
    problem, together = design.problem, design.together
    exempt = np.ones(problem.p, dtype=bool)
    kept = named("fixef_no_pen", request.fixed_exempt, [design.fixed])[0]
    exempt[: len(kept)] = design.fixed.units.with_margins(kept | design.fixed.holds_mean)
    fixed = np.sqrt(np.bincount(together)) * (np.bincount(together, exempt) == 0)
    effects = [own.effects for own in design.random]
    kept_rows = named("ranef_no_pen", request.random_exempt, effects)
    rows, leaders = [], []
    for term, own, kept in zip(problem.terms, effects, kept_rows, strict=True):
        covariance = term.covariance
        unit = np.resize(own.units.of, covariance.shape[0])  # a block of vc_fit has one name
        leader = np.unique(unit, return_index=True)[1][unit]
        entries = np.bincount(unit, covariance.entries_per_row)[unit]
        for block, (span, _) in zip(covariance.blocks, covariance.spans, strict=True):
            if block.kind == "identity":  # one parameter, which its first row carries
                leader[span], entries[span] = span.start, entries[span].min()
        exempt = np.broadcast_to(own.units.with_margins(kept) | own.is_intercept, leader.shape)
        rows.append(np.sqrt(entries) * (np.bincount(leader, exempt)[leader] == 0))
        leaders.append(leader)
    shape, partners = request.shape, fixed_partners(design)
    return Penalties(problem, shape, together, fixed, rows, partners, request.hierarchy, leaders)
