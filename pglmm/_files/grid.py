"""A file's cells before anything is known of their meaning."""

import datetime
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

# Text, or a typed value of a workbook or a Parquet file. An empty cell is "".
Cell: TypeAlias = str | bytes | int | float | datetime.date | datetime.time | datetime.timedelta

_PADDING = " \t\r\n\v\f\0\x1a\u200b\ufeff"


class Row(NamedTuple):
    number: int  # the line of a text file or the row of a sheet, from 1
    cells: list[Cell]


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank."""

    rows: list[Row]
    sep: str | None = None  # None for a workbook
    quotes_first_cell: bool = False  # as R does with row names
    # For a row's number, the columns of each cell that is merged sideways. The first has the value.
    spans: Mapping[int, list[list[int]]] = field(default_factory=dict)
    fault: str | None = None  # why it cannot be used, which matters only if it is chosen

    def spread(self, row: Row) -> Row:
        """The row, with the value of each merged cell in all its columns."""
        cells = list(row.cells) if row.number in self.spans else row.cells
        for first, *others in self.spans.get(row.number, []):
            for j in others:
                cells[j] = cells[first]
        return Row(row.number, cells)


def tidy(text: str) -> str:
    """Text without what cannot be seen, so that labels that look the same are the same."""
    if text.isascii():
        return text.strip(_PADDING)
    return unicodedata.normalize("NFC", text).replace("\xa0", " ").strip().strip(_PADDING)


def filled(cells: Iterable[Cell]) -> list[int]:
    """The positions of the cells that are not empty."""
    return [j for j, cell in enumerate(cells) if cell != ""]


def quoted(cell: Cell) -> str:
    """A cell, short enough for a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")
