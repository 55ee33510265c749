"""Where the table stands among a file's cells: its header, its rows and its row names."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import pandas as pd

from pglmm._errors import DataWarning, InputError, warn
from pglmm._files.grid import Cell, Grid, Row, filled, quoted, tidy
from pglmm._files.labelled import Labelled
from pglmm._files.merged import is_set_apart, lowest_tier, stacked_header
from pglmm._files.numbers import as_text, looks_numeric

_SAMPLE_ROWS = 100
# What pandas and readr call the column of row names, when a file is read and saved again.
_NO_NAME = ("", "Unnamed: 0", "...1")
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")

Column: TypeAlias = Sequence[Cell] | pd.Series | Labelled  # the last two have the file's own type


@dataclass(frozen=True)
class Sheet:
    """Named columns whose types are still open."""

    columns: Mapping[str, Column]
    numbers: list[int]  # each row's number in the file
    row_names: list[Cell] | None = None
    sep: str | None = None


def find_table(
    grid: Grid, header_row: int | None, skip_rows: Container[int], rename: dict[int, str]
) -> Sheet:
    rows = [row for row in grid.rows if row.number not in skip_rows]
    if not rows:
        raise InputError("The file is empty.")
    at = _find_header(rows, grid) if header_row is None else _row_at(rows, header_row)
    header, body = stacked_header(grid, rows, at, rename)
    if not body:
        raise InputError(f"There are no rows of data below the header in row {header.number}.")
    names = _names_over(body, header, rename, grid)
    columns: list[tuple[Cell, ...]] = list(zip(*(row.cells for row in body), strict=True))
    _check_rows(header, body, columns)

    used = [j for j, name in enumerate(names) if name or filled(list(columns[j]))]
    first = used[0]
    row_names: list[Cell] | None = None
    if names[first] in _NO_NAME and first + 1 not in rename and _can_name_rows(columns[first]):
        row_names, used = [as_text(cell) for cell in columns[first]], used[1:]
    for j in used:
        if not names[j] and j + 1 not in rename:
            raise InputError(
                f"Column {j + 1} has values, such as {quoted(_first_value(columns[j]))}, but no "
                f"name in row {header.number}. Name it with rename={{{j + 1}: 'NAME'}}, or say "
                "where the names are with header_row=N."
            )
    names = column_names(names, rename, used)
    named = {names[j]: columns[j] for j in used}
    return Sheet(named, [row.number for row in body], row_names, grid.sep)


def typed_sheet(
    names: list[str],
    columns: Sequence[Column],
    length: int,
    rename: dict[int, str],
    row_names: list[Cell] | None = None,
) -> Sheet:
    """The table of a format that knows its own names and rows."""
    named = dict(zip(column_names(list(map(tidy, names)), rename), columns, strict=True))
    return Sheet(named, list(range(1, length + 1)), row_names)


def column_names(
    names: list[str], rename: dict[int, str], used: list[int] | None = None
) -> list[str]:
    """The names after `rename`, which must all differ among the `used` positions."""
    for number in rename:
        if number > len(names):
            raise InputError(f"Cannot rename column {number}: the table has {len(names)}.")
    names = [rename.get(number, name) for number, name in enumerate(names, 1)]
    seen: dict[str, int] = {}
    for j in range(len(names)) if used is None else used:
        if seen.setdefault(names[j], j) != j:
            raise InputError(
                f"Columns {seen[names[j]] + 1} and {j + 1} are both named {quoted(names[j])}. "
                f"Give one another name, as in rename={{{j + 1}: 'NAME'}}."
            )
    return names


def _first_value(cells: tuple[Cell, ...]) -> Cell:
    return next(cell for cell in cells if cell != "")


def _row_at(rows: list[Row], number: int) -> int:
    for i, row in enumerate(rows):
        if row.number == number:
            return i
    raise InputError(f"Row {number} is blank, skipped or past the end, so it is not the header.")


def _usual_width(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _find_header(rows: list[Row], grid: Grid) -> int:
    """The first row that is as full as the data. What is above it must look like a title."""
    sample = rows[:_SAMPLE_ROWS]
    lower = sample[len(sample) // 2 :]
    width = _usual_width(lower)
    used = sorted({j for row in lower if len(row.cells) == width for j in filled(row.cells)})

    has_numbers = [any(map(looks_numeric, row.cells)) for row in sample]

    def is_full(i: int) -> bool:
        own = set(filled(rows[i].cells))
        if len(own) == len(rows[i].cells) == width - 1 > 1:
            # R's header has no name for the row names. A title has the header still to come.
            return any(has_numbers[i + 1 : i + 2]) or not any(has_numbers[i + 1 :])
        return own.issuperset(used[1:] or used)

    def is_wide(row: Row) -> bool:
        return len(filled(row.cells)) > max(len(used) / 2, 1)

    at = next(filter(is_full, range(len(sample))), 0)
    for i in range(at):
        lowest = lowest_tier(grid, sample, i)
        if lowest is not None and (
            is_set_apart(grid, sample, lowest)
            or not _looks_like_data(rows[lowest], sample[lowest + 1 :])
        ):
            return lowest
    header, below = rows[at], sample[at + 1 :]
    if _looks_like_data(header, below):
        for i in (i for i in range(at) if is_wide(rows[i])):
            if not _looks_like_data(rows[i], below):
                return i  # a header with gaps, which are reported later
        raise InputError(
            f"Row {header.number} should hold the column names, but looks like data: "
            f"{', '.join(map(quoted, header.cells[:4]))}. Add a row of names, or say which row "
            f"has them, as in header_row={header.number}."
        )
    if at and rows[at - 1].number == header.number - 1 and is_wide(rows[at - 1]):
        raise InputError(
            f"The column names could be in row {header.number - 1} or in row {header.number}. "
            f"Choose one, as in header_row={header.number}."
        )
    return at


def _looks_like_data(row: Row, below: list[Row]) -> bool:
    """Whether it has numbers, and no word above a column of numbers."""
    numeric = [looks_numeric(cell) for cell in row.cells]
    if not any(numeric):
        return False
    for j in filled(row.cells):
        under = [other.cells[j] for other in below if j < len(other.cells)]
        is_name = not numeric[j] and row.cells[j] not in ("NA", "N/A", ".")
        if is_name and sum(map(looks_numeric, under)) > len(under) / 2:
            return False
    return True


def _names_over(body: list[Row], header: Row, rename: dict[int, str], grid: Grid) -> list[str]:
    """A name, perhaps empty, for each cell of a row. All rows must have as many cells."""
    names = [" ".join(as_text(cell).splitlines()) for cell in header.cells]
    named, width = filled(names)[-1] + 1, _usual_width(body)
    if width < named or any(len(row.cells) == len(names) for row in body):
        width = width if named <= width <= len(names) else len(names)
    for row in body:
        if len(row.cells) != width:
            raise _ragged(row, header, width, grid.sep)
    longer = next((row for row in body if filled(row.cells[len(names) :])), None)
    if longer is None or width in rename:
        return (names + [""] * width)[:width]
    first = tuple(row.cells[0] for row in body)
    if width > len(names) + 1 or len(set(first)) < len(first) or not _can_name_rows(first):
        raise _ragged(longer, header, len(names), grid.sep)
    if not grid.quotes_first_cell and 1 not in rename:
        warn(
            f"The header has one name fewer than the rows have cells, so the first column "
            f"({quoted(first[0])}, ...) was read as R's row names. If it is the last name that "
            f"is missing, use rename={{{width}: 'NAME'}}.",
            DataWarning,
        )
    return ["", *names]


def _ragged(row: Row, header: Row, width: int, sep: str | None) -> InputError:
    count = len(row.cells)
    return InputError(
        f"Row {row.number} has {count} cell{'s' * (count != 1)}, ending in "
        f"{quoted(row.cells[-1])}, where the table that begins in row {header.number} has {width}. "
        f"Correct it, leave it out with skip_rows=[{row.number}], or name a separator other than "
        f"{sep!r} with sep='X'."
    )


def _can_name_rows(cells: tuple[Cell, ...]) -> bool:
    """Labels that all differ, or a count that starts again. Measurements are not row names."""
    texts = [as_text(cell) for cell in cells]
    if all(text.isdecimal() for text in texts) and len(set(texts)) < len(texts):
        return sum(float(b) - float(a) == 1 for a, b in pairwise(texts)) > 0.75 * len(texts)
    is_measured = all(looks_numeric(text) for text in texts) and not any(map(str.isdigit, texts))
    return "" not in texts and len(set(texts)) == len(texts) and not is_measured


def _check_rows(header: Row, body: list[Row], columns: list[tuple[Cell, ...]]) -> None:
    """Rows that are not observations, and that nothing later would notice."""
    for row in body:
        if row.cells == header.cells and len(columns) > 1:
            raise InputError(
                f"Row {row.number} repeats the header. Leave it out with skip_rows=[{row.number}]."
            )
    last = body[-1]
    for cell, column in zip(last.cells, columns, strict=True):
        if str(cell).casefold().rstrip(":") in _SUMMARIES and column.count(cell) == 1:
            warn(
                f"The last row says {quoted(cell)}, and was read as data. If it is a summary, "
                f"leave it out with skip_rows=[{last.number}].",
                DataWarning,
            )
            break
