"""Telling a file's format from its content, and handing it to that format's reader."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from pglmm import _checks as check
from pglmm._errors import InputError
from pglmm._files.choice import Request, choose
from pglmm._files.delimited import split_text
from pglmm._files.encoding import decode
from pglmm._files.layout import Sheet, find_table
from pglmm._files.numbers import as_text
from pglmm._files.ods import open_ods
from pglmm._files.packing import ZIP, unpacked, zip_kind
from pglmm._files.parquet import is_parquet, read_parquet, read_parts
from pglmm._files.r_data import is_r_data, read_r_data
from pglmm._files.statistical import read_statistical, statistical_format
from pglmm._files.workbook import Workbook
from pglmm._files.xls import XLS, open_xls
from pglmm._files.xlsx import open_xlsx

_MOST_ROWS = 10**12


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The arguments of `read_table` that say where a file's table is. Reading checks them."""

    sheet: str | None = None
    sep: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    skip_rows: Iterable[int] = ()
    rename: Mapping[int, str] | None = None


def read_sheet(path: Path, layout: Layout, request: Request | None) -> Sheet:
    """The table at `path`. A `request` may settle which of several it is."""
    sheet, sep, encoding = layout.sheet, layout.sep, layout.encoding
    header_row, skip_rows, rename = layout.header_row, layout.skip_rows, layout.rename
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise InputError(f"sep must be one character, and no quote or line end, not {sep!r}.")
    if header_row is not None:
        header_row = check.integer("header_row", header_row, 1, _MOST_ROWS)
    if not isinstance(skip_rows, Iterable):
        raise InputError(f"skip_rows lists row numbers, as in skip_rows=[2], not {skip_rows!r}.")
    skipped = {check.integer("Each of skip_rows", row, 1, _MOST_ROWS) for row in skip_rows}
    if not isinstance(rename, Mapping | None):
        raise InputError("rename maps a column's number to its name, as in rename={3: 'dose'}.")
    names = {check.integer("A column to rename", j, 1): str(n) for j, n in (rename or {}).items()}

    of_text = {"sep": sep, "encoding": encoding}
    of_grid = {"header_row": header_row, "skip_rows": skipped or None}
    encoding = None if encoding is None else str(encoding)

    if path.is_dir():
        _refuse_options("a folder", sheet=sheet, **of_text, **of_grid)
        return read_parts(path, names)
    raw = unpacked(_read_bytes(path))
    if is_parquet(raw):
        _refuse_options("a Parquet file", sheet=sheet, **of_text, **of_grid)
        return read_parquet(raw, names)
    if is_r_data(raw):
        _refuse_options("an R file", sep=sep, **of_grid)
        return read_r_data(raw, sheet, request, encoding, names)
    if (book := _workbook(raw)) is not None:
        _refuse_options("a workbook", **of_text)
        grid = cache(book.grid)

        def headers(title: str) -> Iterable[Iterable[str]]:
            try:
                return [find_table(grid(title), header_row, skipped, names).columns]
            except InputError:  # a fault must not hand the choice to another sheet
                return (map(as_text, row.cells) for row in grid(title).rows)

        offered = (title for title in book.visible if grid(title).rows)
        chosen = grid(choose("workbook", "sheet", book.titles, offered, headers, sheet, request))
        if chosen.fault is not None:
            raise InputError(chosen.fault)
        return find_table(chosen, header_row, skipped, names)
    if (format := statistical_format(raw)) is not None:
        _refuse_options(f"a file of {format.program}", sheet=sheet, sep=sep, **of_grid)
        return read_statistical(raw, format, path, encoding, names)
    _refuse_options("a text file", sheet=sheet)
    return find_table(split_text(decode(raw, encoding), sep), header_row, skipped, names)


def _workbook(raw: bytes) -> Workbook | None:
    if raw.startswith(ZIP):
        return open_ods(raw) if zip_kind(raw) == "ods" else open_xlsx(raw)
    return open_xls(raw) if raw.startswith(XLS) else None


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("There is no such file.") from None
    except OSError as error:
        raise InputError(f"It cannot be read ({error.strerror}).") from None


def _refuse_options(what: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"This is {what}, so the option {name} does not apply. Leave it out.")
