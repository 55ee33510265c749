"""What the readers of xlsx, xls and ods share: from a sheet's cells to a grid."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from pglmm._files.grid import Grid, Row, filled
from pglmm._files.packing import check_cells


@dataclass(frozen=True)
class Workbook:
    titles: list[str]
    visible: list[str]
    grid: Callable[[str], Grid]  # reads the sheet of a title


class Merge(NamedTuple):
    rows: range  # numbers, from 1
    columns: range  # positions, from 0


def sheet_grid(rows: Iterable[Row], merges: Iterable[Merge], fault: str | None = None) -> Grid:
    """Merged cells repeat downwards here, and sideways once it is known which row is the header.

    A row or a column with no value of its own stays blank: merging only made its neighbour
    larger. A row that is one wide cell from the left edge is a title or a remark.
    """
    own = {row.number: (row.cells, at) for row in rows if (at := filled(row.cells))}
    used = sorted({j for _, at in own.values() for j in at})
    width, numbers = used[-1] + 1 if used else 0, list(own)
    check_cells(len(own), width)
    cells = {number: (row + [""] * width)[:width] for number, (row, _) in own.items()}
    spans: dict[int, list[list[int]]] = defaultdict(list)
    for merge in merges:
        top, left = merge.rows.start, merge.columns.start
        if top not in cells or left >= width or cells[top][left] == "":
            continue
        columns = _within(used, merge.columns)
        if len(columns) > 1 and own[top][1] == used[:1]:
            continue
        for number in _within(numbers, merge.rows):
            cells[number][left] = cells[top][left]
            if len(columns) > 1:
                spans[number].append(columns)
    return Grid([Row(*each) for each in cells.items()], spans=dict(spans), fault=fault)


def _within(ordered: list[int], span: range) -> list[int]:
    return ordered[bisect_left(ordered, span.start) : bisect_left(ordered, span.stop)]
