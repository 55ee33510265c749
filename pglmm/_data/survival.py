"""A hazard that is constant on intervals, as a GLM on a row for each subject and period at risk.

For exact times the periods are the intervals, and the rows are Poisson. Times that were recorded at
visits say only that the event came since the last visit. The periods then run from visit to visit,
and the rows are binomial with the complementary log-log link (Prentice and Gloeckler, 1978).
"""

from dataclasses import dataclass, replace

import numpy as np

from pglmm import _limits as limits
from pglmm._data.encode import side_by_side
from pglmm._data.response import Response
from pglmm._errors import InputError
from pglmm._model.likelihoods import LIKELIHOODS
from pglmm._model.problem import Problem, RandomTerm
from pglmm._options import SurvivalControl
from pglmm._types import Array, Indices

_EVENTS_AT_A_VISIT = 3  # on average; fewer are chance ties, or those of a small sample
_FEW_VISITS = 12
# Taking grouped times as exact shrinks effects by about half of the share of those at risk who
# fail together. Below this share that is lost in the noise.
_TIED_SHARE = 0.05


def are_grouped(response: Response, options: SurvivalControl) -> bool:
    """Whether the times were recorded at visits. Own cut points can lie between many visits."""
    if options.ties != "auto":
        return options.ties == "grouped"
    starts, times = response.stays
    is_event = response.y * response.weights > 0
    visits, at = np.unique(times[is_event], return_inverse=True)
    if len(at) < _EVENTS_AT_A_VISIT * len(visits):
        return False
    events = np.bincount(at, response.weights[is_event])
    entered, left = (
        np.bincount(np.searchsorted(visits, each, "right"), response.weights, len(visits) + 1)
        for each in (starts, times)
    )
    share = np.average(events / np.cumsum(entered - left)[:-1], weights=events)
    return len(visits) <= _FEW_VISITS or bool(share > _TIED_SHARE and options.cut_points is None)


@dataclass(frozen=True, eq=False)
class Periods:
    """A row for each subject and period at risk."""

    subject: Indices
    cell: Indices  # its stratum and interval, as a flat position
    event: Array
    exposure: Array


@dataclass(frozen=True, eq=False)
class Intervals:
    """Intervals (edges[j], edges[j + 1]] of constant baseline hazard; the last has no end."""

    edges: Array  # (J + 1,) from the first entry to infinity
    visits: Array | None  # of grouped times
    strata: tuple[str, ...]  # empty for one baseline
    # (strata, J): the log hazard is -inf with no event, inf with nothing else, and NaN to estimate.
    known: Array

    @classmethod
    def choose(
        cls, response: Response, options: SurvivalControl, strata: tuple[str, ...], codes: Indices
    ) -> "Intervals":
        starts, times = response.stays
        events = np.sort(times[response.y * response.weights > 0])
        origin = starts[response.weights > 0].min()
        visits = np.unique(events) if are_grouped(response, options) else None
        cuts = _cuts(events, visits, options)
        edges = np.concatenate([[origin], cuts[cuts > origin], [np.inf]])
        intervals = cls(edges, visits, strata, np.zeros((len(strata) or 1, len(edges) - 1)))
        rows, known = intervals.periods(response, codes), intervals.known.ravel()
        failed, lasted = (
            np.bincount(rows.cell, response.weights[rows.subject] * each, len(known)) > 0
            for each in (rows.event, 1 - rows.event)
        )
        known[:] = np.where(failed, np.where(lasted | (visits is None), np.nan, np.inf), -np.inf)
        if not np.isnan(known).any():
            raise InputError(
                f"All who are at risk in {response.label!r} fail at the same time, so the times "
                "say nothing about the covariates."
            )
        return intervals

    def exposure(self, starts: Array, times: Array) -> Array:
        """(N, J): the time spent in each interval."""
        return _overlap(self.edges, starts, times)

    def periods(self, response: Response, strata: Indices) -> Periods:
        """Who is censored between two visits was last seen at the first of them."""
        starts, times = response.stays
        ends = self.edges if self.visits is None else np.append(self.edges[0], self.visits)
        limits.check_array(len(times) * len(ends), *_SPLIT_ROWS)
        exposure = _overlap(ends, starts, times)
        if self.visits is not None:
            exposure[times[:, None] < self.visits] = 0
        subject, period = np.nonzero(exposure > 0)
        end = ends[1:][period]
        cell = strata[subject] * self.known.shape[1] + np.searchsorted(self.edges[1:], end)
        event = response.y[subject] * (times[subject] <= end)
        return Periods(subject, cell, event, exposure[subject, period])

    def split(self, problem: Problem, response: Response, strata: Indices) -> Problem:
        """The problem on the periods, with a column for each hazard to estimate but the first."""
        rows, cells = self.periods(response, strata), np.flatnonzero(np.isnan(self.known))
        used = np.isin(rows.cell, cells)  # the others add nothing to the likelihood
        subject, y, log_exposure = rows.subject[used], rows.event[used], np.log(rows.exposure[used])
        X = problem.X
        stored = X.shape[1] if isinstance(X, np.ndarray) else X.nnz / X.shape[0]
        width = max([stored + len(cells), *(term.Z.shape[1] for term in problem.terms)])
        limits.check_array(len(y) * width, *_SPLIT_ROWS)
        baseline = (rows.cell[used, None] == cells[1:]).astype(float)
        X = side_by_side([X[subject], baseline])
        terms = tuple(
            RandomTerm(t.Z[subject], t.groups.of_rows(subject), t.covariance) for t in problem.terms
        )
        weights, offset = problem.weights[subject], problem.offset[subject] + log_exposure
        split = replace(
            problem, y=y, weights=weights, trials=np.ones(len(y)), offset=offset, X=X, terms=terms
        )
        if self.visits is not None:
            return replace(split, likelihood=LIKELIHOODS["binomial", "cloglog"])
        return replace(split, log_jacobian=-float(weights * y @ log_exposure))


_SPLIT_ROWS = ("The rows, split at the cut points,", "Use fewer intervals or strata.")


def _overlap(edges: Array, starts: Array, times: Array) -> Array:
    inside = np.minimum(times[:, None], edges[1:]) - np.maximum(starts[:, None], edges[:-1])
    return np.maximum(inside, 0.0)


def _cuts(events: Array, visits: Array | None, options: SurvivalControl) -> Array:
    if options.cut_points is not None:
        cuts = np.array(options.cut_points)
    elif visits is not None and len(visits) <= options.cut_num:
        cuts = visits[:-1]
    else:  # tied times stay together, so heavy ties give fewer intervals
        cuts = np.unique(np.quantile(events, np.arange(1, options.cut_num) / options.cut_num))
        cuts = cuts[cuts < events[-1]]
        cuts = cuts[np.diff(np.searchsorted(events, cuts, side="right"), prepend=0) > 0]
    if visits is None:
        return cuts
    return np.unique(visits[np.searchsorted(visits, cuts[cuts >= visits[0]], "right") - 1])
