"""Between a design and the evidence stage: its models and prior, and its result by name."""

import numpy as np

from pglmm._data.design import Design
from pglmm._errors import InputError
from pglmm._model.multipliers import Penalties
from pglmm._model.path import Evidence
from pglmm._model.priors import Prior
from pglmm._model.terms import FIXED, NO_PARTNER, Effect, Members, ModelSpace
from pglmm._options import PriorControl
from pglmm._selection.evidence import Winner
from pglmm._types import Mask

_ROUNDING = 1e-8  # of a standardised column


def space_of(design: Design, penalties: Penalties, hierarchy: bool) -> ModelSpace:
    """What is not penalised is in every model. The fixed units come first, in their own order."""
    units, level = design.fixed.units, design.fixed.holds_mean
    effects = [
        Effect(FIXED, columns, frozenset(units.margins.get(unit, ())), is_level=level[columns[0]])
        for unit, columns in enumerate(units.columns())
    ]
    baseline = range(len(units.of), design.problem.p)
    effects += [Effect(FIXED, np.array([j]), is_level=True) for j in baseline]
    forced = np.flatnonzero(penalties.fixed == 0).tolist()
    for i, own in enumerate(design.random):
        units, leaders = own.effects.units, penalties.leaders[i]
        offered = units.with_margins(_can_vary(design, i) | (penalties.rows[i] == 0))
        numbers = {row: len(effects) + k for k, row in enumerate(np.unique(leaders[offered]))}
        partners = [NO_PARTNER if j is None else j for j in design.fixed.units.counterparts(units)]
        leader_of = [leaders[columns[0]] for columns in units.columns()]
        for leader, number in numbers.items():
            rows = np.flatnonzero(leaders == leader)
            held = np.unique(units.of[rows]).tolist()  # several, where a bar has one variance
            fixed = [partners[unit] for unit in held]
            needs = {numbers[leader_of[j]] for unit in held for j in units.margins.get(unit, ())}
            if hierarchy:
                needs |= set(fixed) - {NO_PARTNER}
            if not penalties.rows[i][leader]:
                forced.append(number)
            partner = fixed[0] if len(held) == 1 else NO_PARTNER
            effects.append(Effect(i, rows, frozenset(needs - {number}), partner))
    return ModelSpace(effects, forced)


def _can_vary(design: Design, i: int) -> Mask:
    """Which random effects of factor i are more than its intercept over again.

    A covariate that is constant within every group has no slope there. The evidence would credit
    such a slope with a part of the intercept's variance.
    """
    term, weights = design.problem.terms[i], design.problem.weights
    if not design.random[i].effects.is_intercept.any():
        return np.ones(term.Z.shape[1], dtype=bool)
    used = weights > 0
    Z, codes = term.Z[used], term.groups.codes[used]
    _, first, group = np.unique(codes, return_index=True, return_inverse=True)
    return np.asarray((np.abs(Z - Z[first[group]]) > _ROUNDING).any(axis=0))


def prior_of(design: Design, space: ModelSpace, control: PriorControl) -> Prior:
    candidates = np.count_nonzero(space.is_candidate & space.is_fixed)
    if control.expected_terms is not None and control.expected_terms >= candidates:
        raise InputError(
            f"expected_terms is {control.expected_terms:g}, and must be below the number of "
            f"candidate fixed terms, {candidates}."
        )
    problem = design.problem
    return Prior(problem.likelihood.effect_scale, problem.information_count, **vars(control))


def evidence_of(design: Design, space: ModelSpace, winner: Winner, seed: int) -> Evidence:
    """The winner's record, unit by unit."""
    random = [np.full(len(own.effects.units.names), np.nan) for own in design.random]
    for effect, value in zip(space.effects, winner.bayes_factors, strict=True):
        if effect.factor != FIXED:
            units = design.random[effect.factor].effects.units
            random[effect.factor][units.of[effect.columns]] = value

    def name(i: int) -> str:
        effect = space.effects[i]
        if effect.factor == FIXED:
            return design.fixed.units.names[i]
        own = design.random[effect.factor]
        return f"({own.effects.units.names[own.effects.units.of[effect.columns[0]]]} | {own.name})"

    def move(before: Members, after: Members) -> str:
        changes = (("−", before - after), ("+", after - before))
        return " ".join(sign + name(i) for sign, effects in changes for i in sorted(effects))

    moves = ["start", *map(move, winner.trail, winner.trail[1:])]
    fixed = winner.bayes_factors[: len(design.fixed.units.names)]
    return Evidence(fixed, random, moves, winner.scores, seed)
