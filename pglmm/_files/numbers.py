"""Numbers as text, with a decimal point or a decimal comma."""

import datetime
import re
from collections.abc import Collection
from typing import TypeGuard, TypeVar

from pglmm._files.grid import Cell

T = TypeVar("T")

EXACT_BELOW = 2**53  # a float holds every whole number up to here
OTHER_MARK = {".": ",", ",": "."}
_SPACES = " '\u2019\u2009\u202f"  # between thousands, under either mark
_TYPOGRAPHY = {0x2212: "-", 0x2013: "-"} | {0xFEE0 + i: chr(i) for i in b"0123456789.,+-"}


def _pattern(mark: str) -> re.Pattern[str]:
    point, other = re.escape(mark), re.escape(OTHER_MARK[mark])
    plain = rf"(?:[0-9]+(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"
    grouped = rf"[1-9][0-9]{{0,2}}([{other}{_SPACES}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:{point}[0-9]*)?"
    return re.compile(rf"[+-]?(?:{plain}|{grouped}|[Ii]nf|INF|[Ii]nfinity)")


_NUMBER = {mark: _pattern(mark) for mark in OTHER_MARK}
_PLAIN = {m: str.maketrans({m: "."} | dict.fromkeys(OTHER_MARK[m] + _SPACES)) for m in OTHER_MARK}
_FRACTION = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
_EITHER = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_TYPOGRAPHY)


def parse(text: str, mark: str) -> int | float | None:
    """The number that `text` spells with this decimal mark, if any."""
    text = _ascii(text)
    match = _NUMBER[mark].fullmatch(text)
    if match is None:
        return None
    if match[1] or mark == ",":
        text = text.translate(_PLAIN[mark])
    return int(text) if len(text) < 100 and text.lstrip("+-").isdigit() else float(text)


def all_are(cells: Collection[object], kind: type[T]) -> TypeGuard[Collection[T]]:
    """Whether there are cells, and all have exactly this type."""
    return set(map(type, cells)) == {kind}


def plain_fractions(cells: Collection[Cell]) -> dict[Cell, float] | None:
    """The cells' values, if all are different numbers with a point that can only be decimal."""
    if not all_are(cells, str) or not all(map(_FRACTION.fullmatch, cells)):
        return None
    values = list(map(float, cells))
    if len(set(values)) < len(values) or not any(
        "." in c and not _EITHER.fullmatch(c) for c in cells
    ):
        return None
    return dict(zip(cells, values, strict=True))


def is_number(cell: object) -> TypeGuard[int | float]:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def looks_numeric(cell: Cell) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(_ascii(cell)) for pattern in _NUMBER.values())
    return is_number(cell)


def as_text(cell: object) -> str:
    """A typed cell as it would stand in a CSV file."""
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell)


class Marks:
    """What some cells say of their decimal mark.

    Each attribute maps a mark to the first cell that bears on it: `proven` where it can only be
    the decimal mark (0,5), `doubtful` where it could also part thousands (1,234), and `grouping`
    where it surely does (1,234.5).
    """

    def __init__(self, cells: Collection[Cell]) -> None:
        self.proven: dict[str, str] = {}
        self.doubtful: dict[str, str] = {}
        self.grouping: dict[str, str] = {}
        for cell in cells:
            if not isinstance(cell, str):
                continue
            text = _ascii(cell)
            if "," not in text and text.count(".") <= ("." in self.proven):  # it adds nothing
                continue
            if _EITHER.fullmatch(text):
                self.doubtful.setdefault("," if "," in text else ".", cell)
                continue
            for mark, other in OTHER_MARK.items():
                if _NUMBER[mark].fullmatch(text):
                    self.proven.setdefault(mark, cell)
                    if other in text:
                        self.grouping.setdefault(other, cell)
