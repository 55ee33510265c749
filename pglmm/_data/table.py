"""The user's data, from any container, as named columns and matrices on one index."""

import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pglmm._data.arrow_views import index_without_views, without_views
from pglmm._errors import InputError, listing, suggestion
from pglmm._model.matrices import row_chunks
from pglmm._types import Array, Indices, Mask, Matrix


@dataclass(frozen=True, eq=False)
class Columns:
    """Numeric columns with names: a dense array, or a sparse one in CSC form."""

    values: Matrix  # (N, k)
    names: tuple[str, ...]

    def rows_where(self, test: Callable[[Array], Mask]) -> Mask:
        """Which rows have an entry that passes `test`, which zero must fail."""
        if isinstance(self.values, np.ndarray):
            each = (test(self.values[rows]).any(axis=1) for rows in row_chunks(self.values))
            return np.concatenate(list(each))
        found = np.zeros(self.values.shape[0], dtype=bool)
        found[self.values.indices[test(self.values.data)]] = True
        return found


Variable: TypeAlias = pd.Series | Columns


@dataclass(frozen=True, eq=False)
class Table:
    """Variables by name. Series are positional: `index` alone has the user's row labels."""

    variables: dict[str, Variable]
    index: pd.Index

    def take(self, rows: Indices) -> "Table":
        """A copy with these rows."""
        taken = {
            name: Columns(each.values[rows], each.names)
            if isinstance(each, Columns)
            else pd.Series(each.array.take(rows), dtype=each.dtype, copy=False)
            for name, each in self.variables.items()
        }
        return Table(taken, self.index[rows])

    def copy(self) -> "Table":
        """One that a change of the user's data leaves alone. Matrices are copies already."""
        own = {n: v if isinstance(v, Columns) else v.copy() for n, v in self.variables.items()}
        return Table(own, self.index.copy(deep=True))

    def padded(self, names: Iterable[str], removed: Iterable[str]) -> "Table":
        """A table on which a formula means what it does on the data whose columns are `names`.

        A dot follows the order of the columns, and a column after a minus sign must exist.
        """
        variables = dict.fromkeys(removed, pd.Series(np.zeros(len(self.index)))) | self.variables
        return Table({n: variables[n] for n in names if n in variables} | variables, self.index)

    def missing(self) -> dict[str, Mask]:
        """For each variable that has missing values, the rows."""
        masks = {
            name: each.rows_where(np.isnan) if isinstance(each, Columns) else _is_missing(each)
            for name, each in self.variables.items()
        }
        return {name: mask for name, mask in masks.items() if mask.any()}

    def frame(self) -> pd.DataFrame:
        """One DataFrame, with each matrix spread over its columns."""
        pieces = [
            as_frame(each, pd.RangeIndex(len(self.index)))
            if isinstance(each, Columns)
            else each.rename(name)
            for name, each in self.variables.items()
        ]
        return pd.concat(pieces, axis=1).set_axis(self.index).copy()


def _is_missing(series: pd.Series) -> Mask:
    if isinstance(series.dtype, np.dtype):
        return pd.isna(series.to_numpy())
    if pd.api.types.is_float_dtype(series.dtype):  # Arrow keeps NaN apart from null
        return np.isnan(series.to_numpy(dtype=float, na_value=np.nan))
    return series.isna().to_numpy()


def as_frame(columns: Columns, index: pd.Index) -> pd.DataFrame:
    """A DataFrame copy, sparse if the columns are."""
    if isinstance(columns.values, np.ndarray):
        return pd.DataFrame(columns.values.copy(), index=index, columns=columns.names)
    # One column at a time, since pandas' own conversion can make the gaps NaN.
    each = (columns.values[:, [j]].toarray().ravel() for j in range(len(columns.names)))
    arrays = {j: pd.arrays.SparseArray(values, fill_value=0.0) for j, values in enumerate(each)}
    return pd.DataFrame(arrays, index=index).set_axis(columns.names, axis=1)


def _is_polars(value: object, kind: str) -> bool:
    polars = sys.modules.get("polars")
    return polars is not None and isinstance(value, getattr(polars, kind))


def _from_polars(column: Any) -> pd.Series:
    """Without pyarrow, which polars' own conversion needs."""
    if column.dtype == sys.modules["polars"].Enum:
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    return pd.Series(column.to_numpy() if column.dtype.is_numeric() else column.to_list())


