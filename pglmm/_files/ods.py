"""The sheets of an OpenDocument workbook.

The XML is read here, because calamine drops merged ranges and error cells, and odfpy only builds
the same tree, more slowly.
"""

import datetime
import io
import zipfile
from collections.abc import Iterator
from xml.etree.ElementTree import Element, fromstring

from pglmm._files.grid import Cell, Grid, Row, tidy
from pglmm._files.libraries import parsing
from pglmm._files.packing import check_bytes, check_cells
from pglmm._files.workbook import Merge, Workbook, sheet_grid

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_CELLS = (f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell")
_BREAKS = {f"{_TEXT}s": " ", f"{_TEXT}tab": "\t", f"{_TEXT}line-break": "\n"}


def open_ods(raw: bytes) -> Workbook:
    with parsing("ods workbook"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        root = fromstring(archive.read("content.xml"))
    tables = root.iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table")
    sheets = {table.get(f"{_TABLE}name", ""): table for table in tables}
    hidden = {
        style.get(f"{_STYLE}name")
        for style in root.iter(f"{_STYLE}style")
        if any(each.get(f"{_TABLE}display") == "false" for each in style)
    }

    def grid(title: str) -> Grid:
        with parsing("ods workbook"):
            return _grid(sheets[title])

    visible = [t for t, table in sheets.items() if table.get(f"{_TABLE}style-name") not in hidden]
    return Workbook(list(sheets), visible, grid)


def _count(element: Element, what: str) -> int:
    return max(int(element.get(f"{_TABLE}number-{what}", 1)), 1)


def _grid(table: Element) -> Grid:
    """Equal neighbours are stored once with a count, and the blank ones reach the sheet's edge."""
    rows: list[Row] = []
    merges: list[Merge] = []
    number, fault = 1, None
    for row in table.iter(f"{_TABLE}table-row"):
        cells: list[Cell] = []
        height, j = _count(row, "rows-repeated"), 0
        for cell in (each for each in row if each.tag in _CELLS):
            value, width = _value(cell), _count(cell, "columns-repeated")
            if value != "":
                check_cells(len(rows) + height, j + width)
                cells += [""] * (j - len(cells)) + [value] * width
                down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
                if down * across > 1:
                    merges.append(Merge(range(number, number + down), range(j, j + across)))
            elif f"{_TABLE}formula" in cell.attrib and not len(cell):
                fault = fault or (
                    f"Row {number} of column {j + 1} holds a formula that was never computed. "
                    "Open the workbook in a spreadsheet program, and save it."
                )
            j += width
        rows += [Row(number + i, cells) for i in range(height if cells else 0)]
        number += height
    return sheet_grid(rows, merges, fault)


def _value(cell: Element) -> Cell:
    """The stored value. The text that a cell shows is rounded, and in the writer's language."""
    is_error = cell.get(f"{_CALC}value-type") == "error"
    match None if is_error else cell.get(f"{_OFFICE}value-type"):
        case "float" | "percentage" | "currency":
            text = cell.attrib[f"{_OFFICE}value"]
            return int(text) if text.lstrip("-").isdecimal() else float(text)
        case "boolean":
            return cell.attrib[f"{_OFFICE}boolean-value"].lower() in ("true", "1")
        case "date":
            return datetime.datetime.fromisoformat(cell.attrib[f"{_OFFICE}date-value"])
    lines = ("".join(_pieces(each)) for each in cell.iterfind(f"{_TEXT}p"))
    return tidy("\n".join(lines) or cell.get(f"{_OFFICE}string-value", ""))


def _pieces(element: Element) -> Iterator[str]:
    if element.tag in _BREAKS:
        count = int(element.get(f"{_TEXT}c", 1))
        check_bytes(count)
        yield _BREAKS[element.tag] * count
    yield element.text or ""
    for child in element:
        yield from _pieces(child)
        yield child.tail or ""
