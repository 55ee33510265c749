"""The columns of a Parquet file, or of a folder of parts."""

import re
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

from pglmm._errors import DataWarning, InputError, listing, warn
from pglmm._files.grid import Cell, tidy
from pglmm._files.layout import Column, Sheet, typed_sheet
from pglmm._files.libraries import parsing, require
from pglmm._files.packing import check_bytes, check_cells

if TYPE_CHECKING:
    import pyarrow as pa
    import pyarrow.parquet as pq

_MAGIC = b"PAR1"
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# Delta Lake, Hudi and Iceberg keep the parts of old versions, which only their logs tell apart.
_LOGS = ("_delta_log", ".hoodie", "metadata/*.metadata.json")


def is_parquet(raw: bytes) -> bool:
    return raw.startswith(_MAGIC + b"\x15") or (raw.startswith(_MAGIC) and raw.endswith(_MAGIC))


def read_parquet(raw: bytes, rename: dict[int, str]) -> Sheet:
    """A pandas index that has a name is a column; one that has none holds the row names."""
    require("pyarrow", "parquet", "Parquet")
    import pyarrow as pa
    import pyarrow.parquet as pq

    with parsing("Parquet file"):
        file = pq.ParquetFile(pa.BufferReader(raw))
        _check_size([file.metadata])
        return _sheet(_table(file), {}, rename)


def read_parts(folder: Path, rename: dict[int, str]) -> Sheet:
    """The parts in the order of their names. A subfolder `site=A` gives its rows that column."""
    paths = _parts(folder)
    require("pyarrow", "parquet", "Parquet")
    import pyarrow as pa
    import pyarrow.parquet as pq

    seen = []
    for path in paths:
        with parsing(f"Parquet file in {str(path)!r}"), pq.ParquetFile(folder / path) as file:
            seen.append(file.metadata)
    _check_size(seen)
    tables = []
    keys: dict[str, list[Cell]] = {}
    expected: set[str] | None = None
    for path in paths:
        with parsing(f"Parquet file in {str(path)!r}"), pq.ParquetFile(folder / path) as file:
            table = _table(file)
        own = {k: v for k, v in _partition(path).items() if k not in table.column_names}
        names = {*table.column_names, *(f"{key}=" for key in own)}
        expected = expected or names
        if names != expected:
            raise InputError(
                f"The parts {str(paths[0])!r} and {str(path)!r} differ in the columns "
                f"{listing(sorted(names ^ expected))}. Give a folder that holds one table."
            )
        tables.append(table)
        for key, value in own.items():
            keys.setdefault(key, []).extend([value] * len(table))
    with parsing("Parquet table", "Give each column one type in all the parts."):
        return _sheet(pa.concat_tables(tables, promote_options="permissive"), keys, rename)


def _parts(folder: Path) -> list[Path]:
    """The paths within the folder, without its writers' own files, such as _SUCCESS."""
    if any(any(folder.glob(log)) for log in _LOGS):
        raise InputError(
            "The folder is a Delta, Hudi or Iceberg table, whose parts include rows that were "
            "replaced or deleted. Export it as Parquet."
        )
    parts: list[Path] = []
    others: list[Path] = []
    for file in folder.rglob("*"):
        path = file.relative_to(folder)
        is_aside = any(
            name[0] == "." or (name[0] == "_" and "=" not in name) for name in path.parts
        )
        if file.is_file() and not is_aside:
            with parsing(f"Parquet file in {str(path)!r}"), file.open("rb") as opened:
                is_part = file.suffix == ".parquet" or opened.read(len(_MAGIC)) == _MAGIC
            (parts if is_part else others).append(path)
    if not parts:
        raise InputError("It is a folder with no Parquet parts. Give the name of a file.")
    if others:
        warn(f"Files that are not Parquet were left out: {listing(sorted(others))}.", DataWarning)
    return sorted(parts, key=_natural_order)


def _natural_order(path: Path) -> tuple[list[str | int], Path]:
    """So that part 2 comes before part 10."""
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path


def _partition(path: Path) -> dict[str, str]:
    pairs = (name.partition("=") for name in path.parent.parts if "=" in name)
    return {unquote(k): "" if v == _NO_VALUE else tidy(unquote(v)) for k, _, v in pairs}


def _check_size(files: "list[pq.FileMetaData]") -> None:
    check_cells(sum(each.num_rows for each in files), max(each.num_columns for each in files))
    groups = (each.row_group(i) for each in files for i in range(each.num_row_groups))
    check_bytes(sum(group.total_byte_size for group in groups))


def _table(file: "pq.ParquetFile") -> "pa.Table":
    import pyarrow as pa

    table = file.read(use_threads=False)
    for index in (table.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index.get("name") not in (None, *table.column_names):
            steps = range(index["start"], index["stop"], index["step"])  # stored as a rule only
            if len(steps) == len(table):
                table = table.append_column(str(index["name"]), pa.array(steps, pa.int64()))
    return table


def _sheet(table: "pa.Table", keys: dict[str, list[Cell]], rename: dict[int, str]) -> Sheet:
    names: list[str] = []
    columns: list[Column] = []
    indexes: list[list[Cell]] = []
    for name, stored in zip(table.column_names, table.columns, strict=True):
        # Integers with gaps would otherwise become floats, which merges long identifiers.
        column = stored.to_pandas(integer_object_nulls=True)
        if name.startswith("__index_level_"):
            indexes.append(column.tolist())
        else:
            names.append(name)
            columns.append(column)
    row_names = indexes[0] if indexes else None
    return typed_sheet([*names, *keys], [*columns, *keys.values()], len(table), rename, row_names)
