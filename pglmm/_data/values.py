"""Reading one column as numbers or as categories, and refusing what is neither."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pglmm._data.table import Columns
from pglmm._errors import InputError, listing
from pglmm._types import Array, Indices

_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
_FEW_LEVELS = 12
_BOUND = r"[0-9]+(?:[.,][0-9]+)?"
# A whole number, or a range such as 3+, <1 or 3-5.
BAND = re.compile(
    rf"-?[0-9]+|{_BOUND} ?(?:\+|plus|(?:or|and|&) (?:more|less|fewer|over|under|above|below|up))"
    rf"|(?:[<>]=?|=[<>]|[≤≥]|over|under|above|below|up to|(?:more|less|fewer) than) ?{_BOUND}"
    rf"|{_BOUND} ?(?:[-–—]|to) ?<?{_BOUND}",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False)
class Factor:
    """Codes into `levels`."""

    codes: Indices
    levels: pd.Index
    contrast: str = "treatment"
    idle: int = 0  # so many levels, the last, are held only by rows with no weight

    def reordered(self, order: Indices) -> "Factor":
        """With the levels at these positions, which must include all that occur."""
        places = np.full(len(self.levels), -1)
        places[order] = np.arange(len(order))
        return replace(self, codes=places[self.codes], levels=self.levels[order])

    def used(self) -> "Factor":
        """Without the levels that no row holds."""
        return self.reordered(np.flatnonzero(np.bincount(self.codes)))


def row_name(index: pd.Index, position: int | np.integer) -> str:
    """The user's label of a row."""
    return f"row {index[[int(position)]].tolist()[0]!r}"


def _level_order(level: object) -> tuple[int, float | str, str]:
    if not isinstance(level, str) and isinstance(level, int | float):
        return 0, level, ""
    return 1, str(level).casefold(), str(level).swapcase()


def is_categorical(series: pd.Series) -> bool:
    """A pandas categorical, or an Arrow dictionary."""
    return series.dtype.type is pd.CategoricalDtype.type


def is_ordered(series: pd.Series) -> bool:
    """An ordered categorical."""
    dtype = series.dtype.pyarrow_dtype if isinstance(series.dtype, pd.ArrowDtype) else series.dtype
    return bool(getattr(dtype, "ordered", False))


def declared_factor(series: pd.Series, name: str) -> Factor:
    """As `as_factor`, but a categorical keeps the levels that do not occur."""
    if not is_categorical(series):
        return as_factor(series, name)
    if isinstance(series.dtype, pd.ArrowDtype):
        series = series.array.__arrow_array__().to_pandas()
    return Factor(series.cat.codes.to_numpy().astype(np.intp), series.cat.categories)


def as_factor(series: pd.Series, name: str) -> Factor:
    """The levels that occur: a categorical's in its own order, others sorted as R sorts them."""
    if is_categorical(series):
        return declared_factor(series, name).used()
    try:
        codes, levels = pd.factorize(series)
    except TypeError:
        raise InputError(
            f"Column {name!r} holds lists or other values that are not labels."
        ) from None
    if levels.dtype == object or pd.api.types.is_string_dtype(levels.dtype):
        labels = levels.tolist()
        texts = {label for label in labels if isinstance(label, str)}
        for label in (x for x in labels if not isinstance(x, str) and label_text(x) in texts):
            raise InputError(
                f"Column {name!r} holds both {label!r} and the text {label_text(label)!r}. "
                "Give it one type, as with astype(str)."
            )
        keys = list(map(_level_order, labels))
        order = np.array(sorted(range(len(labels)), key=keys.__getitem__), int)
    else:
        order = levels.argsort()
    return Factor(np.argsort(order)[codes], levels[order])


