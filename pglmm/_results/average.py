"""The record of an average over models, and its values by name."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pglmm._data.design import Coefficients, Design, Rows
from pglmm._formula.terms import unordered
from pglmm._model.draws import ModelDraws
from pglmm._model.matrices import times
from pglmm._results import tables
from pglmm._results.own import OwnCoefficients
from pglmm._results.predict import Predictor
from pglmm._results.scale import UserScale
from pglmm._types import Array, Indices, Mask

_PREDICTIVE_DRAWS = 1_000  # their error in a probability is at most 0.016, and mostly far less
_SIMULATIONS, _BLOCK_ROWS = 10_000, 500


@dataclass(frozen=True, eq=False)
class Averaged:
    """What the sampler found, in a form that can be saved."""

    draws: ModelDraws
    x_owner: Indices  # the effect that each fixed column belongs to
    z_owners: list[Indices]  # the same for each factor's columns; -1 for one that is never in
    is_candidate: Mask  # for each effect
    priors: tuple[str, ...]  # in words
    warmup: int
    thin: int
    converged: bool
    warnings: tuple[str, ...]
    seed: int  # for predictive draws


@dataclass(frozen=True, eq=False)
class AverageResult:
    """The methods that share a name with one of `Average` are documented there."""

    design: Design
    averaged: Averaged

    @property
    def scale(self) -> UserScale:
        return UserScale(self.design)

    @cached_property
    def thetas(self) -> Array:
        """(draws, size)."""
        draws, parts = self.averaged.draws, []
        for term, owner in zip(self.design.problem.terms, self.averaged.z_owners, strict=True):
            share = (owner >= 0) / np.bincount(owner + 1)[owner + 1]
            parts.append(np.sqrt(draws.variances[:, owner] * share)[:, term.covariance.row_of])
        return np.hstack([draws.beta, *parts, draws.extras])

    @cached_property
    def mean(self) -> Predictor:
        """At the posterior means of the effects and the variances."""
        problem, draws = self.design.problem, self.averaged.draws
        theta = self.thetas.mean(axis=0)
        for where in problem.slices:
            theta[where] = np.sqrt(np.mean(self.thetas[:, where] ** 2, axis=0))
        pairs = zip(problem.terms, draws.effects, strict=True)
        return Predictor(
            self.design, theta, [own.total(t.Z.shape[1]) / len(draws) for t, own in pairs]
        )

    def each(self, most: int | None = None, with_effects: bool = True) -> Iterator[Predictor]:
        """At every draw, or at so many evenly spaced ones."""
        draws, terms = self.averaged.draws, self.design.problem.terms
        for i in (
            np.linspace(0, len(draws) - 1, min(most or len(draws), len(draws))).round().astype(int)
        ):
            pairs = zip(terms, draws.effects * with_effects, strict=False)
            yield Predictor(
                self.design, self.thetas[i], [own.at(i, t.Z.shape[1]) for t, own in pairs]
            )

    @cached_property
    def coefficients(self) -> pd.DataFrame:
        """Draws by fixed columns."""
        shown = self.scale.shown
        return pd.DataFrame(
            self.scale.beta(self.thetas)[:, shown], columns=list(self.design.fixed.names[shown])
        )

    @cached_property
    def variances(self) -> pd.DataFrame:
        """Draws by (factor, term)."""
        design, parts = self.design, []
        for term, where, own in zip(
            design.problem.terms, design.problem.slices, design.random, strict=True
        ):
            diagonal = self.thetas[:, where][:, term.covariance.parameter] ** 2
            parts.append(times(own.effects.transform.power(2), diagonal.T).T * design.y_scale**2)
        return pd.DataFrame(np.hstack(parts), columns=tables.variance_index(design))

    def dispersion(self) -> float:
        return self.scale.dispersion(np.median(self.thetas, axis=0))

    def own_draws(self, own: OwnCoefficients) -> pd.DataFrame:
        """Draws by the family's coefficients."""
        return pd.DataFrame([own.values(theta) for theta in self.thetas], columns=own.names)

    def column_is_in(self) -> Mask:
        """Draws by fixed columns."""
        return self.averaged.draws.inside[:, self.averaged.x_owner[self.scale.shown]]

    def terms(self, factors: Iterable[int] | None = None) -> pd.DataFrame:
        """A row for each fixed term and each slope: `kind`, `term`, `factor` and `effect`."""
        design, averaged = self.design, self.averaged
        parts: list[tuple[str, str, Coefficients, Indices]] = [
            ("fixed", "", design.fixed, averaged.x_owner)
        ]
        for i in range(len(design.random)) if factors is None else factors:
            parts.append(
                ("random", design.random[i].name, design.random[i].effects, averaged.z_owners[i])
            )
        spellings: dict[str, str] = {}  # a:b in one part of a formula is b:a in another
        rows = [
            (kind, spellings.setdefault(unordered(name), name), factor, owner[columns[0]])
            for kind, factor, own, owner in parts
            for name, columns in zip(own.units.names, own.units.columns(), strict=True)
            if not own.is_intercept[columns[0]] and owner[columns[0]] >= 0
        ]
        return pd.DataFrame(rows, columns=["kind", "term", "factor", "effect"]).astype(
            {"effect": int}
        )

    def inclusion(self, factors: Iterable[int] | None = None) -> pd.DataFrame:
        terms, inside = self.terms(factors), self.averaged.draws.inside
        found: dict[str, dict[str, list[int]]] = {"fixed": {}, "random": {}}
        for kind, term, effect in zip(terms["kind"], terms["term"], terms["effect"], strict=True):
            found[kind].setdefault(term, []).append(effect)
        columns = {
            kind: {term: inside[:, effects].any(axis=1).mean() for term, effects in own.items()}
            for kind, own in found.items()
        }
        index = pd.Index(self.terms()["term"].unique(), name="term")
        return pd.DataFrame(columns, index, dtype=float).fillna(0.0)

    def selected(self, fdr: float | None) -> tuple[list[str], list[str]]:
        table, terms = self.inclusion(), self.terms()
        given = terms[~self.averaged.is_candidate[terms["effect"]]]

        def of_kind(kind: str) -> list[str]:
            chances = table[kind]
            if fdr is None:
                return list(chances.index[chances > 0.5])
            is_given = chances.index.isin(given["term"][given["kind"] == kind])
            ranked = chances[~is_given & (chances > 0)].sort_values(ascending=False, kind="stable")
            kept = ranked.index[(1 - ranked).expanding().mean() <= fdr]
            return list(chances.index[is_given | chances.index.isin(kept)])

        return of_kind("fixed"), of_kind("random")

    def conf_int(self, level: float, given_included: bool = False) -> pd.DataFrame:
        values = (
            self.coefficients.where(self.column_is_in()) if given_included else self.coefficients
        )
        return values.quantile([(1 - level) / 2, (1 + level) / 2]).T.set_axis(
            ["lower", "upper"], axis=1
        )

    def labels(self) -> pd.Series:
        """The terms by effect, with a slope named as in a formula."""
        terms = self.terms()
        slopes = "(" + terms["term"] + " | " + terms["factor"] + ")"
        return terms["term"].where(terms["kind"] == "fixed", slopes).set_axis(terms["effect"])

    def models(self, count: int) -> pd.DataFrame:
        terms, inside = self.terms(), self.averaged.draws.inside
        names = (self.labels() if len(self.design.random) > 1 else terms["term"]).to_numpy()
        is_fixed = (terms["kind"] == "fixed").to_numpy()
        visits = Counter(row.tobytes() for row in inside[:, terms["effect"]])
        rows = []
        for key, visited in visits.most_common(count):
            has = np.frombuffer(key, dtype=bool)
            rows.append(
                (tuple(names[has & is_fixed]), tuple(names[has & ~is_fixed]), visited / len(inside))
            )
        return pd.DataFrame(rows, columns=["fixed", "random", "probability"]).rename_axis("model")

    def response(self, rows: Rows, fixed_only: bool, marginal: bool) -> Array:
        """The posterior mean of the mean.

        The unknown effects have their mean variance: under a log link a variance's heavy tail would
        leave the average to a few draws.
        """
        variance = self.mean.unknown_variances(rows, fixed_only).sum(axis=0) * marginal
        count = min(_PREDICTIVE_DRAWS, len(self.thetas))
        each = self.each(count, not fixed_only)
        return (
            np.asarray(sum(own.mean(rows, own.linear(rows, fixed_only), variance) for own in each))
            / count
        )

    def interval(
        self, rows: Rows, kind: str, level: float, weights: Array, rng: np.random.Generator
    ) -> Array:
        """(2, rows): posterior predictive bounds for a new group."""
        predictors, bounds = list(self.each(_PREDICTIVE_DRAWS, False)), [np.zeros((2, 0))]
        repeats, tails = _SIMULATIONS // len(predictors), [(1 - level) / 2, (1 + level) / 2]
        for low in range(0, len(rows.offset), _BLOCK_ROWS):
            some, values = rows.take(block := slice(low, low + _BLOCK_ROWS)), []
            for own in predictors:
                sd = np.sqrt(own.unknown_variances(some, True).sum(axis=0))
                eta = own.linear(some, True) + sd * rng.standard_normal((repeats, len(sd)))
                if kind == "observation":
                    eta = own.outcomes(some, eta, weights[block], rng)
                values.append(own.expected(some, eta) if kind == "response" else eta)
            bounds.append(np.quantile(np.vstack(values), tails, axis=0, method="inverted_cdf"))
        return np.hstack(bounds)
