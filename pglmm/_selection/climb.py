"""The search for the most probable model, by adding, dropping and swapping effects."""

from collections.abc import Iterable, Iterator

import numpy as np

from pglmm._laplace.evidence import Posterior, posterior_of
from pglmm._model.priors import Prior
from pglmm._model.problem import Problem
from pglmm._model.terms import NO_PARTNER, Members, ModelSpace
from pglmm._selection.forecasts import Forecaster
from pglmm._types import Array

# A move is fitted unless its forecast falls this far short, in log probability.
_FORECAST_ERROR = 3.0
_BEST_OF_A_KIND = 3  # additions that are considered at one model
_FITTED_NEAR_MISSES = 10

Move = tuple[float, Members]  # a forecast of the log posterior, and the model


class Climber:
    """Scores models by their log posterior probability, up to a constant, and remembers them."""

    def __init__(self, problem: Problem, space: ModelSpace, prior: Prior) -> None:
        self.problem, self.space, self.prior = problem, space, prior
        self.forecaster = Forecaster(problem, space, prior)
        self._log_evidence: dict[Members, float] = {}
        self._left: set[Members] = set()  # the models that a climb has passed through
        self._last: Posterior | None = None

    def fit(self, members: Members, near: Posterior | None = None) -> Posterior | None:
        model = posterior_of(self.problem, self.space, self.prior, members, near or self._last)
        self._log_evidence.setdefault(members, -np.inf if model is None else model.log_evidence)
        self._last = model or self._last
        return model

    def log_evidence(self, members: Members, near: Posterior | None = None) -> float:
        if members not in self._log_evidence:
            self.fit(members, near)
        return self._log_evidence[members]

    def score(self, members: Members, near: Posterior | None = None) -> float:
        return self.log_evidence(members, near) + self.prior.log_probability(self.space, members)

    def best(self, starts: Iterable[Members]) -> list[Members]:
        """The models of the climb that ends highest, from its start to its end."""
        climbs = [self._climb(start) for start in starts]
        return max(climbs, key=lambda climb: self.score(climb[-1]))

    def _climb(self, start: Members) -> list[Members]:
        trail, model = [start], self.fit(start)
        while model is not None and model.members not in self._left:
            self._left.add(model.members)
            model = next(self._better(model), None)
            trail += [] if model is None else [model.members]
        return trail

    def _better(self, model: Posterior) -> Iterator[Posterior]:
        """Neighbours that score higher, with those that are cheapest to find first."""
        bar, removals = self.score(model.members), self._removals(model)
        yield from self._above(bar, removals, model)
        yield from self._above(bar, self._additions(model), model)
        for _, members in removals:
            if (smaller := self.fit(members, model)) is not None:
                yield from self._above(bar, [(bar, members)], model)
                yield from self._above(bar, self._additions(smaller), smaller)

    def _above(self, bar: float, moves: list[Move], near: Posterior) -> Iterator[Posterior]:
        for forecast, members in moves:
            if forecast > bar - _FORECAST_ERROR and self.score(members, near) > bar:
                is_at_hand = self._last is not None and self._last.members == members
                if model := self._last if is_at_hand else self.fit(members, near):
                    yield model

    def _removals(self, model: Posterior) -> list[Move]:
        space, members = self.space, model.members
        losses, optional = self.forecaster.losses(model), sorted(members - space.always)
        drops = [frozenset([i]) for i in optional]
        drops += [
            frozenset([i, int(space.partner[i])]) for i in optional if space.partner[i] in optional
        ]
        smaller = dict.fromkeys(space.without(members, dropped) for dropped in drops)
        return self._ranked(model, {m: -sum(losses[i] for i in members - m) for m in smaller})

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
        added = [[i] for kind in kinds for i in _highest(alone, absent & kind, _BEST_OF_A_KIND)]
        pairs = _highest(gains.with_partner + needed, absent & pairable, _BEST_OF_A_KIND)
        added += [[i, int(space.partner[i])] for i in pairs]
        larger = dict.fromkeys(members | space.with_needs(effects) for effects in added)
        return self._ranked(model, {each: gain(each) for each in larger})

    def _ranked(self, model: Posterior, changes: dict[Members, float]) -> list[Move]:
        moves = [
            (model.log_evidence + change + self.prior.log_probability(self.space, members), members)
            for members, change in changes.items()
        ]
        return sorted(moves, key=lambda move: -move[0])

    def bayes_factors(self, model: Posterior) -> Array:
        """For each candidate, the log evidence with it less that without, given the rest.

        The members and the nearest misses are fitted, and the others are forecast.
        """
        space, members = self.space, model.members
        factors = np.where(space.is_candidate, self.forecaster.gains(model).alone, np.nan)
        here = self.log_evidence(members)
        for i in _highest(factors, ~space.mask(members), _FITTED_NEAR_MISSES):
            factors[i] = self.log_evidence(members | {i}, model) - here
        for i in sorted(members - space.always):
            factors[i] = here - self.log_evidence(members - {i}, model)
        return factors


def _highest(values: Array, allowed: Array, count: int) -> list[int]:
    among = np.flatnonzero(allowed)
    return among[np.argsort(-values[among], kind="stable")[:count]].tolist()
