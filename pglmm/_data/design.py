"""A `Problem` together with the names and scales that lead back to the user's data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.encode import Encoded
from pglmm._data.known import Known, Relatives
from pglmm._data.response import Response
from pglmm._data.standardise import (
    Standardised,
    moments,
    orthonormalised,
    redundant,
    standardise,
)
from pglmm._data.survival import Intervals
from pglmm._data.table import Table
from pglmm._data.units import Coding, Units, orthogonalised, units_of
from pglmm._errors import InputError, listing, suggestion
from pglmm._formula.terms import unordered
from pglmm._model.likelihoods import LIKELIHOODS, Likelihood
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.compress import compressed
from pglmm._solvers.rank import dependent
from pglmm._solvers.sizes import check_problem
from pglmm._types import Array, Indices, Mask, Matrix


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The names and the scale of a vector of coefficients."""

    names: tuple[str, ...]
    terms: tuple[str, ...]
    transform: "sparse.csr_array[np.float64]"  # from ours to the user's
    is_intercept: Mask
    labels: tuple[str, ...]  # `terms`, but a matrix's columns are terms of their own
    units: Units
    dropped: dict[str, str | None] = field(default_factory=dict)  # a copy -> its original
    ones: tuple[int, ...] = ()  # the columns that took up the means of the others

    @property
    def holds_mean(self) -> Mask:
        """Marks the intercept, or the term that stands in for it."""
        return self.is_intercept | ~_all_but(len(self.names), self.ones)

    def moved_by(self, free: Mask) -> Mask:
        """Which of the user's coefficients depend on those of ours that are marked."""
        return abs(self.transform) @ free[: len(self.names)].astype(float) > 0

    def matching(self, name: str) -> Mask | None:
        """Which coefficients a term's or a column's name means; None if it is unknown."""
        name = self.dropped.get(name) or name
        wanted = {name, name.replace("`", "")}
        wanted |= {":".join(reversed(each.split(":"))) for each in wanted}
        found = np.array(
            [bool(wanted & {*each}) for each in zip(self.names, self.terms, strict=True)]
        )
        return found if found.any() or name in self.dropped else None


def _all_but(count: int, some: Sequence[int] | Indices) -> Mask:
    mask = np.ones(count, dtype=bool)
    mask[np.asarray(some, dtype=int)] = False
    return mask


def named(argument: str, names: Sequence[str], among: Sequence[Coefficients]) -> list[Mask]:
    """For each set of coefficients, which of them the names mean."""
    masks = [np.zeros(len(each.names), dtype=bool) for each in among]
    for name in names:
        matches = [each.matching(name) for each in among]
        if all(match is None for match in matches):
            known = {label for each in among for label in (*each.names, *each.terms)}
            raise InputError(
                f"{argument} names {name!r}, which is not among those effects."
                + suggestion(name, known)
            )
        for mask, match in zip(masks, matches, strict=True):
            mask |= False if match is None else match
    return masks


@dataclass(frozen=True, eq=False)
class RandomDesign:
    """The names of one random term."""

    name: str
    levels: pd.Index
    effects: Coefficients
    relatives: Relatives | None = None  # if its levels have a known covariance

    @property
    def scale(self) -> float:
        """The mean variance of a level, as a multiple of the one that is reported."""
        return 1.0 if self.relatives is None else self.relatives.scale


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of data on the user's scale, ready for prediction."""

    index: pd.Index  # of all the rows given
    complete: Mask  # which of them have no missing value; the arrays below hold only those
    X: Matrix
    offset: Array
    random: list[tuple[Matrix, Indices]]  # each term's Z and group codes, -1 for an unseen group
    own_strata: Indices | None = None
    W: Array | None = None  # the zero inflation's columns, standardised

    @property
    def strata(self) -> Indices:
        """Which baseline hazard each row has."""
        return np.zeros(len(self.offset), int) if self.own_strata is None else self.own_strata

    def spread(self, values: Array) -> Array:
        """Values for the complete rows, with NaN for the others."""
        full = np.full((len(self.index), *values.shape[1:]), np.nan)
        full[self.complete] = values
        return full

    def take(self, some: slice) -> "Rows":
        """Some of the complete rows."""
        index, random = (
            self.index[self.complete][some],
            [(Z[some], codes[some]) for Z, codes in self.random],
        )
        complete = np.ones(len(index), dtype=bool)
        W = None if self.W is None else self.W[some]
        return Rows(index, complete, self.X[some], self.offset[some], random, self.strata[some], W)


