"""Metropolis steps among models and variances, on the working model's evidence.

Each step is reversible, so any number of them is too. Removals are tried as often as additions,
however few of the candidates are in.
"""

import math
from typing import NamedTuple

import numpy as np

from pglmm._averaging.working import Grams, frame_of
from pglmm._compiled import compiled
from pglmm._model.matrices import dense
from pglmm._model.priors import FIXED_SCALES, Prior, log_prior_of_counts, log_variance_kernel
from pglmm._model.problem import Problem
from pglmm._model.terms import FIXED, NO_PARTNER, ModelSpace
from pglmm._types import Array, Indices, Mask

# The shares of the steps that add, remove, swap, and move a variance. The rest change the scale.
_ADDS, _REMOVALS, _SWAPS, _VARIANCES = np.cumsum([0.3, 0.3, 0.2, 0.16]).tolist()
_NEIGHBOURS = 4  # the most correlated terms, which have half of the swaps
UNIFORMS = 5  # that one step takes


class Terms(NamedTuple):
    """The model space and its priors as arrays. Unless said, they have an entry for each effect."""

    is_fixed: Mask
    is_candidate: Mask
    partner: Indices
    slopes_of: Indices  # how many candidate slopes have this partner
    needs: Indices  # (effects, most) padded with -1
    needed_by: Indices
    by_count: Array  # the log prior of a model with each number of fixed terms
    variance_scale: Array
    variance_rise: Array
    variance_constant: Array  # what makes its prior's kernel a density
    x_owner: Indices  # (p,)
    x_sd: Array  # (p,) at the largest scale

    @classmethod
    def of(cls, problem: Problem, space: ModelSpace, prior: Prior) -> "Terms":
        count, fixed = len(space.effects), np.flatnonzero(space.is_fixed).tolist()
        columns, sizes = space.columns(fixed)
        owner, sd = space.owners(FIXED, problem.p), np.zeros(problem.p)
        sd[columns] = prior.of_fixed(space, fixed).repeat(sizes)
        needs = [sorted(space.with_needs([i]) - {i} - space.always) for i in range(count)]
        needed_by: list[list[int]] = [[] for _ in needs]
        for i in space.dependent:
            for j in needs[i]:
                needed_by[j].append(i)
        on_variances = prior.of_variances(space.is_candidate)
        return cls(
            space.is_fixed, space.is_candidate, space.partner,
            np.array([space.slopes_of[i] for i in range(count)]),
            _padded(needs), _padded(needed_by), prior.by_count(space.n_fixed),
            on_variances.scale, on_variances.rise, on_variances.log_constant, owner, sd,
        )  # fmt: skip


class Block(NamedTuple):
    """What can change beside one grouping factor's effects."""

    movable: Indices  # the candidates that are fixed, or are this factor's
    random: Indices  # all of this factor's effects
    neighbours: Indices  # (effects, _NEIGHBOURS) of the same kind, padded with -1
    slope: Indices  # each fixed effect's candidate slope here, or -1
    z_owner: Indices  # (q,) -1 for a column that is never in
    z_share: Array  # (q,) of its effect's variance

    @classmethod
    def of(cls, problem: Problem, space: ModelSpace, factor: int) -> "Block":
        Z, count = problem.terms[factor].Z, len(space.effects)
        random = np.flatnonzero(space.factor == factor)
        columns, sizes = space.columns(random.tolist())
        owner, share = space.owners(factor, Z.shape[1]), np.zeros(Z.shape[1])
        share[columns] = 1 / sizes.repeat(sizes)
        neighbours, slope = np.full((count, _NEIGHBOURS), -1), np.full(count, -1)
        kinds = [np.flatnonzero(space.is_candidate & (space.factor == i)) for i in (FIXED, factor)]
        for own, matrix in zip(kinds, (problem.X, Z), strict=True):
            values = dense(matrix[:, [space.effects[i].columns[0] for i in own]])
            values = values / (np.linalg.norm(values, axis=0) + 1e-300)
            likeness = np.abs(values.T @ values) - 2 * np.eye(len(own))
            nearest = np.argsort(-likeness, axis=1)[:, : min(_NEIGHBOURS, max(len(own) - 1, 0))]
            neighbours[own, : nearest.shape[1]] = own[nearest]
        beside = kinds[1][space.partner[kinds[1]] != NO_PARTNER]
        slope[space.partner[beside]] = beside
        return cls(np.concatenate(kinds), random, neighbours, slope, owner, share)


