"""Where a boolean, which is a factor as in R, needs a column for False as well as for True.

The column for True is the boolean as a number, and goes by its bare name. That is enough wherever
the model then has the span of R's, as in `treated * x` or `x + I(x > 2):I(x - 2)`.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pglmm._data.table import Columns
from pglmm._data.values import Factor, row_name
from pglmm._errors import InputError
from pglmm._formula.syntax import Node
from pglmm._formula.terms import Term
from pglmm._types import Array

_NOTHING_LEFT = 1e-8  # of a column's length, after a projection: well above rounding


def two_levels(columns: Columns, index: pd.Index) -> Factor:
    """A boolean's one column, which new data may give as 0 and 1, as a factor."""
    values = np.asarray(columns.values)[:, 0]
    for row in np.flatnonzero((values != 0) & (values != 1))[:1]:
        raise InputError(
            f"{columns.names[0]!r} is {values[row]:g} in {row_name(index, row)}, but it was a "
            "boolean in the fit. Give True and False, or 1 and 0."
        )
    return Factor(values.astype(np.intp), pd.Index([False, True]))


def may_span(other: Term, term: Term, values: Mapping[Node, Columns | Factor]) -> bool:
    """Whether `other` is made of categories and of the covariates of `term`.

    To look no further keeps the test small, and in a wide table keeps it from always passing.
    """
    own = {name for node in term for name in node.variables()}
    return all(isinstance(values[node], Factor) or own >= {*node.variables()} for node in other)


def spans(columns: Array, others: Array) -> bool:
    """Whether each of `others` is a combination of `columns`, and not for want of rows."""
    if columns.shape[1] >= len(columns):
        return False
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    left = others - columns @ np.linalg.lstsq(columns, others, rcond=None)[0]
    sizes = np.linalg.norm(others, axis=0)
    return bool((np.linalg.norm(left, axis=0) <= _NOTHING_LEFT * sizes).all())