class Source(Protocol):
    """Where a design came from: a formula and a table, or blocks."""

    table: Table
    text: str
    is_blocks: bool
    known: Mapping[str, Known]
    faults: list[str]  # of a saved fit whose data would now be read otherwise

    def rows(self, newdata: object, offset: object, slopes: bool, groups: bool) -> Rows:
        """Encode new data; Z only if `slopes`, and group codes only if `groups`."""

    def recipe(self) -> dict[str, object]:
        """Plain values from which, with `table`, the design can be built again."""


@dataclass(frozen=True, eq=False)
class Design:
    source: Source
    problem: Problem
    response: Response
    rows: Rows
    fixed: Coefficients
    random: tuple[RandomDesign, ...]
    together: Indices  # (p,) the groups that the fixed effects are penalised in
    y_centre: float = 0.0  # the user's Gaussian response is y_centre + y_scale * ours
    y_scale: float = 1.0
    intervals: Intervals | None = None  # survival: the baseline's columns follow the named ones
    notes: tuple[str, ...] = ()  # what was dropped
    inflation: Coefficients | None = None

    @property
    def likelihood(self) -> Likelihood:
        """Of the user's rows. A survival model's are counts of events, however they are fitted."""
        return self.problem.likelihood if self.intervals is None else LIKELIHOODS["poisson", "log"]

    @cached_property
    def compact(self) -> Problem:
        """The problem for work that needs only its likelihood, and not the user's rows."""
        return compressed(self.problem)

    def fitted(self, free: Mask, reml: bool) -> Problem:
        """`compact`, with the free fixed effects integrated out under REML.

        Their flat prior is on the user's scale, which shifts the criterion by a constant.
        """
        problem, columns = self.compact, np.flatnonzero(free[: self.problem.p])
        if not reml:
            return problem
        if not problem.likelihood.is_normal:
            raise InputError("REML is only for a Gaussian response. Use reml=False.")
        volume = np.linalg.slogdet(
            self.fixed.transform[columns].toarray()[:, columns] * self.y_scale
        )[1]
        return replace(
            problem, restricted=columns, log_jacobian=problem.log_jacobian + float(volume)
        )

    def position(self, factor: str | None) -> int:
        """Of a grouping factor among the random terms."""
        names = [own.name for own in self.random]
        if factor is None and len(names) == 1:
            return 0
        if factor is None:
            raise InputError(f"Say which factor: this model has {listing(names)}.")
        if str(factor) in names:
            return names.index(str(factor))
        for i, name in enumerate(names):
            if unordered(name) == unordered(str(factor)):
                return i
        raise InputError(f"The model has no factor {factor!r}." + suggestion(factor, names))

    def with_margins(self, kept: Mask) -> Mask:
        """A mask over theta, widened to the whole terms that it touches and to their margins."""
        problem, count = self.problem, len(self.fixed.names)
        alive = problem.alive(kept)
        for own, rows in zip(self.random, alive, strict=True):
            own_rows = slice(len(own.effects.names))  # a block of vc_fit has one name for all
            rows[own_rows] = own.effects.units.with_margins(rows[own_rows])
        wider = problem.free(alive)
        wider[: problem.p] = kept[: problem.p]
        wider[:count] = self.fixed.units.with_margins(kept[:count])
        return wider


@dataclass(frozen=True, eq=False)
class Prepared:
    """The columns of one model matrix that are worth fitting."""

    kept: Indices
    encoded: Encoded
    standardised: Standardised
    coefficients: Coefficients
    notes: list[str]