def as_columns(name: str, value: Any) -> Columns:
    """A copy of a matrix. A DataFrame's columns keep their names; others get name1, name2, ..."""
    if isinstance(value, Columns):
        return value
    if _is_polars(value, "DataFrame"):
        value = pd.DataFrame({column.name: _from_polars(column) for column in value})
    if isinstance(value, pd.Series):
        value = value.to_frame(name if value.name is None else value.name)
    labels = None
    if isinstance(value, pd.DataFrame):
        for column, dtype in value.dtypes.items():
            if not pd.api.types.is_numeric_dtype(dtype):
                raise InputError(
                    f"Column {column!r} of the matrix {name!r} is not numeric ({dtype}). "
                    "Convert it, or give it as a column of its own."
                )
        if not isinstance(value.columns, pd.RangeIndex):
            labels = tuple(map(str, value.columns))
        if value.shape[1] and all(dtype == pd.SparseDtype(float, 0) for dtype in value.dtypes):
            value = value.sparse.to_coo()  # type: ignore[attr-defined]  # the stub has no accessor
        else:
            value = value.to_numpy(dtype=float, na_value=np.nan)
    values: Matrix
    try:
        if np.iscomplexobj(value):
            raise TypeError("it is complex")
        if sparse.issparse(value):
            # The stubs narrow to a base class that their own constructors do not take.
            values = sparse.csc_array(value, dtype=float, copy=True)  # type: ignore[call-overload]
            values.sum_duplicates()
        else:
            values = np.array(np.ma.filled(np.ma.asarray(value, dtype=float), np.nan), order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"The matrix {name!r} must hold real numbers: {error}.") from None
    if values.ndim == 1:
        values = values[:, None]
    if values.ndim != 2:
        raise InputError(f"{name!r} has {values.ndim} dimensions; it must have one or two.")
    return Columns(values, labels or tuple(f"{name}{j + 1}" for j in range(values.shape[1])))


def as_variable(name: str, value: Any) -> Variable:
    """A column as a positional Series, or a matrix as `Columns`."""
    if _is_polars(value, "Series"):
        return _from_polars(value)
    if isinstance(value, pd.Series | pd.Index):
        return without_views(pd.Series(value.array, dtype=value.dtype, copy=False))
    if isinstance(value, Columns):
        return value
    try:
        dimensions = len(value.shape) if hasattr(value, "shape") else np.ndim(value)
    except ValueError:
        raise InputError(f"{name!r} is ragged: its rows differ in length.") from None
    if dimensions == 0:
        raise InputError(f"{name!r} is a single value; it needs one for each row.")
    if dimensions > 1 or sparse.issparse(value):
        return as_columns(name, value)
    return without_views(pd.Series(value))


def aligned(value: object, index: pd.Index) -> object:
    """A pandas object with the same row labels in another order, in the order of `index`."""
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    own, index = index_without_views(value.index), index_without_views(index)
    if not own.equals(index):
        comparable = index.is_unique and own.is_unique and len(value) == len(index)
        if comparable and own.isin(index).all():
            plain = without_views(value) if isinstance(value, pd.Series) else value
            return plain.set_axis(own).reindex(index)
    return value


def row_count(variable: Variable) -> int:
    return variable.values.shape[0] if isinstance(variable, Columns) else len(variable)


class Data:
    """The caller's container. Nothing is converted until it is asked for, or ever changed."""

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.argument = argument
        self.index: pd.Index | None = None
        self._frame: pd.DataFrame | None = None  # then `_values` has the labels of its columns
        pairs: list[tuple[object, object]]
        if isinstance(data, Table):
            pairs, self.index = list(data.variables.items()), data.index
        elif isinstance(data, pd.DataFrame):
            pairs, self.index = [(label, label) for label in data.columns.tolist()], data.index
            self._frame = data
        elif _is_polars(data, "DataFrame"):
            pairs, self.index = [(c.name, c) for c in data], pd.RangeIndex(len(data))
        elif isinstance(data, Mapping):
            pairs = list(data.items())
        else:
            raise InputError(
                f"{argument} must be a pandas or polars DataFrame, or a mapping from names to "
                f"columns, not {type(data).__name__}."
            )
        self._values = {str(name): value for name, value in pairs}
        self._repeated = {n for n, k in Counter(str(name) for name, _ in pairs).items() if k > 1}

    @property
    def names(self) -> list[str]:
        return list(self._values)

    def _column(self, name: str) -> object:
        return self._values[name] if self._frame is None else self._frame[self._values[name]]

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._values:
                hint = suggestion(name, self.names) or f" Its columns are {listing(self.names)}."
                raise InputError(f"{self.argument} has no column {name!r}.{hint}")

    def table(self, names: Iterable[str], extra: Mapping[str, object] | None = None) -> Table:
        """These columns, and the `extra` arrays that were passed beside the data."""
        names = list(names)
        self.require(names)
        for name in self._repeated.intersection(names):
            raise InputError(f"{self.argument} has several columns named {name!r}. Rename them.")
        values = {name: self._column(name) for name in names} | dict(extra or {})
        index, loose = self.index, set(extra or ())
        if index is None:
            labelled = (v.index for v in values.values() if isinstance(v, pd.Series | pd.DataFrame))
            index, loose = next(labelled, None), set(values)
        variables = {
            name: as_variable(
                name, value if index is None or name not in loose else aligned(value, index)
            )
            for name, value in values.items()
        }
        if index is None:
            sized = variables or {
                name: as_variable(name, self._column(name)) for name in self._values
            }
            index = pd.RangeIndex(next(map(row_count, sized.values()), 0))
        for name, variable in variables.items():
            if row_count(variable) != len(index):
                raise InputError(
                    f"{name!r} has {row_count(variable)} rows, and the rest of the "
                    f"{self.argument} has {len(index)}."
                )
        return Table(variables, index_without_views(index))
