"""The models that a search has fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pglmm._model.criteria import Size, criteria, search_price
from pglmm._model.engine import Model
from pglmm._model.problem import Problem
from pglmm._types import Array

EVIDENCE_STAGE = 3


@dataclass(frozen=True, eq=False)
class Step:
    """One model on a path."""

    stage: int
    lambda0: float
    lambda1: float
    model: Model
    size: Size
    q_deviance: float | None = None
    log_posterior: float | None = None

    def criterion(self, problem: Problem, name: str) -> float:
        """The value that a search compares. It counts a binomial's trials, and not its rows."""
        values = criteria(
            problem, self.model.log_lik, self.size, problem.sample_size, self.q_deviance
        )
        if name == "EBIC":
            values[name] = values["BIC"] + search_price(problem, self.size)
        if self.log_posterior is not None:
            values["evidence"] = -2 * self.log_posterior
        return values[name] if np.isfinite(values[name]) else np.inf


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the last stage found. A log Bayes factor is NaN where a unit is no candidate."""

    fixed: Array  # for each fixed unit
    random: list[Array]  # for each grouping factor, for each unit
    moves: list[str]  # the climb that ended in the chosen model, from its start
    log_posteriors: list[float]  # after each move
    seed: int  # for BICq's draws, which are made when asked for


@dataclass(eq=False)
class Path:
    """The steps in the order of fitting, and the outcome."""

    criterion: str | None = None
    steps: list[Step] = field(default_factory=list)
    chosen: int = 0
    screened: list[list[bool]] | None = None  # each term's rows that passed pre-screening
    notes: list[str] = field(default_factory=list)
    evidence: Evidence | None = None

    @property
    def best(self) -> Step:
        return self.steps[self.chosen]

    def lowest(self, problem: Problem, among: Sequence[int], criterion: str | None = None) -> int:
        """The first of these steps at which the criterion is lowest."""
        name = criterion or str(self.criterion)
        return min(among, key=lambda i: self.steps[i].criterion(problem, name))
