"""What follows from a survival model's baseline hazard. `eta` is a log relative hazard."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pglmm._data.response import Response
from pglmm._data.survival import Intervals
from pglmm._model.groups import sum_by
from pglmm._types import Array, Indices

_CERTAIN = 50.0  # a log cumulative hazard that nobody outlasts


@dataclass(frozen=True, eq=False)
class Baseline:
    intervals: Intervals
    log_hazard: Array  # (strata, J), with every covariate at zero

    def hazard(self) -> pd.Series:
        index: pd.Index = pd.IntervalIndex.from_breaks(self.intervals.edges, name="time")
        if self.intervals.strata:
            levels = [pd.Index(self.intervals.strata), index]
            index = pd.MultiIndex.from_product(levels, names=["stratum", "time"])
        with np.errstate(over="ignore"):
            return pd.Series(np.exp(self.log_hazard).ravel(), index, name="hazard")

    def log_cumulative(self, times: Array) -> Array:
        """(strata, times), from the first entry."""
        exposure = self.intervals.exposure(0 * times, times)
        return np.array([_log_total(exposure, own) for own in self.log_hazard])

    def _between(self, starts: Array, times: Array, strata: Indices, eta: Array) -> Array:
        """Each row's cumulative hazard."""
        log_total = _log_total(self.intervals.exposure(starts, times), self.log_hazard[strata])
        return np.exp(np.minimum(eta + log_total, _CERTAIN))

    def expected_events(self, response: Response, strata: Indices, eta: Array) -> Array:
        """What makes the events less these a martingale."""
        if self.intervals.visits is None:
            return self._between(*response.stays, strata, eta)
        rows = self.intervals.periods(response, strata)
        log_total = eta[rows.subject] + self.log_hazard.ravel()[rows.cell] + np.log(rows.exposure)
        chances = 1 - survival(log_total)
        return sum_by(rows.subject, chances, len(eta))

    def log_likelihood(self, response: Response, strata: Indices, eta: Array) -> Array:
        """Of each row's time, which need not be one that the fit has seen."""
        (starts, times), is_event, visits = response.stays, response.y > 0, self.intervals.visits
        if visits is None:
            at_end = self.log_hazard[strata, np.searchsorted(self.intervals.edges[1:], times)]
            return np.where(is_event, eta + at_end, 0) - self._between(starts, times, strata, eta)
        before = np.where(is_event, np.nextafter(times, 0), times)
        seen = np.maximum(np.append(0, visits)[np.searchsorted(visits, before, "right")], starts)
        with np.errstate(divide="ignore"):
            at_end = np.log(-np.expm1(-self._between(seen, times, strata, eta)))
        return np.where(is_event, at_end, 0) - self._between(starts, seen, strata, eta)


def survival(log_cumulative: Array) -> Array:
    return np.exp(-np.exp(np.minimum(log_cumulative, _CERTAIN)))


def _log_total(exposure: Array, log_hazard: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        parts = np.where(exposure > 0, np.log(exposure) + log_hazard, -np.inf)
        return np.logaddexp.reduce(parts, axis=1)
