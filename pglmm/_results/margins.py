"""Means and effects on the response's scale, averaged over the random effects."""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from pglmm import _checks as check
from pglmm._data.design import Rows
from pglmm._data.values import label_text
from pglmm._errors import InputError
from pglmm._model.matrices import dense
from pglmm._results.grid import Grid, settings_of
from pglmm._results.outcomes import categories_of
from pglmm._results.predict import Predictor
from pglmm._results.uncertainty import Uncertainty
from pglmm._types import Array, Mask

_FEW_VALUES = 5  # a number with more is taken at its quartiles
_DIFFERENCE = 1e-4  # of a covariate's standard deviation


class Margins:
    def __init__(self, uncertainty: Uncertainty, level: float, marginal: bool) -> None:
        self.uncertainty, self.design, self.grid = (
            uncertainty,
            uncertainty.design,
            Grid(uncertainty.design),
        )
        self.level, self.marginal = (
            check.number("level", level, 0, 1),
            check.flag("marginal", marginal),
        )

    def _predictor(self, theta: Array) -> Predictor:
        return Predictor(self.design, theta, [])

    def _variance(self, predictor: Predictor, rows: Rows) -> Array:
        return predictor.unknown_variances(rows, True).sum(axis=0) * self.marginal

    def _estimated(self, function: Callable[[Array], Array]) -> tuple[Array, Array]:
        return function(self.uncertainty.estimate.theta), self.uncertainty.loadings(function)

    def values(self, name: str, argument: str, at: Mapping[str, pd.Series]) -> pd.Series:
        column = self.grid.column(name, argument)
        if name in at or name in self.grid.levels:
            return at[name] if name in at else self.grid.levels[name]
        numbers = column.to_numpy(dtype=float)
        is_few = len(np.unique(numbers)) <= _FEW_VALUES
        return pd.Series(np.unique(numbers if is_few else np.quantile(numbers, [0.25, 0.5, 0.75])))

    def held(self, at: object) -> dict[str, pd.Series]:
        if not isinstance(at, Mapping | None):
            raise InputError(
                f"at must map covariates to values, as in {{'age': [40, 60]}}, not {at!r}."
            )
        return {name: self.grid.chosen(name, values) for name, values in (at or {}).items()}

    def means(
        self,
        term: str,
        by: Iterable[str],
        at: Mapping[str, pd.Series],
        pairwise: bool = False,
        adjust: bool = False,
    ) -> pd.DataFrame:
        values = {name: self.values(name, "by", at) for name in by}
        if term in values:
            raise InputError(f"by cannot be the term itself, {term!r}.")
        values[term] = self.values(term, "term", at)
        settings, index = settings_of(values)
        rows, slopes = self.grid.averaged(settings, at)

        def means(theta: Array) -> Array:
            own = self._predictor(theta)
            variance = np.array([self._variance(own, each).mean() for each in slopes])
            return own.mean(rows, own.linear(rows, True), variance).T.ravel()

        estimates, loadings = self._estimated(means)
        X = dense(rows.X)
        if (categories := categories_of(self.design)) is not None:
            X, index = np.tile(X, (len(categories), 1)), _by_category(categories, index)
        if not pairwise:
            return self._of_means(index, estimates, loadings, X != 0)
        count, labels = len(values[term]), [label_text(each) for each in values[term].tolist()]
        if count < 2:
            raise InputError(f"pairwise needs two values of {term!r} or more.")
        pairs = [
            (low + a, low + b)
            for low in range(0, len(X), count)
            for a, b in combinations(range(count), 2)
        ]
        first, second = np.array(pairs).T
        names = index.to_frame(index=False).drop(columns=term).take(first)
        names["contrast"] = [f"{labels[a % count]} - {labels[b % count]}" for a, b in pairs]
        index = (
            pd.MultiIndex.from_frame(names) if index.nlevels > 1 else pd.Index(names["contrast"])
        )
        table = self.uncertainty.table(
            index, estimates[first] - estimates[second], loadings[first] - loadings[second],
            ~np.isclose(X[first], X[second], rtol=1e-9, atol=0), self.level,
        )  # fmt: skip
        return self._by_tukey(table, count) if adjust and count > 2 else table

    def _of_means(
        self, index: pd.Index, means: Array, loadings: Array, columns: Mask
    ) -> pd.DataFrame:
        """Intervals and tests are on a scale that has no bounds: the logit, or the log."""
        low, high = self.design.likelihood.mean_range
        if np.isinf(low):
            return self.uncertainty.table(index, means, loadings, columns, self.level)
        there, back = (special.logit, special.expit) if high == 1 else (np.log, np.exp)
        slope = means * (1 - means / high)
        table = self.uncertainty.table(
            index, there(means), loadings / slope[:, None], columns, self.level
        )
        table[["lower", "upper"]] = back(table[["lower", "upper"]].to_numpy())
        table["estimate"], table["std_error"] = means, table["std_error"] * slope
        return table

    def _by_tukey(self, table: pd.DataFrame, count: int) -> pd.DataFrame:
        from scipy.stats import studentized_range

        degrees = np.array([float(f"{each:.3g}") for each in table["df"]])  # its quantiles are slow
        reach = {
            each: studentized_range.ppf(self.level, count, each) for each in set(degrees.tolist())
        }
        width = table["std_error"] * [reach[each] / 2**0.5 for each in degrees.tolist()]
        table["lower"], table["upper"] = table["estimate"] - width, table["estimate"] + width
        table["p_value"] = studentized_range.sf(
            2**0.5 * table["statistic"].abs(), count, table["df"]
        )
        return self.uncertainty.honest(table)

    def effects(self, names: Iterable[str] | None) -> pd.DataFrame:
        """Over the data's rows: a number's mean slope, or a level's difference from the first."""
        grid, is_default = self.grid, names is None
        if names is None:
            names = [
                name
                for name in grid.covariates
                if isinstance(grid.table.variables[name], pd.Series)
            ]
        labels, found = [], []
        for name in names:
            for label, before, after, change in self._changes(name):
                effect = self._effect(before, after, change)
                if effect[1].any() or not is_default:  # a selection can have dropped it
                    labels.append(label)
                    found.append(effect)
        if not found:
            raise InputError("The model has no covariate to take an effect of.")
        estimates, loadings, columns = map(np.concatenate, zip(*found, strict=True))
        index = pd.Index(labels, name="term")
        if (categories := categories_of(self.design)) is not None:
            index = pd.MultiIndex.from_product([index, categories])
        return self.uncertainty.table(index, estimates, loadings, columns, self.level)

    def _changes(self, name: str) -> Iterable[tuple[str, Rows, Rows, Array]]:
        grid, column = self.grid, self.grid.column(name, "Each of terms")
        if name in grid.levels:
            levels, ones = grid.levels[name], np.ones(len(column))
            each = (
                grid.rows({name: levels.iloc[[j] * len(column)].reset_index(drop=True)})
                for j in range(len(levels))
            )
            first, texts = next(each), list(map(label_text, levels.tolist()))
            return (
                (f"{name}: {text} - {texts[0]}", first, rows, ones)
                for text, rows in zip(texts[1:], each, strict=True)
            )
        x = column.to_numpy(dtype=float)
        below, above = (
            np.clip(x + side * _DIFFERENCE * x.std(), x.min(), x.max()) for side in (-1, 1)
        )
        return [
            (
                name,
                grid.rows({name: pd.Series(below)}),
                grid.rows({name: pd.Series(above)}),
                above - below,
            )
        ]

    def _effect(self, before: Rows, after: Rows, change: Array) -> tuple[Array, Array, Mask]:
        weights = self.design.response.weights[self.design.response.weights > 0]
        weights = weights**0 if self.design.likelihood.is_normal else weights
        shares = weights / weights.sum() / change

        def effect(theta: Array) -> Array:
            own = self._predictor(theta)
            low, high = (
                own.mean(rows, own.linear(rows, True), self._variance(own, rows))
                for rows in (before, after)
            )
            return np.ravel(shares @ (high - low))

        estimates, loadings = self._estimated(effect)
        columns = (dense(before.X) != dense(after.X)).any(axis=0)
        return estimates, loadings, np.tile(columns, (len(estimates), 1))


def _by_category(categories: pd.Index, index: pd.Index) -> pd.MultiIndex:
    """The index once for each."""
    return pd.MultiIndex.from_frame(
        categories.to_frame(index=False).merge(index.to_frame(index=False), how="cross")
    )
