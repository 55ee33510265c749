"""What a call of a fitting function asks for. All is checked that can be without the data."""

from dataclasses import dataclass, field
from typing import ClassVar, Protocol

import numpy as np

from pglmm import _checks as check
from pglmm._api.design import ModelRequest, design_of
from pglmm._api.method import Method, MethodRequest
from pglmm._api.penalties import PenaltyRequest, penalties_of
from pglmm._data.design import Design
from pglmm._model.multipliers import Penalties
from pglmm._progress import progress_bar
from pglmm._results.result import Result
from pglmm._threads import numerical_work
from pglmm._types import Report, Seed


@dataclass(frozen=True, eq=False)
class Task:
    """A request that has met its data."""

    design: Design
    method: Method
    penalties: Penalties
    rng: np.random.Generator


class Search(Protocol):
    """Which models to fit, and how to choose among them."""

    bar: ClassVar[tuple[str, ...]]  # the progress bar's title, and its unit if that is no model

    def run(self, task: Task, report: Report) -> Result: ...


@dataclass(eq=False)
class Request:
    model: ModelRequest
    method: MethodRequest
    penalty: PenaltyRequest
    search: Search
    seed: Seed
    progress: bool | None
    _rng: np.random.Generator = field(init=False)

    def __post_init__(self) -> None:
        self._rng = check.generator(self.seed)

    def task(self) -> Task:
        design = design_of(self.model, self.penalty.fixed_exempt)
        method = self.method.for_design(design)
        return Task(design, method, penalties_of(design, self.penalty), self._rng)

    def run(self) -> Result:
        with numerical_work(), progress_bar(self.progress, *self.search.bar) as report:
            return self.search.run(self.task(), report)
