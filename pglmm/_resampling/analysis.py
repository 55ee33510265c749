"""A fitting function with its formula, data and options, to be run on any set of rows."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._api.components import vc_fit, vc_select
from pglmm._api.fit import Fit
from pglmm._api.fitter import BUILDERS
from pglmm._api.screening import screen_random_effects
from pglmm._data.grouping import Grouping
from pglmm._data.recipe import read_data
from pglmm._data.response import read_ordinal
from pglmm._data.table import Columns, Data, Table, Variable
from pglmm._data.transforms import Evaluator
from pglmm._data.values import Factor
from pglmm._errors import DataWarning, InputError, warn
from pglmm._families import ZeroInflated
from pglmm._formula.syntax import Node
from pglmm._formula.terms import read_formula
from pglmm._resampling.gather import collected_warnings
from pglmm._threads import numerical_work
from pglmm._types import Indices

Fitter = Callable[..., Fit]

_WRONG_FITTER = (
    "fitter must be glmm, glmm_pen, glmm_lasso, phmm or phmm_pen (the function itself), or a "
    "function that takes their arguments and returns their Fit."
)


class Analysis:
    """Checks its arguments, and drops incomplete rows with one warning.

    `table` has the rows that count, with any array of offsets or weights as a column.
    """

    def __init__(
        self, fitter: Fitter, formula: str, data: object, options: dict[str, object]
    ) -> None:
        if isinstance(fitter, partial) and not fitter.args:
            options = fitter.keywords | options
            fitter = fitter.func
        if not callable(fitter) or fitter in (vc_fit, vc_select, screen_random_effects):
            raise InputError(_WRONG_FITTER)
        if options.get("bicq_posterior") is not None:
            raise InputError("bicq_posterior holds one data set's draws, so it cannot be shared.")
        request = BUILDERS[fitter](formula, data, **options) if fitter in BUILDERS else None
        missing = check.choice("missing", options.get("missing", "drop"), ("drop", "raise"))
        family = options.get("family")
        inflation = family.formula if isinstance(family, ZeroInflated) else None
        self._is_ordinal = request is not None and request.model.likelihood.family == "ordinal"
        table, roles, notes = read_data(
            formula, data, options.get("offset"), options.get("weights"), missing, inflation
        )
        self.formula = read_formula(formula, roles.pop("dot"), table.variables, inflation)
        if not self.formula.bars:
            raise InputError("The formula has no groups. Add a bar term such as '(1 | group)'.")
        self._fitter, self._text, self._options = fitter, formula, options | roles
        self.table = table.padded(Data(data).names, self.formula.removed)
        if request is not None:  # meet now the faults that need the data
            with numerical_work(), collected_warnings():  # each fit gives them again
                request.task()
        if "weights" in roles:
            weights = Evaluator().numbers(Node("name", roles["weights"]), table)
            self.table = self.table.take(np.flatnonzero(weights))
        for note in notes:
            warn(note, DataWarning)

    @property
    def n_rows(self) -> int:
        return len(self.table.index)

    def groupings(self) -> list[Grouping]:
        """The grouping factors, in the formula's order."""
        terms = {frozenset(bar.group): bar.group for bar in self.formula.bars}
        return [Grouping(term, self.table) for term in terms.values()]

    def factors(self) -> dict[str, Factor]:
        """Each categorical covariate, on all the rows."""
        parts = [
            self.formula.fixed,
            self.formula.inflation,
            *(bar.effects for bar in self.formula.bars),
        ]
        nodes = dict.fromkeys(node for part in parts for term in part.terms for node in term)
        values = {node.label(): Evaluator().evaluate(node, self.table) for node in nodes}
        return {name: each for name, each in values.items() if isinstance(each, Factor)}

    def categories(self) -> dict[str, Factor]:
        """An ordinal response."""
        if not self._is_ordinal:
            return {}
        response = read_ordinal(self.formula.response, self.table, np.ones(self.n_rows))
        assert response.categories is not None
        return {response.label: Factor(response.y.astype(np.intp), response.categories)}

    def strata(self) -> dict[str, Factor]:
        return {node.label(): Evaluator().labels(node, self.table) for node in self.formula.strata}

    def fit(self, rows: Indices, seed: int) -> Fit:
        data = _container(self.table.take(rows))
        fit = self._fitter(self._text, data, **self._options, seed=seed, progress=False)
        if not isinstance(fit, Fit):
            raise InputError(_WRONG_FITTER)
        return fit


def _container(table: Table) -> pd.DataFrame | dict[str, Variable]:
    """A DataFrame, or a mapping if there are matrices, as a user's own fitter expects."""
    if not any(isinstance(each, Columns) for each in table.variables.values()):
        return table.frame()
    return {
        name: each if isinstance(each, Columns) else each.set_axis(table.index)
        for name, each in table.variables.items()
    }
