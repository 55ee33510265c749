"""What an engine found, on the standardised scale, in a form that can be saved."""

from dataclasses import dataclass, field
from typing import TypedDict

import numpy as np

from pglmm._mcecm.engine import Draws
from pglmm._model.criteria import Size
from pglmm._model.path import Path
from pglmm._model.problem import Problem
from pglmm._options import AdaptControl, OptimControl, restored
from pglmm._solvers.modes import Mode
from pglmm._types import Array, Mask


class Settings(TypedDict, total=False):
    """What `refit` needs, as plain values."""

    optim: dict[str, object]
    adapt: dict[str, object]
    seed: int


@dataclass(frozen=True, eq=False)
class Estimate:
    theta: Array
    modes: list[Array]  # each term's Gamma alpha at the conditional mode, (groups, q)
    log_lik: float
    converged: bool
    estimated: Mask  # which of theta was free and unpenalised
    size: Size
    engine: str  # "mcecm" or "laplace"
    method: str  # the engine in words
    path: Path
    penalty: str | None = None  # in words; it chose the model, or it also shrank the estimates
    is_shrunk: bool = False
    is_restricted: bool = False  # by REML
    draws: Draws | None = None
    warnings: tuple[str, ...] = ()
    settings: Settings = field(default_factory=Settings)

    @property
    def lacks_draws(self) -> bool:
        return self.engine == "mcecm" and self.draws is None

    def controls(self) -> tuple[OptimControl, AdaptControl]:
        """The options that the engine ran with."""
        optim, adapt = self.settings["optim"], self.settings["adapt"]
        return restored(OptimControl, optim), restored(AdaptControl, adapt)


def group_effects(problem: Problem, theta: Array, mode: Mode) -> list[Array]:
    """Each term's Gamma alpha at the mode."""
    effects = [np.zeros((term.groups.count, term.Z.shape[1])) for term in problem.terms]
    for part in mode.loadings.parts:
        covariance, where = problem.terms[part.term].covariance, problem.slices[part.term]
        effects[part.term] = part.of(mode.u) @ covariance.matrix(theta[where], part.columns).T
    return effects
