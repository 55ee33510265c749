"""What a search needs from an engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pglmm._model.penalties import Penalty
from pglmm._types import Array


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted model."""

    theta: Array
    log_lik: float
    converged: bool
    iterations: int


class Engine(Protocol):
    def fit(
        self, penalty: Penalty, start: Array, free: Array, give_up: Callable[[Any], bool] | None
    ) -> Model:
        """Fit from `start`, moving only the parameters marked `free`."""
