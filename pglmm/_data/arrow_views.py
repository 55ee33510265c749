"""Arrow's view types, whose rows pandas can neither take nor compare, as ordinary Arrow types."""

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    import pyarrow as pa

_ORDINARY = {"string_view": "large_string", "binary_view": "large_binary"}


def _is_view(dtype: object) -> bool:
    if isinstance(dtype, pd.CategoricalDtype):
        return _is_view(dtype.categories.dtype)
    if not isinstance(dtype, pd.ArrowDtype):
        return False
    return str(getattr(dtype.pyarrow_dtype, "value_type", dtype.pyarrow_dtype)) in _ORDINARY


def without_views(series: pd.Series) -> pd.Series:
    if not _is_view(series.dtype):
        return series
    if isinstance(series.dtype, pd.CategoricalDtype):
        levels = index_without_views(series.dtype.categories)
        dtype = pd.CategoricalDtype(levels, series.dtype.ordered)
        return pd.Series(pd.Categorical.from_codes(series.cat.codes, dtype=dtype), series.index)
    import pyarrow as pa

    whole = series.array.__arrow_array__()
    chunks = [_ordinary(chunk) for chunk in whole.chunks or [pa.array([], whole.type)]]
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.chunked_array(chunks)), series.index)


def _ordinary(array: "pa.Array") -> "pa.Array":
    """By way of Python's objects, since older versions of pyarrow cannot cast a view."""
    import pyarrow as pa

    if pa.types.is_dictionary(array.type):
        labels = _ordinary(array.dictionary)
        return pa.DictionaryArray.from_arrays(array.indices, labels, ordered=array.type.ordered)
    return (
        pa.array(array.to_pylist(), _ORDINARY[str(array.type)])
        if str(array.type) in _ORDINARY
        else array
    )


def index_without_views(index: pd.Index) -> pd.Index:
    if not _is_view(index.dtype):
        return index
    return pd.Index(without_views(pd.Series(index.array)).array, name=index.name)
