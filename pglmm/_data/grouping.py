"""A grouping factor: one column, or the combinations of several."""

import numpy as np
import pandas as pd

from pglmm._data.known import Known, Relatives, matched
from pglmm._data.table import Columns, Table
from pglmm._data.values import Factor, as_factor, holds_numbers, level_codes, require_finite
from pglmm._errors import InputError
from pglmm._formula.terms import Term, term_label
from pglmm._model.groups import Groups
from pglmm._types import Array, Indices, Mask


class Grouping:
    """The groups of the training rows, with their labels. Only `weighted` rows make a group."""

    def __init__(self, columns: Term, whole: Table, weighted: Mask | None = None) -> None:
        table = whole
        if weighted is not None and not weighted.all():
            own = {name: whole.variables[name] for node in columns for name in node.variables()}
            table = Table(own, whole.index).take(np.flatnonzero(weighted))
        self.name = term_label(columns)
        self._columns = [node.value for node in columns]
        factors = [_labels(name, table) for name in self._columns]
        self._levels = [factor.levels for factor in factors]
        if len(factors) == 1:
            codes, levels = factors[0].codes, factors[0].levels
        else:
            stacked = np.column_stack([factor.codes for factor in factors])
            self._combinations, codes = np.unique(stacked, axis=0, return_inverse=True)
            parts = [
                own[self._combinations[:, j]].astype(str) for j, own in enumerate(self._levels)
            ]
            levels = pd.Index([":".join(each) for each in zip(*parts, strict=True)])
        self.levels = levels.rename(self.name)
        self.codes = codes.ravel() if table is whole else self.codes_in(whole)
        # A row with no group has no weight, so to an engine it can be in any.
        self.groups = Groups(np.maximum(self.codes, 0), len(levels))

    def relate(self, known: Known, weights: Array, whole: Table) -> Relatives:
        """Give the groups their covariance. Its other levels get the codes after theirs."""
        if len(self._columns) > 1:
            raise InputError(
                f"known_cov is for one column, not {self.name!r}. Make a column of those labels."
            )
        sizes = self.groups.sum(weights / weights.mean())
        kinship, relatives = matched(self.name, known, self.levels, sizes)
        self.groups = Groups(self.groups.codes, self.groups.count, kinship)
        self._levels = [self._levels[0].astype(object).append(relatives.labels.astype(object))]
        self.codes = self.codes_in(whole)
        return relatives

    def codes_in(self, table: Table) -> Indices:
        """The training group of each new row; -1 if it is unseen or missing."""
        own = Table({name: table.variables[name] for name in self._columns}, table.index)
        lost = own.missing().values()
        known = np.flatnonzero(~np.any([np.zeros(len(own.index), dtype=bool), *lost], axis=0))
        own = own.take(known)
        parts = [
            level_codes(levels, _labels(name, own))
            for name, levels in zip(self._columns, self._levels, strict=True)
        ]
        codes = np.full(len(table.index), -1)
        if len(parts) == 1:
            codes[known] = parts[0]
        else:
            seen = pd.MultiIndex.from_arrays(list(self._combinations.T))
            codes[known] = seen.get_indexer(pd.MultiIndex.from_arrays(parts))
        return codes


def _labels(name: str, table: Table) -> Factor:
    variable = table.variables[name]
    if isinstance(variable, Columns):
        raise InputError(f"The grouping factor {name!r} must be one column, not a matrix.")
    if holds_numbers(variable):
        require_finite(variable.to_numpy(dtype=float), name, table.index)
    return as_factor(variable, name)