def prepare(
    encoded: Encoded,
    weights: Array,
    *,
    centre: bool,
    scale: bool = True,
    full_rank: bool = False,
    aliased: Sequence[str] = (),
    coding: Coding | None = None,
    recode: bool = True,
) -> Prepared:
    """Drop the columns that add nothing, and those named in `aliased`; standardise the rest.

    `centre` acts where some columns add up to one. With `recode`, the units of `coding` are
    orthogonalised too.
    """
    names, notes, coding = encoded.names, [], coding or Coding()
    unit = units_of(encoded, Coding(coding.whole_terms)).of
    centre = centre and len(encoded.ones()) > 0
    constant, copies = redundant(encoded, weights, centre, np.bincount(unit)[unit] == 1)
    if constant:
        notes.append(f"Dropped as constant: {listing(names[j] for j in constant)}.")
    if copies:
        notes.append(
            f"Dropped as duplicates: {listing(names[j] for j in copies)} "
            f"(of {listing(names[j] for j in copies.values())})."
        )
    dropped: dict[str, str | None] = {names[j]: names[i] for j, i in copies.items()}
    kept = _all_but(len(names), [*constant, *copies]).nonzero()[0]
    if full_rank:
        _require_room(len(kept), weights)
    combinations, held = [names.index(name) for name in aliased], np.arange(len(names))
    while True:
        kept = np.sort(kept[_all_but(len(names), combinations)[kept]])
        kept = kept[np.argsort(unit[kept], kind="stable")]  # X:f interleaves its units
        # The dropped columns are let go, since a copy of a large matrix counts.
        left = encoded = encoded.select(np.argsort(held)[np.sort(held).searchsorted(kept)])
        held = kept
        units, centre = units_of(left, coding), centre and len(left.ones()) > 0
        standardised, needless = standardise(left, weights, centre, scale), []
        if full_rank and not combinations:
            needless = dependent(standardised.values, weights)
        elif recode:
            standardised, needless = orthogonalised(standardised, units, weights, left.intercept)
        if not needless:
            break
        combinations += kept[needless].tolist()
    if combinations:
        listed = listing(names[j] for j in combinations)
        notes.append(f"Dropped as linear combinations of other columns: {listed}.")
    dropped = dict.fromkeys(names[j] for j in _all_but(len(names), kept).nonzero()[0]) | dropped
    is_intercept = np.arange(len(kept)) < left.intercept
    coefficients = Coefficients(
        left.names, left.terms, standardised.transform, is_intercept, left.labels(),
        units, dropped, tuple(left.ones().tolist()) * centre,
    )  # fmt: skip
    return Prepared(kept, left, standardised, coefficients, notes)


def aliased_among(design: Design, fixef_no_pen: Sequence[str]) -> tuple[str, ...]:
    """The unpenalised columns that are combinations of the others, so no penalty can choose."""
    fixed = design.fixed
    exempt = named("fixef_no_pen", fixef_no_pen, [fixed])[0]
    if not exempt.any():
        return ()
    others = fixed.units.with_margins(exempt) & ~fixed.holds_mean
    columns = np.append(np.flatnonzero(fixed.holds_mean), np.flatnonzero(others))
    _require_room(len(columns), design.response.weights)
    found = dependent(design.problem.X[:, columns], design.problem.weights)
    return tuple(fixed.names[j] for j in columns[found])


def _require_room(columns: int, weights: Array) -> None:
    rows = max(np.count_nonzero(weights), weights.sum())
    if columns >= rows or columns > limits.UNPENALISED_COLUMNS:
        raise InputError(
            f"An unpenalised model cannot have {columns} fixed effects with {rows:.0f} rows (the "
            f"limit is {limits.UNPENALISED_COLUMNS}, and fewer than the rows). Select among them "
            "with glmm_pen or glmm_lasso."
        )


def assemble(
    source: Source,
    likelihood: Likelihood,
    response: Response,
    rows: Rows,
    fixed: Prepared,
    random: Sequence[tuple[RandomDesign, RandomTerm]],
    *,
    notes: Sequence[str] = (),
    grouped: bool = False,
    intervals: Intervals | None = None,
) -> Design:
    """Put checked parts together."""
    columns, coefficients = fixed.standardised, fixed.coefficients
    together = coefficients.units.of
    y, weights, offset = response.y, response.weights, rows.offset
    if grouped:
        together = np.unique(fixed.encoded.together, return_inverse=True)[1]
        columns = orthonormalised(columns, together, weights)
        coefficients = replace(coefficients, transform=columns.transform)
    X, terms, trials = columns.values, [term for _, term in random], response.trials
    size, centre, scale, log_jacobian = float(weights.sum()), 0.0, 1.0, 0.0
    if likelihood.is_normal:
        size = float(np.count_nonzero(weights))
        weights = weights * size / weights.sum()
        mean, sd = moments((y - offset)[:, None], weights)
        centre, scale = float(mean[0]) * bool(coefficients.holds_mean.any()), float(sd[0])
        if not scale > 1e-12 * abs(mean[0]):
            raise InputError(f"The response {response.label!r}, less the offset, is constant.")
        y, offset, log_jacobian = (y - offset - centre) / scale, 0 * y, -size * np.log(scale)
    likelihood = likelihood.for_data(y, weights, rows.W)
    problem = Problem(likelihood, y, weights, trials, offset, X, tuple(terms), size, log_jacobian)
    if intervals is not None:
        problem = intervals.split(problem, response, rows.strata)
        together = np.append(together, together[-1] + 1 + np.arange(problem.p - len(together)))
    check_problem(problem)
    named_terms = tuple(design for design, _ in random)
    all_notes = tuple(dict.fromkeys([*notes, *fixed.notes]))
    return Design(
        source, problem, response, rows, coefficients, named_terms, together,
        centre, scale, intervals, all_notes,
    )  # fmt: skip
