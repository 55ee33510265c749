"""Known covariances among the levels of grouping factors, checked and matched by label."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pglmm import _limits as limits
from pglmm._data.table import as_columns
from pglmm._data.values import Factor, label_text, level_codes
from pglmm._errors import InputError, listing
from pglmm._model.kinship import Kinship
from pglmm._model.matrices import dense
from pglmm._types import Array, Indices

_ROUNDING = 1e-4  # of the mean diagonal: as much as four decimals in a file can be off by


@dataclass(frozen=True, eq=False)
class Known:
    """A symmetric positive semi-definite matrix, with its labels."""

    labels: pd.Index
    matrix: Array


@dataclass(frozen=True, eq=False)
class Relatives:
    """The levels of a known covariance that have no response, and its scale."""

    labels: pd.Index
    shared: Array  # (relatives, groups): their covariances with those that have, over `scale`
    scale: float  # the mean diagonal of those


def read_known(given: object) -> dict[str, Known]:
    """The argument `known_cov`."""
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise InputError("known_cov maps a grouping factor's name to its matrix: {'animal': K}.")
    return {
        name: _checked(*_labelled(value, f"known_cov[{name!r}]")) for name, value in given.items()
    }


def _positions(labels: pd.Index, wanted: pd.Index) -> Indices:
    return level_codes(labels, Factor(np.arange(len(wanted)), wanted))


def _labelled(value: Any, name: str) -> tuple[str, pd.Index, Array]:
    is_pair = isinstance(value, tuple | list) and len(value) == 2 and np.ndim(value[1]) == 1
    if not (isinstance(value, pd.DataFrame) or (is_pair and np.ndim(value[0]) != 1)):
        raise InputError(
            f"{name} needs labels: give a DataFrame whose rows and columns are named by the "
            "levels, or a pair of a matrix and its labels."
        )
    matrix, labels = value if is_pair else (value, value.index)
    labels = pd.Index(list(labels), tupleize_cols=False)
    if len(labels) > limits.KNOWN_LEVELS:
        raise InputError(
            f"{name} has {len(labels):,} levels, and the limit is {limits.KNOWN_LEVELS:,}. Keep "
            "the rows and columns of those that have a response, or that you predict."
        )
    shape = np.shape(matrix) if hasattr(matrix, "shape") else as_columns(name, matrix).values.shape
    if shape != (len(labels),) * 2:
        raise InputError(
            f"{name} must be square, with a label for each row. It is "
            f"{' by '.join(map(str, shape))}, with {len(labels)} labels."
        )
    texts = pd.Index(map(label_text, labels.tolist()))
    if texts.has_duplicates or labels.hasnans:
        fault = (
            "a missing label" if labels.hasnans else f"{listing(texts[texts.duplicated()])} twice"
        )
        raise InputError(f"{name} has {fault}.")
    order = np.arange(len(labels)) if is_pair else _positions(value.columns, labels)
    if (order < 0).any():
        raise InputError(f"{name} has no column for its rows {listing(labels[order < 0])}.")
    return name, labels, dense(as_columns(name, matrix).values).take(order, axis=1)


def _checked(name: str, labels: pd.Index, matrix: Array) -> Known:
    def entry(i: int, j: int) -> str:
        return f"{matrix[i, j]:g} for {labels.tolist()[i]!r} with {labels.tolist()[j]!r}"

    for i, j in np.argwhere(~(np.abs(matrix) < 1e100))[:1].tolist():
        raise InputError(f"{name} must be finite, but is {entry(i, j)}.")
    tolerance = _ROUNDING * float(np.abs(matrix.diagonal()).mean())
    for i, j in np.argwhere(np.abs(matrix - matrix.T) > tolerance)[:1].tolist():
        raise InputError(
            f"{name} is not symmetric: it is {entry(i, j)}, and {entry(j, i)}. If it holds one "
            "triangle, fill in the other."
        )
    matrix = (matrix + matrix.T) / 2
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += tolerance * len(matrix) ** 0.5
    if linalg.lapack.dpotrf(shifted.T, overwrite_a=True)[1]:
        least = linalg.eigvalsh(matrix, subset_by_index=(0, 0))[0]
        raise InputError(
            f"{name} is not positive semi-definite, so it is no covariance: its least eigenvalue "
            f"is {least:.3g}. Give similarities and not distances, estimated on the same markers "
            "for every pair."
        )
    return Known(labels, matrix)


def matched(name: str, known: Known, levels: pd.Index, sizes: Array) -> tuple[Kinship, Relatives]:
    """For the groups that have a response, whose total weights are `sizes`."""
    own = _positions(known.labels, levels)
    if (own < 0).any():
        raise InputError(
            f"known_cov[{name!r}] lacks {(own < 0).sum()} of the data's {len(levels)} levels: "
            f"{listing(levels[own < 0])}. Its own labels are {listing(known.labels)}."
        )
    others, scale = (
        np.delete(np.arange(len(known.labels)), own),
        float(known.matrix[own, own].mean()),
    )
    if not scale > 0:
        raise InputError(f"known_cov[{name!r}] is zero for every level of the data.")
    relatives = Relatives(known.labels[others], known.matrix[np.ix_(others, own)] / scale, scale)
    return Kinship.of(known.matrix[np.ix_(own, own)] / scale, sizes), relatives
