"""Made-up rows of a fit's covariates, for effects on the response's scale."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pglmm._data.design import Design, Rows
from pglmm._data.from_formula import FormulaSource
from pglmm._data.table import Columns, Table, Variable
from pglmm._data.values import as_factor, holds_booleans, holds_numbers, level_codes
from pglmm._errors import InputError, listing, suggestion
from pglmm._formula.terms import term_label
from pglmm._limits import check_array
from pglmm._model.matrices import dense
from pglmm._types import Array, Indices

Setting = Mapping[str, pd.Series]  # for some covariates, one value each


class Grid:
    """A covariate is a factor, with its levels, or a number, held at its mean.

    A number with two values counts as a factor.
    """

    def __init__(self, design: Design) -> None:
        source = design.source
        if not isinstance(source, FormulaSource) or design.intervals is not None:
            raise InputError(
                "Means and effects on the response's scale need a formula, and a response that is "
                "not a survival time. For that, see hazard_ratios and predict_survival."
            )
        self.design, self.source, formula = design, source, source.formula
        self.table = source.table.take(np.flatnonzero(design.response.weights))
        self.covariates = list(
            dict.fromkeys(formula.fixed.variables() + formula.inflation.variables())
        )
        offset = source.recipe()["offset"]
        others = [
            *formula.fixed_variables(),
            *formula.random_variables(),
            *[str(offset)] * bool(offset),
        ]
        self._names, labels = list(dict.fromkeys(others)), formula.label_variables()
        self.levels: dict[str, pd.Series] = {}
        for name in self._names:
            own = self.table.variables[name]
            if isinstance(own, pd.Series):
                is_number = holds_numbers(own) and not holds_booleans(own) and name not in labels
                if not is_number or (own.nunique() == 2 and name in self.covariates):
                    self.levels[name] = own.iloc[
                        np.unique(as_factor(own, name).codes, return_index=True)[1]
                    ]

    def column(self, name: object, argument: str) -> pd.Series:
        found = (
            self.table.variables[name]
            if isinstance(name, str) and name in self.covariates
            else None
        )
        if not isinstance(found, pd.Series):
            known = [n for n in self.covariates if isinstance(self.table.variables[n], pd.Series)]
            raise InputError(
                f"{argument} must name a column of the data among the fixed effects "
                f"({listing(known) or 'there is none'}), not {name!r}." + suggestion(name, known)
            )
        return found

    def chosen(self, name: str, values: object) -> pd.Series:
        """The user's values of a covariate."""
        column, items = (
            self.column(name, "Each key of at"),
            np.ravel(np.array(values, dtype=object)).tolist(),
        )
        if name not in self.levels or (
            holds_numbers(column)
            and name not in self.source.formula.label_variables()
            and not holds_booleans(column)
        ):
            numbers = pd.to_numeric(pd.Series(items, dtype=object), errors="coerce").astype(float)
            if len(items) and np.isfinite(numbers).all():
                return numbers
            raise InputError(f"at[{name!r}] must be finite numbers, not {values!r}.")
        levels = self.levels[name]
        codes = (
            level_codes(pd.Index(levels), as_factor(pd.Series(items, dtype=object), name))
            if items
            else np.array([-1])
        )
        if (codes < 0).any():
            raise InputError(
                f"at[{name!r}] must be among its levels ({listing(levels)}), not {values!r}."
            )
        return levels.iloc[codes]

    def rows(self, variables: Mapping[str, Variable]) -> Rows:
        """The rows of the data with these columns in place of their own."""
        own = {name: self.table.variables[name] for name in self._names} | dict(variables)
        return self.source.rows(Table(own, self.table.index), None, True, False)

    def averaged(
        self, settings: Sequence[Setting], held: Mapping[str, pd.Series]
    ) -> tuple[Rows, list[Rows]]:
        """For each setting: the mean row over every combination of the other covariates' levels.

        `held` replaces some covariates' levels or means. Also returns, for each setting, the
        combinations of the covariates that have random slopes.
        """
        formula, fixed = self.source.formula, self.design.fixed
        sets = {
            term_label(term): frozenset(n for node in term for n in node.variables())
            for term in formula.fixed.terms
        }
        of_offset = frozenset(self._names) - {*self.covariates, *formula.random_variables()}
        X, terms = np.ones((len(settings), len(fixed.names))), np.array(fixed.terms)
        for names in dict.fromkeys(sets.values()):  # a term's mean needs only its own covariates
            columns = np.isin(terms, [label for label, own in sets.items() if own == names])
            values = dense(self._crossed(settings, held, names).X[:, np.flatnonzero(columns)])
            X[:, columns] = (
                values.reshape(len(settings), -1, columns.sum()).mean(axis=1)
                if columns.any()
                else 0
            )
        offset = (
            self._crossed(settings, held, of_offset).offset.reshape(len(settings), -1).mean(axis=1)
        )
        slopes = self._crossed(settings, held, frozenset(formula.random_variables()))
        size = len(slopes.offset) // len(settings)
        W = self._crossed(settings, held, frozenset(formula.inflation.variables())).W
        W = None if W is None else W.reshape(len(settings), -1, W.shape[1]).mean(axis=1)
        means = replace(slopes.take(slice(None, None, size)), X=X, offset=offset, W=W)
        return means, [
            slopes.take(slice(low, low + size)) for low in range(0, len(slopes.offset), size)
        ]

    def _crossed(
        self, settings: Sequence[Setting], held: Mapping[str, pd.Series], names: Iterable[str]
    ) -> Rows:
        """Setting by setting, every combination of these covariates' values."""
        values = {
            name: own for name, own in (self.levels | dict(held)).items() if name not in settings[0]
        }
        varied = [name for name in values if name in names]
        shape = (len(settings), *(len(values[name]) for name in varied))
        check_array(
            math.prod(shape) * (len(self.design.fixed.names) + 20),
            "The grid of covariates",
            "Hold some with at.",
        )
        places = np.indices(shape).reshape(len(shape), -1)
        columns: dict[str, Variable] = {}
        for name in self._names:
            if name in settings[0]:
                columns[name] = _taken(pd.concat([each[name] for each in settings]), places[0])
            elif name in values:
                columns[name] = _taken(
                    values[name],
                    places[1 + varied.index(name)] if name in varied else 0 * places[0],
                )
            else:
                columns[name] = _at_mean(self.table.variables[name], len(places[0]))
        return self.source.rows(Table(columns, pd.RangeIndex(len(places[0]))), None, True, False)


def settings_of(values: Mapping[str, pd.Series]) -> tuple[list[Setting], pd.Index]:
    """Every combination, with the last covariate changing fastest, and their labels."""
    places = itertools.product(*(range(len(each)) for each in values.values()))
    settings: list[Setting] = [
        {name: own.iloc[[j]] for (name, own), j in zip(values.items(), each, strict=True)}
        for each in places
    ]
    index = pd.MultiIndex.from_product(
        [pd.Index(own.tolist()) for own in values.values()], names=list(values)
    )
    return settings, index if len(values) > 1 else index.get_level_values(0)


def _taken(series: pd.Series, places: Indices) -> pd.Series:
    return series.iloc[places].reset_index(drop=True)


def _at_mean(variable: Variable, count: int) -> Variable:
    if isinstance(variable, Columns):
        means: Array = np.asarray(variable.values.mean(axis=0)).reshape(1, -1)
        return Columns(means.repeat(count, axis=0), variable.names)
    return pd.Series(np.full(count, variable.to_numpy(dtype=float).mean()))
