"""From text to cells: the separator, and quotes."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from pglmm._errors import DataWarning, InputError, warn
from pglmm._files.grid import Cell, Grid, Row, tidy

# In a tie the earlier wins: commas are common within cells, and tabs are not.
_SEPARATORS = "\t;,|"
_SAMPLE_ROWS = 200
_DECLARATION = re.compile(r'"?sep=([^"\n])"?[,;\t ]*(?=\n)', re.IGNORECASE)


def split_text(text: str, sep: str | None) -> Grid:
    """The cells of a CSV or TSV file, or of what R's write.table writes."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if declared := _DECLARATION.match(text):  # Excel's convention
        text, sep = text[declared.end() :], sep or declared[1]
    sep = sep or _separator(text)
    rows = _rows(text, sep)
    for row in rows if '"' in text else []:
        if any(
            isinstance(cell, str) and "\n" in cell and cell.count(sep) >= len(row.cells) > 1
            for cell in row.cells
        ):
            warn(
                f"A quoted cell in row {row.number} runs over several lines that look like rows. "
                "If its quotation marks are stray, remove them.",
                DataWarning,
            )
            break
    return Grid(rows, sep, text.rstrip().rpartition("\n")[2].startswith('"'))


def _rows(text: str, sep: str, most: int | None = None) -> list[Row]:
    try:
        return list(islice(_parse(text, sep), most))
    except InputError:
        if sep == " ":
            raise
    # Parsing is strict, or an open quote would swallow rows. But spaces may follow a closing one.
    return list(islice(_parse(re.sub(rf'" +(?={re.escape(sep)}|\n|$)', '"', text), sep), most))


def _parse(text: str, sep: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True, strict=True)
    number = 1
    try:
        for raw in reader:
            cells: list[Cell] = list(map(tidy, raw))
            if any(cells):
                yield Row(number, cells[:-1] if sep == " " and not cells[-1] else cells)
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"Row {number} has a quotation mark that does not close at the end of its cell. "
            "Correct it, or name the separator, as in sep=';'."
        ) from None


def _separator(text: str) -> str:
    """The one under which most rows have the same number of cells."""
    scores = {sep: _agreement(text, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if _agreement(text, " ") > 2 * max(scores[best], 0):
        return " "
    return best if scores[best] > 0 else max("," + _SEPARATORS, key=text.count)


def _agreement(text: str, sep: str) -> int:
    if sep not in text:
        return 0
    try:
        widths = [len(row.cells) for row in _rows(text, sep, _SAMPLE_ROWS)]
    except InputError:
        return 0
    usual = Counter(reversed(widths)).most_common(1)[0][0] if widths else 0
    if usual < 2:
        return 0
    first, agreeing = widths.index(usual), widths.count(usual)
    has_other_header = first > 0 and widths[first - 1] > 1 and abs(widths[first - 1] - usual) == 1
    return agreeing + has_other_header - (len(widths) - first - agreeing)
