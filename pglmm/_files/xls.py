"""The sheets of an xls workbook, as Excel saved them until 2003."""

import io
from typing import TYPE_CHECKING

from pglmm._files.grid import Cell, Grid, Row, tidy
from pglmm._files.libraries import parsing
from pglmm._files.workbook import Merge, Workbook, sheet_grid

if TYPE_CHECKING:
    import xlrd

XLS = b"\xd0\xcf\x11\xe0"  # an encrypted xlsx workbook begins so too


def open_xls(raw: bytes) -> Workbook:
    import xlrd

    with parsing("xls workbook", "If it is encrypted, save it without a password."):
        book = xlrd.open_workbook(
            file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
        )  # merged ranges count as formatting, and the log would go to standard output

    def grid(title: str) -> Grid:
        with parsing("xls workbook"):
            sheet = book.sheet_by_name(title)
            rows = (
                Row(i, [_value(cell, book.datemode) for cell in row])
                for i, row in enumerate(sheet.get_rows(), 1)
            )
            merges = (
                Merge(range(top + 1, bottom + 1), range(left, right))
                for top, bottom, left, right in sheet.merged_cells
            )
            return sheet_grid(rows, merges)

    visible = [each.name for each in book.sheets() if not each.visibility]
    return Workbook(book.sheet_names(), visible, grid)


def _value(cell: "xlrd.sheet.Cell", epoch: int) -> Cell:
    import xlrd

    match cell.ctype:
        case xlrd.XL_CELL_NUMBER:
            return int(cell.value) if cell.value.is_integer() else cell.value
        case xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, epoch)
            return moment.time() if 0 <= cell.value < 1 else moment
        case xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        case xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
    return tidy(cell.value)
