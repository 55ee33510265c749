"""The columns of a Parquet file."""

import pandas as pd

from pglmm._errors import InputError
from pglmm._files.grid import Cell, tidy
from pglmm._files.layout import Sheet, column_names


def read_parquet(raw: bytes, rename: dict[int, str]) -> Sheet:
    """A pandas index that has a name is a column; one that has none holds the row names."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError("Reading Parquet needs pyarrow. Run: pip install pyarrow") from None
    try:
        table = pq.ParquetFile(pa.BufferReader(raw)).read(use_threads=False)
        # Integers with gaps would otherwise become floats, which merges long identifiers.
        columns = [each.to_pandas(integer_object_nulls=True) for each in table.columns]
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"This is not a whole Parquet file ({str(error)[:100]}).") from None
    names = list(map(tidy, table.column_names))
    row_names: list[Cell] | None = None
    for j in reversed(range(len(names))):
        if names[j].startswith("__index_level_"):
            del names[j]
            row_names = columns.pop(j).tolist()
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") not in (None, *names):
            steps = range(index["start"], index["stop"], index["step"])  # stored as a rule only
            if len(steps) == len(table):
                names.append(str(index["name"]))
                columns.append(pd.Series(steps))
    named = dict(zip(column_names(names, rename), columns, strict=True))
    return Sheet(named, list(range(1, len(table) + 1)), row_names)
