"""The search for the most probable model, by adding, dropping and swapping effects."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from pglmm._laplace.evidence import Layout, Posterior, posterior_of, reduced
from pglmm._model.priors import Prior
from pglmm._model.problem import Problem
from pglmm._model.terms import NO_PARTNER, Members, ModelSpace
from pglmm._selection.forecasts import Forecaster, Removals
from pglmm._types import Array, Mask

# A move is fitted unless its forecast falls this far short, in log probability.
_FORECAST_ERROR = 3.0
_BEST_OF_A_KIND = 3  # additions that are considered at one model
_FITTED_NEAR_MISSES = 5

Move = tuple[float, Members]  # a forecast of the log posterior, and the model
Better = Callable[[Posterior], Iterator[Posterior]]  # a model's neighbours that score higher


class Climber:
    """Scores models by their log posterior probability, up to a constant, and remembers them."""

    def __init__(self, problem: Problem, space: ModelSpace, prior: Prior) -> None:
        self.problem, self.space, self.prior = problem, space, prior
        self.forecaster = Forecaster(problem, space, prior)
        self._log_prior = cache(partial(prior.log_probability, space))
        self._log_evidence: dict[Members, float] = {}
        self._ceilings: dict[Members, float] = {}  # on that of models that were given up
        self._unsettled: set[Members] = set()
        self._last: Posterior | None = None
        self._highest: Posterior | None = None  # the one that is asked for again and again

    def fit(self, members: Members, near: Posterior | None = None) -> Posterior | None:
        if self._highest is not None and self._highest.members == members:
            return self._highest
        highest = -np.inf
        if self._highest is not None:  # the evidence at which this model would tie with it
            highest = self.score(self._highest.members)
            highest -= self._log_prior(members)
        near = near or self._last
        model = posterior_of(self.problem, self.space, self.prior, members, near, highest=highest)
        if model is None:
            self._log_evidence.setdefault(members, -np.inf)
        return model and self._remembered(model)

    def _if_better(self, members: Members, model: Posterior) -> Posterior | None:
        rival = self.score(model.members) - self._log_prior(members)
        if self._log_evidence.get(members, self._ceilings.get(members, np.inf)) <= rival:
            return None
        found = posterior_of(self.problem, self.space, self.prior, members, model, rival)
        if found is None:
            self._ceilings[members] = rival
            return None
        self._remembered(found)
        return found if self._log_evidence[members] > rival else None

    def _remembered(self, model: Posterior) -> Posterior:
        if not model.converged and model.members not in self._log_evidence:
            self._unsettled.add(model.members)
        self._log_evidence.setdefault(model.members, model.log_evidence)
        if self._highest is None or self.score(model.members) > self.score(self._highest.members):
            self._highest = model
        self._last = model
        return model

    def log_evidence(self, members: Members, near: Posterior | None = None) -> float:
        if members not in self._log_evidence:
            self.fit(members, near)
        return self._log_evidence[members]

    def score(self, members: Members) -> float:
        return self.log_evidence(members) + self._log_prior(members)

    def best(self, starts: Iterable[Members]) -> list[Members]:
        """The models of the climb that ends highest, from its start to its end.

        Swaps are many, so only that climb goes on with them.
        """
        passed: set[Members] = set()
        climbs = [self._climb(start, self._steps, passed) for start in starts]
        trail = max(climbs, key=lambda climb: self.score(climb[-1]))
        return trail[:-1] + self._climb(trail[-1], self._steps_and_swaps, set())

    def _climb(self, start: Members, better: Better, passed: set[Members]) -> list[Members]:
        """It stops at a model that has been `passed`, since the way on from there is known."""
        trail, model = [start], self.fit(start)
        while model is not None and model.members not in passed:
            passed.add(model.members)
            model = next(better(model), None)
            trail += [] if model is None else [model.members]
        return trail

    def _steps(self, model: Posterior) -> Iterator[Posterior]:
        return self._above(model, self._removals(model) + self._additions(model))

    def _steps_and_swaps(self, model: Posterior) -> Iterator[Posterior]:
        yield from self._steps(model)
        layouts = (Layout(self.problem, self.space, self.prior, m) for m in self._smaller(model))
        swaps = [move for own in layouts for move in self._additions(reduced(model, own))]
        yield from self._above(model, swaps)

    def _above(self, model: Posterior, moves: list[Move]) -> Iterator[Posterior]:
        bar = self.score(model.members)
        for forecast, members in sorted(moves, key=lambda move: -move[0]):
            if forecast > bar - _FORECAST_ERROR and (better := self._if_better(members, model)):
                yield better

    def _smaller(self, model: Posterior) -> Iterable[Members]:
        """Without each effect, and without each slope and its fixed effect."""
        space, optional = self.space, sorted(model.members - self.space.always)
        drops = [[i] for i in optional]
        drops += [[i, int(space.partner[i])] for i in optional if space.partner[i] in optional]
        return dict.fromkeys(space.without(model.members, frozenset(each)) for each in drops)

    def _removals(self, model: Posterior) -> list[Move]:
        change = Removals(model).change
        return self._moves(model, {m: change(model.members - m) for m in self._smaller(model)})

    def _additions(self, model: Posterior) -> list[Move]:
        space, members = self.space, model.members
        gains, inside = self.forecaster.gains(model), space.mask(members)
        beside = space.has_partner(inside)
        pairable = ~beside & (space.partner != NO_PARTNER)
        together = np.where(pairable, gains.with_partner - gains.alone[space.partner], gains.alone)

        def gain(larger: Members) -> float:
            return sum(
                together[i] if space.partner[i] in larger else gains.alone[i]
                for i in larger - members
            )

        needed = np.zeros(len(inside))
        for i in space.dependent:
            needed[i] = sum(gains.alone[j] for j in space.effects[i].needs - members)
        absent, alone = ~inside, gains.alone + needed
        kinds = (space.is_fixed, ~space.is_fixed & beside, ~space.is_fixed & ~beside)
        added = [[i] for kind in kinds for i in _largest(alone, absent & kind, _BEST_OF_A_KIND)]
        pairs = _largest(gains.with_partner + needed, absent & pairable, _BEST_OF_A_KIND)
        added += [[i, int(space.partner[i])] for i in pairs]
        larger = dict.fromkeys(members | space.with_needs(effects) for effects in added)
        return self._moves(model, {each: gain(each) for each in larger})

    def _moves(self, model: Posterior, changes: dict[Members, float]) -> list[Move]:
        return [
            (model.log_evidence + change + self._log_prior(members), members)
            for members, change in changes.items()
        ]

    def is_settled(self, model: Posterior) -> bool:
        """Whether its evidence converged, and that of each model which its Bayes factors use."""
        return model.converged and all(len(each ^ model.members) > 1 for each in self._unsettled)

    def bayes_factors(self, model: Posterior) -> Array:
        """For each candidate, the log evidence with it less that without, given the rest.

        The members and the nearest misses are fitted, and the others are forecast.
        """
        space, members = self.space, model.members
        factors = np.where(space.is_candidate, self.forecaster.gains(model).alone, np.nan)
        here = self.log_evidence(members)
        for i in _largest(factors, ~space.mask(members), _FITTED_NEAR_MISSES):
            factors[i] = self.log_evidence(members | {i}, model) - here
        for i in sorted(members - space.always):
            factors[i] = here - self.log_evidence(members - {i}, model)
        return factors


def _largest(values: Array, allowed: Mask, count: int) -> list[int]:
    among = np.flatnonzero(allowed)
    return among[np.argsort(-values[among], kind="stable")[:count]].tolist()
