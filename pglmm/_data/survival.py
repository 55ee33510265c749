"""The piecewise-exponential model as a Poisson model on split rows."""

from dataclasses import dataclass

import numpy as np

from pglmm._data.response import Response
from pglmm._options import SurvivalControl
from pglmm._types import Array, Indices, Mask


@dataclass(frozen=True, eq=False)
class Intervals:
    """Intervals (edges[j], edges[j + 1]] of constant baseline hazard; the last has no end."""

    edges: Array  # (J + 1,) from 0 to infinity
    has_events: Mask  # (J,); elsewhere the estimated hazard is zero

    @classmethod
    def choose(cls, response: Response, options: SurvivalControl) -> "Intervals":
        assert response.times is not None
        events = np.sort(response.times[response.y * response.weights > 0])
        if options.cut_points is None:
            # Tied times stay together, so heavy ties give fewer intervals.
            shares = np.arange(1, options.cut_num) / options.cut_num
            cuts = np.unique(np.quantile(events, shares))
            cuts = cuts[cuts < events[-1]]
            cuts = cuts[np.diff(np.searchsorted(events, cuts, side="right"), prepend=0) > 0]
        else:
            cuts = np.array([cut for cut in options.cut_points if cut > 0])
        counts = np.bincount(np.searchsorted(cuts, events), minlength=len(cuts) + 1)
        return cls(np.concatenate([[0.0], cuts, [np.inf]]), counts > 0)

    def exposure(self, times: Array) -> Array:
        """(N, J): the time spent in each interval."""
        return np.clip(times[:, None] - self.edges[:-1], 0, np.diff(self.edges))

    def count_rows(self, response: Response) -> int:
        """How many rows `split` makes."""
        assert response.times is not None
        return int(np.searchsorted(self.edges[:-1][self.has_events], response.times).sum())

    def split(self, response: Response) -> tuple[Indices, Indices, Array, Array]:
        """For each subject and interval at risk: its row, interval, event and log exposure.

        Intervals are numbered among those with events. The rest add nothing to the likelihood.
        """
        assert response.times is not None
        exposure = self.exposure(response.times)[:, self.has_events]
        rows, interval = np.nonzero(exposure > 0)
        ends_here = response.times[rows] <= self.edges[1:][self.has_events][interval]
        return rows, interval, response.y[rows] * ends_here, np.log(exposure[rows, interval])