class Model(NamedTuple):
    inside: Mask
    log_variances: Array  # for each effect; they mean something only for the random ones inside
    scale: int  # among FIXED_SCALES


class Tuning(NamedTuple):
    """How steps are proposed. Warm-up learns it."""

    chances: Array  # of offering each effect; zero but for a block's `movable`
    cumulative: Array  # of those
    centre: Array  # of the log variance with which a slope enters
    spread: Array
    stride: Array  # of a step in a log variance


def _padded(lists: list[list[int]]) -> Indices:
    table = np.full((len(lists), max(map(len, lists), default=0)), -1)
    for row, own in zip(table, lists, strict=True):
        row[: len(own)] = own
    return table


@compiled
def scales_of(terms: Terms, block: Block, model: Model) -> tuple[Array, Array]:
    """Each column's prior standard deviation, in X and in this factor's Z."""
    x_sd, z_sd = np.zeros(len(terms.x_owner)), np.zeros(len(block.z_owner))
    shares_scale = terms.is_candidate.copy()
    for i, j in enumerate(terms.partner):
        if model.inside[i] and j != NO_PARTNER:
            shares_scale[j] = False
    for j, i in enumerate(terms.x_owner):
        if model.inside[i]:
            x_sd[j] = terms.x_sd[j] * (FIXED_SCALES[model.scale] if shares_scale[i] else 1.0)
    for j, i in enumerate(block.z_owner):
        if i >= 0 and model.inside[i]:
            z_sd[j] = math.sqrt(math.exp(model.log_variances[i]) * block.z_share[j])
    return x_sd, z_sd


@compiled
def log_prior(terms: Terms, model: Model) -> float:
    """Of the model and its log variances."""
    fixed = slopes = beside = could_be = among = 0
    total = 0.0
    for i in range(len(model.inside)):
        among += terms.is_candidate[i] and not terms.is_fixed[i]
        if not model.inside[i]:
            continue
        if terms.is_fixed[i]:
            fixed, could_be = fixed + terms.is_candidate[i], could_be + terms.slopes_of[i]
            continue
        variance, scale = math.exp(model.log_variances[i]), terms.variance_scale[i]
        total += log_variance_kernel(variance, scale, terms.variance_rise[i])
        total += terms.variance_constant[i]
        if terms.is_candidate[i]:
            slopes += 1
            beside += terms.partner[i] != NO_PARTNER and model.inside[terms.partner[i]]
    return total + terms.by_count[fixed] + log_prior_of_counts(slopes, among, beside, could_be)


@compiled
def is_allowed(terms: Terms, inside: Mask, before: Mask) -> bool:
    for i in range(len(inside)):
        if inside[i] != before[i]:
            for j in terms.needs[i] if inside[i] else terms.needed_by[i]:
                if j >= 0 and inside[j] != inside[i]:
                    return False
    return True


@compiled
def flip(terms: Terms, tuning: Tuning, model: Model, i: int, noise: float) -> float:
    """Change effect i in place, and return the log of the ratio of proposal densities."""
    model.inside[i] = enters = not model.inside[i]
    if terms.is_fixed[i]:
        return 0.0
    if enters:
        model.log_variances[i] = tuning.centre[i] + tuning.spread[i] * noise
    z = (model.log_variances[i] - tuning.centre[i]) / tuning.spread[i]
    log_density = -z * z / 2 - math.log(tuning.spread[i] * math.sqrt(2 * math.pi))
    return -log_density if enters else log_density


@compiled
def _exchange(model: Model, i: int, j: int) -> None:
    model.inside[i], model.inside[j] = model.inside[j], model.inside[i]
    variances = model.log_variances
    variances[i], variances[j] = variances[j], variances[i]


@compiled
def random_member(inside: Mask, among: Indices, uniform: float) -> tuple[int, int]:
    """One of these effects that is in, or -1; and how many are."""
    count = 0
    for i in among:
        count += inside[i]
    left = int(uniform * count)
    for i in among:
        left -= inside[i]
        if left < 0:
            return i, count
    return -1, count


