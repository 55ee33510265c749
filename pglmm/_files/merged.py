"""Headers of several tiers, in which a merged cell stands over the names that it groups."""

from pglmm._files.grid import Cell, Grid, Row, filled
from pglmm._files.numbers import as_text, looks_numeric


def lowest_tier(grid: Grid, rows: list[Row], top: int) -> int | None:
    """Where a header would end that begins with merged cells in `rows[top]`."""
    at = top
    while rows[at].number in grid.spans and _is_followed(rows, at):
        at += 1
    if at == top or rows[at].number in grid.spans:
        return None
    grouped = (j for span in grid.spans[rows[at - 1].number] for j in span)
    return at if all(rows[at].cells[j] != "" for j in grouped) else None


def is_set_apart(grid: Grid, rows: list[Row], at: int) -> bool:
    """Whether the row that pandas leaves under such a header follows: blank, or index names."""
    return not _is_followed(rows, at) or bool(_index_names(grid, rows, at))


def stacked_header(
    grid: Grid, rows: list[Row], at: int, rename: dict[int, str]
) -> tuple[Row, list[Row]]:
    """The header that ends in `rows[at]` as one row, and the rows of data.

    The lowest tier names the columns if it tells them apart. Otherwise the tiers are joined.
    """
    tiers = [grid.spread(row).cells for row in _tiers(grid, rows, at)]
    index = _index_names(grid, rows, at)
    body = [grid.spread(row) for row in rows[at + 1 + bool(index) :]]
    names = list(tiers[-1])
    grouped = {j for tier in tiers[:-1] for j in filled(tier) if j >= len(index)}
    lowest = [rename.get(j + 1, names[j]) for j in grouped]
    if "" in lowest or len(set(lowest)) < len(lowest):
        for j in grouped:
            parts = dict.fromkeys(as_text(tier[j]) for tier in tiers if tier[j] != "")
            names[j] = "_".join(parts)
        if not _is_followed(rows, at) and [row.cells[0] for row in body] == [*range(len(body))]:
            names[0] = ""  # pandas' row numbers, above which stand the names of the tiers
    return Row(rows[at].number, index + names[len(index) :]), body


def _is_followed(rows: list[Row], at: int) -> bool:
    return at + 1 < len(rows) and rows[at + 1].number == rows[at].number + 1


def _tiers(grid: Grid, rows: list[Row], at: int) -> list[Row]:
    top = at
    while top and rows[top - 1].number in grid.spans and _is_followed(rows, top - 1):
        top -= 1
    return rows[top : at + 1]


def _index_names(grid: Grid, rows: list[Row], at: int) -> list[Cell]:
    """The names of the first columns, which pandas puts in a row of their own under the tiers."""
    tiers = _tiers(grid, rows, at)
    if len(tiers) == 1 or not _is_followed(rows, at):
        return []
    cells = rows[at + 1].cells
    names = cells[: filled(cells)[-1] + 1]
    last = len(names) - 1  # above it stand the names of the tiers, if they have any
    if last >= min(span[0] for tier in tiers[:-1] for span in grid.spans[tier.number]):
        return []
    is_named = any(filled(tier.cells[:last]) for tier in tiers)
    is_named |= tiers[0].cells[last] == tiers[-1].cells[last] != ""
    is_data = any(looks_numeric(name) or not isinstance(name, str) for name in names)
    is_data |= any(row.cells[last] == names[last] for row in rows[at + 2 :])
    return [] if is_named or is_data else names
