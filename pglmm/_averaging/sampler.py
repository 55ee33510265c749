"""Run the chains: their starts, their warm-up, and the draws that are kept."""

from collections.abc import Callable

import numpy as np

from pglmm._averaging.chain import Mover, State
from pglmm._averaging.learning import SiteLearner
from pglmm._averaging.moves import Block, Terms, Tuning
from pglmm._averaging.nesting import nestings
from pglmm._averaging.own import OwnParameters
from pglmm._laplace.evidence import Posterior, posterior_of
from pglmm._laplace.objective import require_finite_likelihood
from pglmm._limits import check_array
from pglmm._model.draws import EffectDraws, ModelDraws
from pglmm._model.priors import FIXED_SCALES, Prior
from pglmm._model.problem import Problem
from pglmm._model.terms import Members, ModelSpace
from pglmm._solvers.sites import Sites
from pglmm._types import Array, Mask

# Where warm-up learns the sites and the proposals anew, as shares of its length. Up to `_SETTLED`
# the chain is on its way from its start.
_WINDOWS, _SETTLED = (0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.85), 0.2
_POOLED = 0.4  # from there the chains share their sites, which then suit all the modes they found
_STARTING_TERMS = 8  # about so many fixed terms are in a random start
_UNSEEN = 4.0  # the weight that all the candidates share; one that is in half the time has 0.5
_GUESSES = 2


class Chains:
    """All the chains, from dispersed starts. `count` is called after each iteration."""

    def __init__(
        self,
        problem: Problem,
        space: ModelSpace,
        prior: Prior,
        chains: int,
        rng: np.random.Generator,
        count: Callable[[], None],
    ) -> None:
        self.problem, self.terms, self.rng, self.count = (
            problem,
            Terms.of(problem, space, prior),
            rng,
            count,
        )
        blocks = [Block.of(problem, space, i) for i in range(len(problem.terms))]
        starts = [_start(problem, space, prior, number, rng) for number in range(chains)]
        self.state = state = _state_at(starts, len(space.effects), rng)
        self.movers = [
            Mover(problem, self.terms, block, i, state, rng) for i, block in enumerate(blocks)
        ]
        self.own, self.nestings = OwnParameters(problem), nestings(problem, self.terms, blocks)
        sites = [(start.sites.weights, start.sites.weighted_z) for start in starts]
        self._tune(
            Sites(*map(np.array, zip(*sites, strict=True))),
            state.inside[:0],
            state.log_variances[:0],
        )

    def _step(self) -> None:
        for mover in self.movers:
            mover.update(self.state)
        for each in self.nestings:
            each.update(self.state, self.rng)
        self.own.update(self.state, self.rng)
        self.count()

    def warm_up(self, length: int) -> None:
        state, ends = self.state, {round(share * length) for share in _WINDOWS}
        inside, logs, learner = [], [], SiteLearner(self.problem, len(state.f))
        for i in range(1, length + 1):
            self._adapt(3 / (10 + i) ** 0.6, i <= _SETTLED * length)
            self._step()
            learner.add(state)
            inside.append(state.inside.copy())
            logs.append(state.log_variances.copy())
            if i in ends:
                self._tune(learner.sites(i > _POOLED * length), np.vstack(inside), np.vstack(logs))
                inside, logs = [], []
        self._adapt(0.0, False)

    def _adapt(self, rate: float, is_settling: bool) -> None:
        self.own.rate = rate
        for mover in self.movers:
            mover.rate, mover.is_settling = rate, is_settling

    def _tune(self, sites: Sites, inside: Mask, logs: Array) -> None:
        problem, terms = self.problem, self.terms
        if problem.likelihood.is_normal:
            weights = np.broadcast_to(problem.weights, sites.weights.shape)
            sites = Sites(weights, weights * (problem.y - problem.offset))
        # Each is drawn towards a guess from the prior, which counts as a few draws.
        counts, guess = (
            inside.sum(axis=0),
            np.log(terms.variance_rise * terms.variance_scale**2 / 4),
        )
        centre = ((inside * logs).sum(axis=0) + _GUESSES * guess) / (counts + _GUESSES)
        sd = np.sqrt(((inside * (logs - centre) ** 2).sum(axis=0) + _GUESSES) / (counts + _GUESSES))
        share = counts / max(len(inside), 1)
        for mover in self.movers:
            own, chances = mover.block.movable, np.zeros(len(share))
            chances[own] = np.sqrt(share * (1 - share))[own] + _UNSEEN / max(len(own), 1)
            total = np.cumsum(chances)
            chances, total = (each / (total[-1] or 1.0) for each in (chances, total))
            mover.use(sites, Tuning(chances, total, centre, 0.2 + 1.2 * sd, 2 * sd))

    def draws(self, length: int, thin: int) -> list[ModelDraws]:
        state, snapshots = self.state, []
        for _ in range(length):
            for _ in range(thin):
                self._step()
            variances = np.where(
                state.inside & ~self.terms.is_fixed, np.exp(state.log_variances), 0.0
            )
            effects = []
            for values, mover in zip(state.effects, self.movers, strict=True):
                chains, columns = mover.present()[1].nonzero()
                effects.append(
                    EffectDraws(chains, columns, values[chains, :, columns].astype(np.float32))
                )
            snapshots.append(
                ModelDraws(
                    len(variances), state.inside.copy(), variances, FIXED_SCALES[state.scale],
                    state.beta.copy(), state.extras.copy(), effects,
                )
            )  # fmt: skip
        return snapshots


