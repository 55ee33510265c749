"""A `Table` as the plain values and numeric arrays that an archive holds, and back."""

import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.api.extensions import ExtensionArray
from scipy import sparse

from pglmm import _limits as limits
from pglmm._data.table import Columns, Table, Variable, row_count
from pglmm._errors import InputError
from pglmm._storage.archive import Packed, Plain
from pglmm._storage.plain_labels import Unsavable, pack_label, pack_zone, unpack_label, unpack_zone
from pglmm._types import Array, Matrix

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")
Values: TypeAlias = NDArray[np.generic] | ExtensionArray  # one column

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def pack_table(table: Table) -> Packed:
    def packed(what: str, pack: Callable[[T], Packed], value: T) -> Packed:
        try:
            return pack(value)
        except Unsavable as error:
            raise InputError(
                f"{what} holds {error}, which a saved fit cannot. Convert it to text, numbers or "
                "dates, and fit again."
            ) from None

    variables = [
        [name, packed(f"Column {name!r}", _pack_variable, variable)]
        for name, variable in table.variables.items()
    ]
    return {"variables": variables, "index": packed("The data's index", pack_index, table.index)}


def unpack_table(plain: Plain) -> Table:
    index = unpack_index(plain["index"])
    limits.check_array(len(index), "A column", "")
    variables = {name: _unpack_variable(variable) for name, variable in plain["variables"]}
    if any(row_count(variable) != len(index) for variable in variables.values()):
        raise ValueError("the columns differ in length")
    return Table(variables, index)


def pack_matrix(matrix: Matrix) -> Array | Packed:
    if isinstance(matrix, np.ndarray):
        return matrix
    matrix = sparse.csc_array(matrix)
    return {"parts": [matrix.data, matrix.indices, matrix.indptr], "shape": matrix.shape}


def unpack_matrix(plain: Array | Plain) -> Matrix:
    if isinstance(plain, np.ndarray):
        return plain
    matrix = sparse.csc_array(tuple(plain["parts"]), shape=tuple(plain["shape"]))
    matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices
    return matrix


def _pack_variable(variable: Variable) -> Packed:
    if isinstance(variable, Columns):
        return {"kind": "matrix", "values": pack_matrix(variable.values), "names": variable.names}
    return _pack(variable)


def _unpack_variable(plain: Plain) -> Variable:
    if plain["kind"] != "matrix":
        values = _unpack(plain)
        return pd.Series(values, dtype=values.dtype, copy=False)
    columns = Columns(unpack_matrix(plain["values"]), tuple(plain["names"]))
    if columns.values.shape[1:] != (len(columns.names),):
        raise ValueError("a matrix does not match its names")
    return columns


def pack_index(index: pd.Index) -> Packed:
    names: Packed = {"names": [pack_label(name) for name in index.names]}
    if isinstance(index, pd.MultiIndex):
        levels = [pack_index(level) for level in index.levels]
        return names | {"kind": "multi", "levels": levels, "codes": list(index.codes)}
    if isinstance(index, pd.RangeIndex):
        return names | {"kind": "range", "range": [index.start, index.stop, index.step]}
    return names | _pack(index)


def unpack_index(plain: Plain) -> pd.Index:
    names = [unpack_label(name) for name in plain["names"]]
    if plain["kind"] == "multi":
        levels = [unpack_index(level) for level in plain["levels"]]
        return pd.MultiIndex(levels, plain["codes"], names=names)  # type: ignore[arg-type]
    if plain["kind"] == "range":
        return pd.RangeIndex(range(*plain["range"]), name=names[0])
    values = _unpack(plain)
    return pd.Index(values, dtype=values.dtype, name=names[0], tupleize_cols=False)


def _pack(column: pd.Series | pd.Index) -> Packed:
    dtype, array = column.dtype, column.array
    if isinstance(dtype, np.dtype):
        return _pack_numpy(column.to_numpy())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = pack_index(dtype.categories)
        return {"kind": "category", "codes": array.codes, "levels": levels, "order": dtype.ordered}
    if isinstance(dtype, pd.DatetimeTZDtype):
        utc = _pack_numpy(array.tz_convert(None).to_numpy())
        return {"kind": "zoned", "utc": utc, "zone": pack_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"kind": "period", "ordinals": array.asi8, "dtype": dtype.name}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [_pack(array.left), _pack(array.right)]
        return {"kind": "interval", "ends": ends, "closed": array.closed}
    if isinstance(dtype, pd.SparseDtype):
        where = {"length": len(array), "where": array.sp_index.indices}
        fill = pack_label(dtype.fill_value)
        return {"kind": "sparse", "values": _pack_numpy(array.sp_values), "fill": fill} | where
    if isinstance(dtype, pd.StringDtype):
        values = _pack_numpy(array.to_numpy(dtype=object, na_value=None))
        nullable = dtype.na_value is pd.NA
        return {"kind": "text", "values": values, "nullable": nullable, "storage": dtype.storage}
    if isinstance(array, _MASKED):
        numbers = array.to_numpy(dtype=dtype.type, na_value=dtype.type(0))
        return {"kind": "masked", "values": numbers, "mask": array.isna()}
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow as pa

        values = pa.array(array)
        is_plain = dtype.kind in "biuf" and not values.null_count
        cells = array.to_numpy() if is_plain else np.fromiter(values.to_pylist(), object)
        return {"kind": "arrow", "values": _pack_numpy(cells), "type": _pack_type(values.type)}
    raise Unsavable(f"values of the type {dtype}")


