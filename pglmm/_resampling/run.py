"""Fit every resample, and account for those that fail or warn."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable
from contextlib import closing
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from pglmm._api.fit import Fit
from pglmm._errors import ConvergenceWarning, InputError, warn
from pglmm._progress import progress_bar
from pglmm._resampling import workers
from pglmm._resampling.analysis import Analysis
from pglmm._resampling.gather import Note, collected_warnings, digest
from pglmm._resampling.splits import Splitter
from pglmm._threads import numerical_work
from pglmm._types import Indices

T = TypeVar("T")  # what is measured of each fit


@dataclass(frozen=True)
class Outcome(Generic[T]):
    """What a worker sends back: `value`, or else `error`."""

    value: T | None = None
    converged: bool = False
    notes: tuple[Note, ...] = ()
    error: str | None = None
    refused: bool = False  # the error was an InputError


class Resampling(ABC, Generic[T]):
    """Resample i depends only on i and the seed, so it is the same on any worker, at any time."""

    unit: str

    def __init__(self, analysis: Analysis, count: int, rng: np.random.Generator) -> None:
        self.analysis, self.count, self._entropy = analysis, count, int(rng.integers(2**63))

    @abstractmethod
    def rows(self, i: int, rng: np.random.Generator) -> Indices:
        """The rows to fit."""

    @abstractmethod
    def measure(self, i: int, rows: Indices, fit: Fit) -> T:
        """What to keep of their fit."""

    def __call__(self, i: int) -> Outcome[T]:
        rng = np.random.default_rng([self._entropy, i])
        with collected_warnings() as notes:
            try:
                rows = self.rows(i, rng)
                fit = self.analysis.fit(rows, int(rng.integers(2**31)))
                with numerical_work():
                    value = self.measure(i, rows, fit)
            except Exception as error:
                words = f"{type(error).__name__}: {error}"
                return Outcome(error=words, refused=isinstance(error, InputError))
        return Outcome(value, fit.converged, tuple(notes))

    def run(self, n_jobs: int | None, progress: bool | None) -> list[Outcome[T]]:
        """Every outcome, in order. Warns once in each category, and raises if all fail."""
        done: dict[int, Outcome[T]] = {}
        with (
            progress_bar(progress, "Resampling", self.unit) as report,
            closing(workers.results(self, self.count, n_jobs)) as results,
        ):
            report(0, self.count)
            for i, outcome in results:
                done[i] = outcome or Outcome(error="Its worker died at every attempt.")
                if i == 0 and done[i].refused:
                    self._try_all_rows()
                report(len(done), self.count)
        outcomes = [done[i] for i in range(self.count)]
        self._warn(outcomes)
        return outcomes

    def _try_all_rows(self) -> None:
        """If the whole data is refused too, the fault is in the call: raise it, and stop."""
        with collected_warnings():
            self.analysis.fit(np.arange(self.analysis.n_rows), 0)

    def _warn(self, outcomes: list[Outcome[T]]) -> None:
        unit, total = self.unit, f"of {self.count} {self.unit}s"
        errors = [[each.error] for each in outcomes if each.error is not None]
        if len(errors) == self.count:
            kind = InputError if all(each.refused for each in outcomes) else RuntimeError
            raise kind(f"Every {unit} failed.{digest(errors, unit)}")
        texts: dict[type[Warning], list[str]] = {ConvergenceWarning: []}
        if errors:
            texts[ConvergenceWarning].append(
                f"{len(errors)} {total} failed, and are left out.{digest(errors, unit)}"
            )
        if unconverged := accounts(outcomes)["n_unconverged"]:
            texts[ConvergenceWarning].append(
                f"{unconverged} {total} did not converge, and are included."
            )
        for category in dict.fromkeys(kind for each in outcomes for kind, _ in each.notes):
            messages = [[text for kind, text in o.notes if kind is category] for o in outcomes]
            texts.setdefault(category, []).append(
                f"{sum(map(bool, messages))} {total} gave warnings.{digest(messages, unit)}"
            )
        for category, parts in texts.items():
            if parts:
                warn("\n".join(parts), category)


class OnHalves(Resampling[T]):
    """Each fit is to a random half."""

    def __init__(
        self, analysis: Analysis, splitter: Splitter, count: int, rng: np.random.Generator
    ) -> None:
        super().__init__(analysis, count, rng)
        self.splitter, self.factors = splitter, analysis.factors()

    def rows(self, i: int, rng: np.random.Generator) -> Indices:
        return np.flatnonzero(self.splitter.deal(2, rng) == 0)


def accounts(outcomes: list[Outcome[T]]) -> dict[Hashable | None, int | dict[str, int]]:
    """Plain values for a result's `attrs`."""
    errors = [each.error for each in outcomes if each.error is not None]
    texts = (text for each in outcomes for _, text in dict.fromkeys(each.notes))
    return {
        "n_failed": len(errors),
        "n_unconverged": sum(each.error is None and not each.converged for each in outcomes),
        "errors": dict(Counter(errors)),
        "warnings": dict(Counter(texts)),
    }