def label_text(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    if isinstance(label, datetime.date | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return str(label)


def level_codes(levels: pd.Index, factor: Factor) -> Indices:
    """Where each row's label stands in `levels`, or -1. The label 1, 1.0 and "1" are one."""
    exact = {label: i for i, label in enumerate(levels.tolist())}
    loose = {label_text(label): i for label, i in exact.items()}
    found = [exact.get(x, loose.get(label_text(x), -1)) for x in factor.levels.tolist()]
    return np.array(found, dtype=np.intp)[factor.codes]


def holds_numbers(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) in _NUMERIC_KINDS
    dtype = series.dtype
    if dtype.kind == "b":  # pandas does not count Arrow's booleans as numeric
        return True
    return pd.api.types.is_numeric_dtype(dtype) and not pd.api.types.is_complex_dtype(dtype)


def holds_booleans(series: pd.Series) -> bool:
    if series.dtype == object:
        return pd.api.types.infer_dtype(series) == "boolean"
    return series.dtype.kind == "b"


def parsed_numbers(labels: Iterable[object]) -> Array:
    """Each label as a number, or NaN."""
    text = pd.Series([str(label) for label in labels], dtype=object)
    return pd.to_numeric(text, errors="coerce").to_numpy(dtype=float)


def as_numbers(series: pd.Series, name: str, index: pd.Index) -> Array:
    """Floats, or a refusal that names the first cell that is not a number."""
    if holds_numbers(series):
        return series.to_numpy(dtype=float)
    _refuse_dates(series, name)
    stray = np.flatnonzero(np.isnan(parsed_numbers(series)))
    if len(stray):
        raise InputError(
            f"Column {name!r} must be numeric, but {row_name(index, stray[0])} holds "
            f"{str(series.iloc[stray[0]])[:60]!r}. Correct it, or mark it as missing."
        )
    raise InputError(
        f"Column {name!r} holds numbers stored as text or as categories. Convert it with "
        f"pandas.to_numeric, or write factor({name}) if they are labels."
    )


def _refuse_dates(series: pd.Series, name: str) -> None:
    kind = pd.api.types.infer_dtype(series)
    if kind.startswith(("date", "time", "period", "complex")):
        raise InputError(
            f"Column {name!r} holds {kind} values. Convert it to a number, such as days since the "
            f"start, write factor({name}), or leave it out."
        )


def as_covariate(series: pd.Series, name: str, index: pd.Index) -> Array | Factor:
    """Numbers or categories, whichever the column holds."""
    if holds_numbers(series):
        return series.to_numpy(dtype=float)
    _refuse_dates(series, name)
    factor = as_factor(series, name)
    n, count = len(series), len(factor.levels)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        numbers = parsed_numbers(factor.levels)
        is_number = ~np.isnan(numbers)
        stray = n - int(is_number[factor.codes].sum())
        measured = is_number.sum() > _FEW_LEVELS or (numbers[is_number] % 1 != 0).any()
        few_strays = 0 < stray <= max(0.02 * n, 1) and is_number.sum() > 1
        few_strays &= measured or not all(BAND.fullmatch(str(each)) for each in factor.levels)
        if few_strays or (measured and stray < n / 2):
            return as_numbers(series, name, index)
    if count > max(n / 2, _FEW_LEVELS):
        raise InputError(
            f"Column {name!r} has {count} different labels in {n} rows, so it is likely an "
            f"identifier. Leave it out, as in '. - {name}', or make it a grouping factor."
        )
    return factor


def require_finite(values: Array, name: str, index: pd.Index) -> Array:
    bad = ~np.isfinite(values) | (np.abs(values) > 1e100)
    if bad.any():
        where = tuple(np.argwhere(bad)[0])
        size = "not finite" if not np.isfinite(values[where]) else "too large"
        raise InputError(
            f"{name!r} is {size} ({values[where]}) in {row_name(index, where[0])}, and in "
            f"{int(bad.sum())} in all. Remove or correct the infinite or undefined values."
        )
    return values


def checked_matrix(
    matrix: Columns, name: str, known: tuple[str, ...] | None, index: pd.Index
) -> Columns:
    """A finite matrix, with its columns in the order of the fit."""
    for row in np.flatnonzero(matrix.rows_where(lambda x: ~(np.abs(x) < 1e100)))[:1]:
        values = matrix.values[[row]]
        values = values if isinstance(values, np.ndarray) else values.toarray()
        column = int(np.argmax(~(np.abs(values[0]) < 1e100)))
        require_finite(values[:, column], matrix.names[column], index[[row]])
    if known is None or known == matrix.names:
        return matrix
    position = {label: j for j, label in enumerate(matrix.names)}
    if all(label in position for label in known):
        return Columns(matrix.values[:, [position[label] for label in known]], known)
    unnamed = tuple(f"{name}{j + 1}" for j in range(len(known)))
    if len(matrix.names) == len(known) and unnamed in (known, matrix.names):
        return Columns(matrix.values, known)
    absent = [label for label in known if label not in position]
    raise InputError(f"The matrix {name!r} lacks the columns {listing(absent)} of the fit.")