def _pack_numpy(values: NDArray[np.generic]) -> Packed:
    if values.dtype.kind in "biuf":
        return {"kind": "numbers", "values": values}
    if values.dtype.kind != "O":
        raw = np.frombuffer(values.tobytes(), np.uint8)
        return {"kind": "raw", "bytes": raw, "dtype": values.dtype.str}
    if all(type(cell) is str for cell in values):  # labels repeat, so store each once
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in values], dtype=np.int32)
        return {"kind": "objects", "labels": list(seen), "codes": codes}
    return {"kind": "objects", "labels": [pack_label(cell) for cell in values]}


def _unpack(plain: Plain) -> Any:
    """A one-dimensional NumPy or pandas array, of whatever class the file says."""
    match plain["kind"]:
        case "numbers":
            return plain["values"]
        case "raw":
            return np.frombuffer(plain["bytes"], np.dtype(plain["dtype"])).copy()
        case "objects":
            labels = np.fromiter(map(unpack_label, plain["labels"]), object)
            return labels[plain.get("codes", slice(None))]
        case "category":
            levels = unpack_index(plain["levels"])
            return pd.Categorical.from_codes(plain["codes"], levels, plain["order"])
        case "zoned":
            utc = pd.array(_unpack(plain["utc"])).tz_localize("UTC")
            return utc.tz_convert(unpack_zone(plain["zone"]))
        case "period":
            return pd.arrays.PeriodArray(plain["ordinals"], dtype=pd.PeriodDtype(plain["dtype"]))
        case "interval":
            left, right = map(_unpack, plain["ends"])
            return pd.arrays.IntervalArray.from_arrays(left, right, plain["closed"])
        case "sparse":
            limits.check_array(plain["length"], "A column", "")
            values = _unpack(plain["values"])
            dtype = pd.SparseDtype(values.dtype, unpack_label(plain["fill"]))
            full = pd.arrays.SparseArray(values, dtype=dtype)
            rows = np.full(plain["length"], -1)
            rows[plain["where"]] = np.arange(len(values))
            return full.take(rows, allow_fill=True, fill_value=dtype.fill_value).astype(dtype)
        case "text":
            return _text(_unpack(plain["values"]), plain["nullable"], plain["storage"])
        case "masked":
            array: ExtensionArray = pd.array(plain["values"])
            array[plain["mask"]] = pd.NA
            return array
        case "arrow":
            return _arrow(_unpack(plain["values"]), plain["type"])
    raise ValueError(f"an unknown kind of column, {plain['kind']!r}")


def _has_arrow() -> bool:
    return importlib.util.find_spec("pyarrow") is not None


def _text(values: NDArray[np.generic], nullable: bool, saved: str) -> Values:
    in_arrow = saved.startswith("pyarrow") and _has_arrow()
    storage: Literal["python", "pyarrow"] = "pyarrow" if in_arrow else "python"
    if nullable:
        return pd.array(values, dtype=pd.StringDtype(storage))  # type: ignore[arg-type]
    try:
        return pd.array(values, dtype=pd.StringDtype(storage, na_value=np.nan))  # type: ignore[arg-type]
    except TypeError:  # before pandas 2.3, such text is an object column
        return values


def _arrow(values: NDArray[np.generic], packed_type: list[Any]) -> Values:
    """The Arrow array; without pyarrow, the same values in the type that pandas infers."""
    if not _has_arrow():
        return pd.Series(values).infer_objects().array
    import pyarrow as pa

    kind = _unpack_type(packed_type)
    if pa.types.is_dictionary(kind):
        array = pa.array(values, kind.value_type).dictionary_encode().cast(kind)
        return pd.arrays.ArrowExtensionArray(array)
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


def _pack_type(kind: "pa.DataType") -> list[object]:
    """An Arrow type. Arrow's own format is not used, so that a file loads without pyarrow."""
    import pyarrow as pa

    if pa.types.is_timestamp(kind):
        return ["timestamp", kind.unit, kind.tz]
    if pa.types.is_decimal(kind):
        return ["decimal", kind.bit_width, kind.precision, kind.scale]
    if pa.types.is_dictionary(kind):
        return ["dictionary", *map(_pack_type, (kind.index_type, kind.value_type)), kind.ordered]
    if pa.types.is_fixed_size_binary(kind):
        return ["binary", kind.byte_width]
    try:
        pa.type_for_alias(str(kind))
    except ValueError:
        raise Unsavable(f"values of the Arrow type {kind}") from None
    return [str(kind)]


def _unpack_type(packed: list[Any]) -> "pa.DataType":
    import pyarrow as pa

    match packed:
        case ["timestamp", unit, zone]:
            return pa.timestamp(unit, zone)
        case ["decimal", int(bits), precision, scale]:
            return getattr(pa, f"decimal{bits}")(precision, scale)
        case ["dictionary", codes, values, ordered]:
            return pa.dictionary(_unpack_type(codes), _unpack_type(values), ordered)
        case ["binary", width]:
            return pa.binary(width)
    return pa.type_for_alias(packed[0])
