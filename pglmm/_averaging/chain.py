"""Markov chains on the exact posterior of the model, its variances and all its effects.

The likelihood is a Gaussian working model's times a remainder. The working model proposes: it walks
among models with the effects integrated out, and carries the effects along in the coordinates in
which they are standard normal. The remainder then accepts or rejects, so the working model decides
only how fast the chains mix. A Gaussian response has no remainder.

The chains step together, which shares the interpreter's time among them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pglmm._averaging.moves import UNIFORMS, Block, Terms, Tuning
from pglmm._averaging.places import (
    Places,
    Stage,
    add_remainders,
    find_coordinates,
    flip_slopes,
    locate,
    refreshed,
    walk_each,
)
from pglmm._averaging.working import Grams
from pglmm._model.matrices import dense
from pglmm._model.problem import Problem
from pglmm._solvers.sites import Sites
from pglmm._threads import in_pieces
from pglmm._types import Array, Indices, Mask

_WALK_ACCEPTANCE, _STRIDE_ACCEPTANCE, _REFRESH_ACCEPTANCE = 0.5, 0.35, 0.4
_LEAST_WALK, _MOST_WALKS = 4, 4


@dataclass(eq=False)
class State:
    """Of all the chains, which come first in every array."""

    inside: Mask
    log_variances: Array
    scale: Indices
    beta: Array
    effects: list[Array]  # each factor's (C, K, q)
    extras: Array  # the likelihood's own parameters, as in theta
    parts: Array  # (factors, C, N): each one's share of the linear predictor
    f: Array  # the linear predictor less the offset


class Mover:
    """Updates the model, the fixed effects and one factor's effects, given the other factors'."""

    def __init__(
        self,
        problem: Problem,
        terms: Terms,
        block: Block,
        factor: int,
        state: State,
        rng: np.random.Generator,
    ) -> None:
        self.problem, self.terms, self.block, self.factor, self.rng = (
            problem,
            terms,
            block,
            factor,
            rng,
        )
        term, self.chains = problem.terms[factor], len(state.f)
        self.X, self.Z = np.ascontiguousarray(dense(problem.X)), np.ascontiguousarray(term.Z)
        self.groups, count = term.groups, term.groups.count
        effects = state.effects[factor]
        self.here = Places(
            state.inside, state.log_variances, state.scale, 0 * state.beta, 0 * effects,
            np.zeros(self.chains), state.beta, effects, 0 * state.f,
        )  # fmt: skip
        self.there = Places._make(each.copy() for each in self.here)
        self._is_exact, self._others = problem.likelihood.is_normal, 0 * state.f
        self._longest = 12 + len(block.movable) // 8  # so that settling offers each several times
        # The logs of the sizes of the moves, which warm-up tunes at this rate.
        self.rate, self._length, self._stride = 0.0, np.log(self._longest), 0.0
        self._fixed_step, self._group_steps = 0.0, np.zeros(count)
        self.is_settling = False  # then a better model is taken, however poor the sites are

    def use(self, sites: Sites, tuning: Tuning) -> None:
        """The sites have a row for each chain."""
        self.sites, self.tuning, self._is_stale = sites, tuning, True
        X, Z, cross = self.X, self.Z, self.groups.cross
        each = [(X.T @ (X * w[:, None]), cross(Z, Z, w), cross(Z, X, w)) for w in sites.weights]
        xx, zz, zx = map(np.array, zip(*each, strict=True))
        zz, zx = (np.ascontiguousarray(np.moveaxis(own, 1, 3)) for own in (zz, zx))
        grams = Grams(xx, zz, zx, *self._responses(sites.weighted_z), np.ones((self.chains, 1)))
        self.stage = Stage(grams, self.terms, self.block)

    def _responses(self, weighted_z: Array) -> tuple[Array, Array]:
        by_group = self.groups.cross(weighted_z.T, self.Z).transpose(1, 2, 0)
        return weighted_z @ self.X, np.ascontiguousarray(by_group)

    def update(self, state: State) -> None:
        """It changes the state's arrays in place."""
        if self._is_stale:
            self._catch_up(state)
        self._is_stale = len(state.parts) > 1 or state.extras.size > 0
        self._refresh_absent()
        length = round(np.exp(self._length))
        for _ in range(min(round(self._longest / length), _MOST_WALKS)):
            self._walk(length)
        if not self._is_exact:
            self._change_variances()
            self._flip_slope()
            self._refresh_fixed()
        self._refresh_groups()
        state.f = self.here.f + self._others
        if len(state.parts) > 1:
            state.parts[self.factor] = self.here.f - state.beta @ self.X.T

    def _catch_up(self, state: State) -> None:
        """With what other updates have done to the state."""
        grams = self.stage.grams
        self._likelihoods = list(map(self.problem.likelihood_at, state.extras))
        if self._is_exact:
            grams.weight[:, 0] = [1 / each.dispersion for each in self._likelihoods]
        if len(state.parts) > 1:
            self._others = state.parts.sum(axis=0) - state.parts[self.factor]
            grams.xy[:], grams.zy[:] = self._responses(self.sites.score(self._others))
        find_coordinates(self.stage, self.here)
        self._remainder = self._located(self.here)

    def _for_chains(self, cost: int, loop: Callable[..., None], *arguments: object) -> None:
        def of_piece(chains: slice) -> None:
            loop(self.stage, *arguments, chains.start, min(chains.stop, self.chains))

        in_pieces(of_piece, self.chains, cost)

    def _located(self, places: Places) -> Array:
        """Fill in what follows from the coordinates, and return (C, K) the log remainders."""
        problem, sites = self.problem, self.sites
        self._for_chains(8 * len(problem.y), locate, self.X, self.Z, self.groups.codes, places)
        remainders = np.zeros((self.chains, self.groups.count))
        if self._is_exact:
            return remainders
        f = places.f + self._others
        eta = f + problem.offset
        if len(problem.likelihood.start):
            pairs = zip(self._likelihoods, eta, strict=True)
            rows = np.array([likelihood.loss(problem.y, own) for likelihood, own in pairs])
        else:
            rows = problem.likelihood.loss(problem.y, eta)
        add_remainders(
            f, rows, sites.weights, sites.weighted_z, problem.weights, self.groups.codes, remainders
        )
        return remainders

    def _proposal(self) -> Places:
        for mine, theirs in zip(self.there[:6], self.here, strict=False):
            mine[:] = theirs
        return self.there

    def _decide(self, log_ratio: Array | float, is_exact_step: bool = True) -> float:
        """Accept or reject the proposal in each chain, and return the mean chance."""
        remainder = self._located(self.there)
        rise = self.there.log_posterior - self.here.log_posterior
        log_ratio = log_ratio + (remainder - self._remainder).sum(axis=1)
        log_ratio += rise if is_exact_step else np.maximum(rise, 0) * self.is_settling
        chances = _chances(log_ratio)
        for c in (self.rng.random(self.chains) < chances).nonzero()[0].tolist():
            self._remainder[c] = remainder[c]
            for mine, theirs in zip(self.here, self.there, strict=True):
                mine[c] = theirs[c]
        return float(chances.sum() / self.chains)

    def present(self) -> tuple[Mask, Mask]:
        """(C, p) and (C, q): the columns that are in."""
        inside, owner = self.here.inside, self.block.z_owner
        return inside.take(self.terms.x_owner, axis=1), inside.take(owner, axis=1) & (owner >= 0)

    def _refresh_absent(self) -> None:
        self._xs, self._zs = xs, zs = self.present()
        w, u = self.here.w, self.here.u
        np.copyto(w, self.rng.standard_normal(w.shape), where=~xs)
        np.copyto(u, self.rng.standard_normal(u.shape), where=~zs[:, None])

    def _walk(self, length: int) -> None:
        there, shape = self._proposal(), (self.chains, length)
        draws = self.rng.random((*shape, UNIFORMS)), self.rng.standard_normal(shape)
        k, r = (int(np.count_nonzero(each)) // self.chains + 2 for each in (self._xs, self._zs))
        self._for_chains(
            length * self.groups.count * r * (r + k) ** 2, walk_each, self.tuning, there, *draws
        )
        chance = self._decide(0.0, is_exact_step=False)
        if self.rate and not self.is_settling:
            longer = self._length + self.rate * (chance - _WALK_ACCEPTANCE)
            self._length = min(max(longer, np.log(_LEAST_WALK)), np.log(self._longest))

    def _change_variances(self) -> None:
        """A step on the exact ratio, since the working model understates the variances' tails."""
        there, own = self._proposal(), self.block.random
        sizes = np.exp(self._stride) / np.maximum(there.inside[:, own].sum(axis=1), 1) ** 0.5
        noise = self.rng.standard_normal((self.chains, len(own)))
        there.log_variances[:, own] += sizes[:, None] * self.tuning.stride[own] * noise
        self._stride += self.rate * (self._decide(0.0) - _STRIDE_ACCEPTANCE)

    def _flip_slope(self) -> None:
        """The same for a slope beside its fixed effect, which small groups' sites can misjudge."""
        if (self.block.slope >= 0).any():
            draws = np.array([self.rng.random(self.chains), self.rng.standard_normal(self.chains)])
            ratios = np.empty(self.chains)
            flip_slopes(self.stage, self.tuning, self.here.inside, self._proposal(), draws, ratios)
            self._decide(ratios)

    def _refresh_fixed(self) -> None:
        w, step = self._proposal().w[:, None], np.exp([self._fixed_step])
        ratio = refreshed(w, self.present()[0], step, self.rng)[:, 0]
        wider = self._fixed_step + self.rate * (self._decide(ratio) - _REFRESH_ACCEPTANCE)
        self._fixed_step = min(wider, 0.0)

    def _refresh_groups(self) -> None:
        """Given the rest the groups are independent, so each accepts on its own."""
        here, rng = self.here, self.rng
        if self._is_exact:
            here.w[:], here.u[:] = (
                rng.standard_normal(here.w.shape),
                rng.standard_normal(here.u.shape),
            )
            self._located(here)
            return
        there = self._proposal()
        ratio = refreshed(there.u, self.present()[1], np.exp(self._group_steps), rng)
        remainder = self._located(there)
        chances = _chances(ratio + remainder - self._remainder)
        if self.rate:
            wider = self._group_steps + self.rate * (chances.mean(axis=0) - _REFRESH_ACCEPTANCE)
            self._group_steps = np.minimum(wider, 0.0)
        taken = rng.random(chances.shape) < chances
        np.copyto(here.u, there.u, where=taken[:, :, None])
        np.copyto(here.effects, there.effects, where=taken[:, :, None])
        np.copyto(here.f, there.f, where=taken.take(self.groups.codes, axis=1))
        np.copyto(self._remainder, remainder, where=taken)


def _chances(log_ratio: Array) -> Array:
    """Zero where the numbers have overflowed."""
    return np.fmax(np.exp(np.minimum(log_ratio, 0.0)), 0.0)
