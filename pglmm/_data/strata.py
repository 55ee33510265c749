"""The strata of a survival model, each of which has its own baseline hazard."""

import numpy as np

from pglmm._data.encode import Encoded
from pglmm._data.standardise import moments
from pglmm._data.table import Table
from pglmm._data.transforms import Evaluator
from pglmm._data.values import Factor, row_name
from pglmm._errors import InputError
from pglmm._formula.syntax import Node
from pglmm._types import Array, Indices, Mask

_ROUNDING = 1e-9  # of a column's size


class Strata:
    """The combinations of levels in the training rows. With no nodes there is one stratum."""

    def __init__(self, nodes: tuple[Node, ...], table: Table, evaluator: Evaluator) -> None:
        self._nodes, self._evaluator = nodes, evaluator
        factors = self._factors(table)
        order = np.lexsort([factor.codes for factor in factors[::-1]]) if factors else np.arange(0)
        self.names = tuple(dict.fromkeys(np.array(_labels(factors))[order]))

    def _factors(self, table: Table) -> list[Factor]:
        return [self._evaluator.labels(node, table) for node in self._nodes]

    def codes_in(self, table: Table) -> Indices:
        codes, position = np.zeros(len(table.index), int), {n: i for i, n in enumerate(self.names)}
        for row, label in enumerate(_labels(self._factors(table))):
            if label not in position:
                raise InputError(
                    f"The fit never saw the stratum {label!r}, which is in "
                    f"{row_name(table.index, row)}. Drop those rows."
                )
            codes[row] = position[label]
        return codes


def _labels(factors: list[Factor]) -> list[str]:
    each = (factor.levels.astype(str)[factor.codes] for factor in factors)
    return [", ".join(parts) for parts in zip(*each, strict=True)]


def absorbed(encoded: Encoded, strata: Indices, weights: Array) -> Mask:
    """The columns that are constant within every stratum, and so are part of the baselines."""
    constant = np.arange(len(encoded.names)) > 0  # the intercept is the first baseline's
    for stratum in np.unique(strata[weights > 0]):
        mean, sd = moments(encoded.values[strata == stratum], weights[strata == stratum])
        constant &= sd <= _ROUNDING * np.abs(mean)
    return constant