def check_sizes(problem: Problem, space: ModelSpace, chains: int, draws: int) -> None:
    fewer = "Use fewer candidates, or glmm_pen."
    check_array(problem.p * max(problem.p, len(problem.y)), "The fixed effects' columns", fewer)
    for term in problem.terms:
        q = term.Z.shape[1]
        check_array(
            chains * term.groups.count * q * (q + problem.p), "The groups' Gram matrices", fewer
        )
    each = problem.p + sum(term.groups.count for term in problem.terms) + len(space.effects)
    check_array(chains * draws * each, "The draws", "Lower draws, and raise thin.")


def _start(
    problem: Problem, space: ModelSpace, prior: Prior, number: int, rng: np.random.Generator
) -> Posterior:
    """The first chain starts from the smallest model, and the others from random ones."""
    share = min(_STARTING_TERMS / max(space.n_fixed, 1), 0.5) * (number > 0)
    inside = space.mask(space.always) | (space.is_fixed & (rng.random(len(space.effects)) < share))
    inside |= space.has_partner(inside) & (rng.random(len(inside)) < 0.5 * (number > 0))
    members: Members = space.with_needs(np.flatnonzero(inside).tolist())
    found = posterior_of(problem, space, prior, members, None)
    require_finite_likelihood(np.inf if found is None else found.log_evidence)
    assert found is not None
    return found


def _state_at(starts: list[Posterior], count: int, rng: np.random.Generator) -> State:
    problem, chains = starts[0].layout.problem, len(starts)
    state = State(
        np.zeros((chains, count), dtype=bool),
        np.zeros((chains, count)),
        rng.integers(len(FIXED_SCALES), size=chains),
        np.zeros((chains, problem.p)),
        [np.zeros((chains, term.groups.count, term.Z.shape[1])) for term in problem.terms],
        np.array([start.extras for start in starts]),
        np.zeros((len(problem.terms), chains, len(problem.y))),
        np.array([start.normal.fitted for start in starts]),
    )
    for c, start in enumerate(starts):
        layout, normal, variances = (
            start.layout,
            start.normal,
            np.array([*start.variances.values()]),
        )
        state.inside[c, list(start.members)], state.beta[c, layout.fixed_columns] = True, start.beta
        state.log_variances[c, list(start.variances)] = np.log(variances)
        for part in normal.loadings.parts:
            sd = layout.random_sd(part.term, variances)
            state.effects[part.term][c][:, part.columns] = part.of(normal.random) * sd
            state.parts[part.term, c] = part.dot(normal.random[:, None])[:, 0]
    return state
