"""The sheets of an xlsx workbook."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pglmm._files.grid import Cell, Grid, Row, tidy
from pglmm._files.libraries import parsing
from pglmm._files.packing import check_cells
from pglmm._files.workbook import Merge, Workbook, sheet_grid

if TYPE_CHECKING:
    import openpyxl
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_MERGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)["']""")


def open_xlsx(raw: bytes) -> Workbook:
    with _parsing():
        book = _open(raw, values=True)

    def grid(title: str) -> Grid:
        with _parsing():
            cells = []
            for row in _rows(book[title]):
                cells.append(list(row))
                check_cells(len(cells), max(len(cells[-1]), 1))
            rows = (Row(i, [_value(cell) for cell in row]) for i, row in enumerate(cells, 1))
            return sheet_grid(rows, _merges(book[title]), _uncomputed(raw, title, cells))

    visible = [each.title for each in book.worksheets if each.sheet_state == "visible"]
    return Workbook([each.title for each in book.worksheets], visible, grid)


@contextmanager
def _parsing() -> Iterator[None]:
    with parsing("xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which are not read
        yield


def _open(raw: bytes, values: bool) -> "openpyxl.Workbook":
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)


def _rows(sheet: "ReadOnlyWorksheet") -> Iterable[Iterable["ReadOnlyCell"]]:
    sheet.reset_dimensions()  # some programs declare a size that leaves rows out
    return sheet.iter_rows()


def _value(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    return "" if value is None else tidy(value) if isinstance(value, str) else value


def _merges(sheet: "ReadOnlyWorksheet") -> Iterator[Merge]:
    """From the XML: openpyxl lists them only in a mode that makes an object of each merged cell."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as source:
        references = _MERGE.findall(source.read())
    for reference in references:
        left, top, right, bottom = range_boundaries(reference.decode())
        yield Merge(range(top, bottom + 1), range(left - 1, right))


def _uncomputed(raw: bytes, title: str, cells: list[list["ReadOnlyCell"]]) -> str | None:
    """A formula that no spreadsheet program has run has no value, and would pass for missing."""
    empty = {
        cell.coordinate
        for row in cells
        for cell in row
        if cell.value is None and cell.data_type != "str" and hasattr(cell, "coordinate")
    }
    for row in _rows(_open(raw, values=False)[title]) if empty else ():
        for cell in row:
            if cell.data_type == "f" and cell.coordinate in empty:
                return (
                    f"Cell {cell.coordinate} holds a formula that was never computed. Open the "
                    "workbook in a spreadsheet program, and save it."
                )
    return None
