"""Where each chain is, and the compiled loops over the chains. Every array begins with them."""

from typing import NamedTuple

import numpy as np

from pglmm._averaging.moves import (
    Block,
    Model,
    Terms,
    Tuning,
    flip,
    is_allowed,
    log_prior,
    random_member,
    scales_of,
    walk,
)
from pglmm._averaging.working import Frame, Grams, colour, frame_of, whiten
from pglmm._compiled import compiled
from pglmm._types import Array, Indices, Mask


class Places(NamedTuple):
    """The model, the fixed effects and one factor's effects."""

    inside: Mask  # (C, effects)
    log_variances: Array
    scale: Indices  # (C,)
    # The coordinates in the model's frame. Those of columns that are out are standard normal too.
    w: Array  # (C, p)
    u: Array  # (C, K, q)
    # The rest follows from those, by `locate`.
    log_posterior: Array  # (C,) of the model and its variances, in the working model
    beta: Array
    effects: Array
    f: Array  # (C, N) X beta + Z effects


class Stage(NamedTuple):
    """All that stays while the chains move."""

    grams: Grams  # each with the chains first
    terms: Terms
    block: Block


@compiled
def _grams(stage: Stage, c: int) -> Grams:
    each = stage.grams
    return Grams(each.xx[c], each.zz[c], each.zx[c], each.xy[c], each.zy[c], each.weight[c])


@compiled
def _model(places: Places, c: int) -> Model:
    return Model(places.inside[c], places.log_variances[c], places.scale[c])


@compiled
def _frame(stage: Stage, places: Places, c: int) -> Frame:
    x_sd, z_sd = scales_of(stage.terms, stage.block, _model(places, c))
    return frame_of(_grams(stage, c), x_sd, z_sd)


@compiled
def locate(
    stage: Stage, X: Array, Z: Array, codes: Indices, places: Places, first: int, end: int
) -> None:
    for c in range(first, end):
        frame, beta, effects = _frame(stage, places, c), places.beta[c], places.effects[c]
        places.log_posterior[c] = frame.log_evidence + log_prior(stage.terms, _model(places, c))
        colour(frame, places.w[c], places.u[c], beta, effects)
        xs, zs, f = frame.xs, frame.zs, places.f[c]
        for n in range(len(codes)):
            total, g = 0.0, np.uintp(codes[n])
            for j in range(len(xs)):
                total += X[n, xs[j]] * beta[xs[j]]
            for j in range(len(zs)):
                total += Z[n, zs[j]] * effects[g, zs[j]]
            f[n] = total


@compiled
def add_remainders(
    f: Array, losses: Array, site_weights: Array, weighted_z: Array, weights: Array,
    codes: Indices, totals: Array,
) -> None:  # fmt: skip
    """Each row's log-likelihood less its site's, to its group's total."""
    for c in range(len(f)):
        for n in range(len(codes)):
            site = f[c, n] * (weighted_z[c, n] - site_weights[c, n] * f[c, n] / 2)
            totals[c, np.uintp(codes[n])] -= site + weights[n] * losses[c, n]


@compiled
def find_coordinates(stage: Stage, places: Places) -> None:
    """Set w and u from beta and the effects."""
    for c in range(len(places.w)):
        whiten(
            _frame(stage, places, c), places.beta[c], places.effects[c], places.w[c], places.u[c]
        )


@compiled
def walk_each(
    stage: Stage,
    tuning: Tuning,
    places: Places,
    uniforms: Array,
    normals: Array,
    first: int,
    end: int,
) -> None:
    for c in range(first, end):
        model = walk(
            _grams(stage, c), stage.terms, stage.block, tuning, _model(places, c),
            places.log_posterior[c], uniforms[c], normals[c],
        )  # fmt: skip
        for i in range(len(model.inside)):
            places.inside[c, i], places.log_variances[c, i] = (
                model.inside[i],
                model.log_variances[i],
            )
        places.scale[c] = model.scale


@compiled
def flip_slopes(
    stage: Stage, tuning: Tuning, before: Mask, places: Places, draws: Array, ratios: Array
) -> None:
    """In each chain one slope whose fixed effect is in. Fill the log ratios of the proposals."""
    slopes = stage.block.slope
    with_slope = np.nonzero(slopes >= 0)[0]
    for c in range(len(before)):
        i, ratios[c] = random_member(before[c], with_slope, draws[0, c])[0], -np.inf
        if i >= 0:
            ratio = flip(stage.terms, tuning, _model(places, c), slopes[i], draws[1, c])
            ratios[c] = ratio if is_allowed(stage.terms, places.inside[c], before[c]) else -np.inf


def refreshed(values: Array, present: Mask, steps: Array, rng: np.random.Generator) -> Array:
    """Move the `present` of (C, K, q) coordinates, and return (C, K) log ratios, less remainders.

    The proposal is autoregressive. It keeps a normal that is wider than the standard one, since the
    true tails are heavier.
    """
    ratios = np.zeros(values.shape[:2])
    noise = rng.standard_normal((np.count_nonzero(present), len(steps)))
    _refresh(values, present, steps, noise, ratios)
    return ratios


@compiled
def _refresh(values: Array, present: Mask, steps: Array, noise: Array, ratios: Array) -> None:
    used = 0
    for c in range(len(values)):
        count = 0
        for is_in in present[c]:
            count += is_in
        variance = 1 + 1 / max(count, 1)
        for j in range(present.shape[1]):
            if present[c, j]:
                for g, step in enumerate(steps):
                    old = values[c, g, j]
                    new = np.sqrt(1 - step**2) * old + step * np.sqrt(variance) * noise[used, g]
                    ratios[c, g] += (old**2 - new**2) * (1 - 1 / variance) / 2
                    values[c, g, j] = new
                used += 1