@compiled
def _offered(tuning: Tuning, uniform: float) -> int:
    i = 0
    while tuning.cumulative[i] <= uniform:
        i += 1
    return i


@compiled
def _add_or_remove(
    terms: Terms, block: Block, tuning: Tuning, new: Model, draws: Array, noise: float
) -> float:
    """Half of the time an effect takes along its fixed effect, and a random set of its needs."""
    was = draws[0] >= _ADDS
    i, count = random_member(new.inside, block.movable, draws[1])
    i = i if was else _offered(tuning, draws[1])
    if i < 0 or new.inside[i] != was:
        return -np.inf
    ratio, bits = flip(terms, tuning, new, i, noise), int(draws[3] * 2.0**40) * (draws[2] < 0.5)
    changed, partner = 1, terms.partner[i]
    for n in range(-1, terms.needs.shape[1]):
        j = partner if n < 0 else terms.needs[i, n]
        is_own = j >= 0 and (n < 0 or j != partner) and terms.is_fixed[j] and terms.is_candidate[j]
        if is_own and (bits >> (n + 1) % 40) & 1:
            if new.inside[j] != was:
                return -np.inf
            new.inside[j], changed = not was, changed + 1
    choice = math.log(tuning.chances[i] * (count if was else count + changed))
    return ratio + (choice if was else -choice)


@compiled
def _chance_of_swap(block: Block, tuning: Tuning, i: int, j: int) -> float:
    chance = tuning.chances[j]
    for each in block.neighbours[i]:
        chance += (each == j) / _NEIGHBOURS
    return float(chance)


@compiled
def _swap(
    terms: Terms, block: Block, tuning: Tuning, new: Model, draws: Array, noise: float
) -> float:
    i = random_member(new.inside, block.movable, draws[1])[0]
    if i < 0:
        return -np.inf
    rank = int(2 * _NEIGHBOURS * draws[2])
    j = block.neighbours[i, rank] if rank < _NEIGHBOURS else _offered(tuning, draws[3])
    if j < 0 or new.inside[j] or terms.is_fixed[j] != terms.is_fixed[i]:
        return -np.inf
    _exchange(new, i, j)
    if noise > -1 and min(block.slope[i], block.slope[j]) >= 0:  # mostly with their slopes
        _exchange(new, block.slope[i], block.slope[j])
    return math.log(_chance_of_swap(block, tuning, j, i) / _chance_of_swap(block, tuning, i, j))


@compiled
def _proposed(
    terms: Terms, block: Block, tuning: Tuning, model: Model, draws: Array, noise: float
) -> tuple[Model, float]:
    """Another model, and the log of the ratio of proposal densities: -inf where there is none."""
    kind, which = draws[0], draws[1]
    new = Model(model.inside.copy(), model.log_variances.copy(), model.scale)
    if kind >= _VARIANCES:
        scale = (model.scale + 1 + int(which * (len(FIXED_SCALES) - 1))) % len(FIXED_SCALES)
        return Model(new.inside, new.log_variances, scale), 0.0
    if kind >= _SWAPS or len(block.movable) == 0:
        i = random_member(model.inside, block.random, which)[0]
        if i < 0:
            return new, -np.inf
        new.log_variances[i] += tuning.stride[i] * noise
        return new, 0.0
    if kind < _REMOVALS:
        ratio = _add_or_remove(terms, block, tuning, new, draws, noise)
    else:
        ratio = _swap(terms, block, tuning, new, draws, noise)
    return new, ratio if is_allowed(terms, new.inside, model.inside) else -np.inf


@compiled
def walk(
    grams: Grams, terms: Terms, block: Block, tuning: Tuning, model: Model, here: float,
    uniforms: Array, normals: Array,
) -> Model:  # fmt: skip
    """Take a step for each row of `uniforms`, from a model whose log posterior is `here`."""
    for step in range(len(normals)):
        new, ratio = _proposed(terms, block, tuning, model, uniforms[step], normals[step])
        if ratio > -np.inf:
            x_sd, z_sd = scales_of(terms, block, new)
            there = frame_of(grams, x_sd, z_sd).log_evidence + log_prior(terms, new)
            if math.log(uniforms[step, UNIFORMS - 1]) < there - here + ratio:
                model, here = new, there
    return model
