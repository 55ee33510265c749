"""The cells of one sheet of an xlsx workbook."""

import io
import warnings
from collections.abc import Iterable
from contextlib import closing
from typing import TYPE_CHECKING

from pglmm._errors import InputError, listing, suggestion
from pglmm._files.grid import Cell, Grid, Row, filled, tidy

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet


def read_workbook(raw: bytes, sheet: str | None) -> Grid:
    """The sheet of that name, or the only visible one that holds anything."""
    try:
        with warnings.catch_warnings():  # about styles and extensions, which are not read
            warnings.filterwarnings("ignore", module="openpyxl")
            with closing(_open(raw, values=True)) as book:
                title = _choose(book, sheet)
                cells = [list(row) for row in _rows(book[title])]
            _require_computed(raw, title, cells)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its ZIP and XML parsers raise
        raise InputError(
            f"This is not a whole xlsx workbook ({type(error).__name__}: {str(error)[:100]}). "
            "Save it again as xlsx or CSV."
        ) from None
    rows = [Row(i, [_value(cell) for cell in row]) for i, row in enumerate(cells, 1)]
    rows = [row for row in rows if filled(row.cells)]
    width = max((filled(row.cells)[-1] + 1 for row in rows), default=0)
    return Grid([Row(i, (row + [""] * width)[:width]) for i, row in rows])


def _open(raw: bytes, values: bool) -> "Workbook":
    import openpyxl

    return openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)


def _rows(sheet: "ReadOnlyWorksheet") -> Iterable[Iterable["ReadOnlyCell"]]:
    sheet.reset_dimensions()  # some programs declare a size that leaves rows out
    return sheet.iter_rows()


def _value(cell: "ReadOnlyCell") -> Cell:
    value = cell.value
    return "" if value is None else tidy(value) if isinstance(value, str) else value


def _choose(book: "Workbook", sheet: str | None) -> str:
    titles = [each.title for each in book.worksheets]
    if sheet is not None:
        if sheet not in titles:
            hint = suggestion(sheet, titles) or f" Its sheets are {listing(titles)}."
            raise InputError(f"The workbook has no sheet {sheet!r}.{hint}")
        return sheet
    used = [
        each.title
        for each in book.worksheets
        if each.sheet_state == "visible"
        and any(_value(cell) != "" for row in _rows(each) for cell in row)
    ]
    if len(used) > 1:
        raise InputError(
            f"The workbook has several sheets: {listing(used)}. Choose one, as in "
            f"sheet={used[0]!r}."
        )
    return str((used or titles)[0])


def _require_computed(raw: bytes, title: str, cells: list[list["ReadOnlyCell"]]) -> None:
    """A formula that no spreadsheet program has run has no value, and would pass for missing."""
    empty = {
        cell.coordinate
        for row in cells
        for cell in row
        if cell.value is None and cell.data_type != "str" and hasattr(cell, "coordinate")
    }
    if not empty:
        return
    with closing(_open(raw, values=False)) as book:
        for cell in (cell for row in _rows(book[title]) for cell in row):
            if cell.data_type == "f" and cell.coordinate in empty:
                raise InputError(
                    f"Cell {cell.coordinate} holds a formula that was never computed. Open the "
                    "workbook in a spreadsheet program, and save it."
                )
