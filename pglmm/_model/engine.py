"""What a search needs from an engine."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

from pglmm._model.penalties import Penalty
from pglmm._types import Array, Mask

P_co = TypeVar("P_co", covariant=True)  # the kind of point that an engine shows to `give_up`


@dataclass(frozen=True, eq=False)
class Model:
    """One fitted model."""

    theta: Array
    log_lik: float
    converged: bool
    iterations: int


class Engine(Protocol[P_co]):
    def fit(
        self, penalty: Penalty, start: Array, free: Mask, give_up: Callable[[P_co], bool] | None
    ) -> Model:
        """Fit from `start`, moving only the parameters marked `free`."""
