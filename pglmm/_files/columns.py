"""Giving each column its type."""

import decimal
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from pglmm._data.values import BAND, as_covariate
from pglmm._errors import DataWarning, InputError, listing, warn
from pglmm._files.grid import Cell, quoted, tidy
from pglmm._files.labelled import Labelled
from pglmm._files.layout import Sheet
from pglmm._files.numbers import (
    EXACT_BELOW,
    OTHER_MARK,
    Marks,
    all_are,
    as_text,
    is_number,
    looks_numeric,
    parse,
    plain_fractions,
)

# "strict" is "auto", but refuses a word among numbers. "label" is for grouping factors: numbers
# only where no spelling is lost.
Kind = Literal["auto", "strict", "text", "numeric", "label"]

_TRUTHS = {"true": True, "false": False}
_SHEET_ERRORS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"}
_ZERO_PADDED = re.compile(r"0[0-9]+")


class Converter:
    """Converts the columns of one sheet. Each distinct cell is read once."""

    def __init__(self, sheet: Sheet, mark: str | None, missing: Collection[str]) -> None:
        self._sheet, self._mark, self._missing = sheet, mark, {"", *missing}
        self._missing_numbers = {parse(t, mark or ".") for t in missing} - {None}

    def column(self, name: str, kind: Kind) -> pd.Series:
        cells = self._sheet.columns[name]
        if isinstance(cells, Labelled):
            return self._labelled(name, cells.without(self._is_missing), kind)
        return self._plain(name, cells, kind)

    def _plain(self, name: str, cells: Sequence[Cell] | pd.Series, kind: Kind) -> pd.Series:
        if isinstance(cells, pd.Series):
            held = pd.api.types.infer_dtype(cells)
            if held == "categorical":
                # remove_categories would sort the rest, and so change the reference level.
                levels = [each for each in cells.cat.categories if not self._is_missing(each)]
                cells = cells.cat.set_categories(levels)
            if not self._needs_reading(cells, held, kind):
                return cells
            kind = "text" if held == "string" and kind != "numeric" else kind
            cells = [_from_typed(cell) for cell in cells.astype(object).where(cells.notna(), "")]
        # As keys, True and 1 are the same.
        cells = [as_text(cell) if isinstance(cell, bool) else cell for cell in cells]
        distinct = [cell for cell in dict.fromkeys(cells) if not self._is_missing(cell)]
        for cell in _SHEET_ERRORS.intersection(distinct):
            raise InputError(
                f"{self._place(name, cells, cell)}, a spreadsheet's error. Correct it, or read it "
                f"as missing with na_values=[{cell!r}]."
            )
        values = self._values(name, cells, distinct, kind)
        return _series([values.get(cell) for cell in cells], values.values())

    def _labelled(self, name: str, column: Labelled, kind: Kind) -> pd.Series:
        """Categories if every code has a label. Otherwise the labels only annotate a scale."""
        if kind == "numeric":
            codes = column.codes
            return codes if column.is_numeric else self._plain(name, codes, kind)
        named = column.named_codes()
        if kind == "text" or not column.is_numeric or 0 < len(named) == column.codes.nunique():
            return column.categories()
        if named and kind != "label":
            shown = listing(f"{as_text(code)} = {column.labels[code]}" for code in named)
            warn(
                f"Column {name!r} has labels for only some of its values ({shown}), so it was read "
                f"as numbers. Confirm that with numeric=[{name!r}], read it as categories with "
                f"text=[{name!r}], or read a code as missing, as in "
                f"na_values=[{column.labels[named[-1]]!r}].",
                DataWarning,
            )
        return column.codes

    def _needs_reading(self, typed: pd.Series, held: str, kind: Kind) -> bool:
        if held == "categorical":
            return kind == "numeric"
        if typed.dtype == object or held == "string":
            return held in ("string", "integer", "decimal", "boolean", "empty")
        return kind == "text" or (typed.dtype.kind in "iuf" and bool(self._missing_numbers))

    def _is_missing(self, cell: Cell) -> bool:
        if cell in self._missing:
            return True
        if not self._missing_numbers:
            return False
        if not isinstance(cell, str):
            return cell in self._missing_numbers
        return any(parse(cell, mark) in self._missing_numbers for mark in self._mark or ".,")

    def _place(self, name: str, cells: Sequence[Cell], cell: Cell) -> str:
        row = self._sheet.numbers[cells.index(cell)]
        return f"Row {row} of column {name!r} holds {quoted(cell)}"

    def _values(
        self, name: str, cells: list[Cell], distinct: list[Cell], kind: Kind
    ) -> Mapping[Cell, Cell | None]:
        """What each distinct cell stands for."""
        if kind not in ("text", "label") and self._mark != ",":
            measurements = plain_fractions(distinct)  # the usual column, read in one pass
            if measurements is not None:
                return measurements
        if kind != "text" and distinct and all(str(c).casefold() in _TRUTHS for c in distinct):
            return {cell: _TRUTHS[str(cell).casefold()] for cell in distinct}
        if kind == "text" or (kind != "numeric" and _are_identifiers(distinct)):
            return {cell: as_text(cell) for cell in distinct}
        if kind == "label":
            return _labels(name, distinct)
        words = {cell for cell in distinct if not looks_numeric(cell)}
        if kind != "numeric" and words and not self._is_mostly_numbers(cells, distinct, words):
            is_text = any(isinstance(cell, str) or is_number(cell) for cell in distinct)
            return {cell: as_text(cell) if is_text else cell for cell in distinct}
        if kind != "numeric" and words and _are_bands(name, cells, distinct):
            return {cell: as_text(cell) for cell in distinct}
        mark = self._mark or self._infer_mark(name, cells, distinct)
        values = {cell: parse(cell, mark) if isinstance(cell, str) else cell for cell in distinct}
        strays = [cell for cell, value in values.items() if not is_number(value)]
        if strays:
            self._report_stray(name, cells, strays[0], kind)
        elif kind != "numeric" and (twins := _twins(values)):
            warn(
                f"Column {name!r} holds {quoted(twins[0])} and {quoted(twins[1])}, which were read "
                f"as one number. Confirm that with numeric=[{name!r}], or use text=[{name!r}].",
                DataWarning,
            )
        return {cell: as_text(cell) for cell in distinct} if strays else values

    def _report_stray(self, name: str, cells: list[Cell], cell: Cell, kind: Kind) -> None:
        message = (
            f"{self._place(name, cells, cell)}, which is not a number. Correct it, read it as "
            f"missing with na_values=[{as_text(cell)[:100]!r}], or leave the row out with "
            f"skip_rows=[{self._sheet.numbers[cells.index(cell)]}]."
        )
        if kind != "numeric":
            message += f" If the column holds labels, say so with text=[{name!r}]."
        if kind != "auto":
            raise InputError(message)
        warn(f"{message} It was read as text.", DataWarning)

    def _is_mostly_numbers(self, cells: list[Cell], distinct: list[Cell], words: set[Cell]) -> bool:
        present = set(distinct)
        return 2 * sum(cell in words for cell in cells) < sum(cell in present for cell in cells)

    @cached_property
    def _marks_of_file(self) -> set[str]:
        """The decimal marks that columns of numbers prove."""
        proven: set[str] = set()
        for cells in self._sheet.columns.values():
            if not isinstance(cells, pd.Series | Labelled):
                distinct = set(cells) - self._missing
                if (own := Marks(distinct).proven).keys() - proven:
                    proven.update(own if all(map(looks_numeric, distinct)) else ())
        return proven

    def _infer_mark(self, name: str, cells: list[Cell], distinct: list[Cell]) -> str:
        """Other columns can show that a mark is decimal, but never that it parts thousands."""
        marks, choose = Marks(distinct), "decimal='.' or decimal=','"
        if len(marks.proven) == 2:
            raise InputError(
                f"{self._place(name, cells, marks.proven[','])}, but the column also has "
                f"{quoted(marks.proven['.'])}. Use one decimal mark, or read the column as labels "
                f"with text=[{name!r}]."
            )
        for mark, cell in marks.doubtful.items():
            if mark in marks.proven or mark in marks.grouping:
                continue
            is_usual = mark == "." and self._sheet.sep != ";" and not self._marks_of_file
            if (
                marks.proven
                or len(marks.doubtful) > 1
                or not (is_usual or self._marks_of_file == {mark})
            ):
                raise InputError(
                    f"{self._place(name, cells, cell)}, which could be {parse(cell, mark)} or "
                    f"{parse(cell, OTHER_MARK[mark])}. Name the decimal mark with {choose}."
                )
        mark = next(iter(marks.proven or marks.doubtful), ".")
        if mark == "," and "." in self._marks_of_file:
            raise InputError(
                f"{self._place(name, cells, marks.proven[','])}, but other columns have decimal "
                f"points. Use one decimal mark, or read the column as labels with text=[{name!r}]."
            )
        return mark


def _from_typed(value: Cell | decimal.Decimal) -> Cell:
    if isinstance(value, decimal.Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return tidy(value) if isinstance(value, str) else value


def _are_identifiers(distinct: list[Cell]) -> bool:
    """Digits that a number would change: with leading zeros, or too many for a float."""
    digits = {text for text in map(str, distinct) if text.isascii() and text.isdigit()}
    if not any(_ZERO_PADDED.fullmatch(text) or float(text) >= EXACT_BELOW for text in digits):
        return False
    would_merge = len(set(map(float, digits))) < len(digits)
    return would_merge or not any(looks_numeric(c) for c in distinct if str(c) not in digits)


def _are_bands(name: str, cells: list[Cell], distinct: list[Cell]) -> bool:
    """Whole numbers and ranges, such as 0, 1, 2 and 3+, that a fit would take for labels."""
    texts = {cell: as_text(cell) for cell in distinct}
    if not all(map(BAND.fullmatch, texts.values())):
        return False
    column = pd.Series([texts[cell] for cell in cells if cell in texts])
    try:
        as_covariate(column, name, column.index)
    except InputError:  # measurements with a limit of detection
        return False
    return True


def _labels(name: str, distinct: list[Cell]) -> Mapping[Cell, Cell]:
    numbers = {cell: parse(cell, ".") if isinstance(cell, str) else cell for cell in distinct}
    exact: dict[Cell, Cell] = {
        cell: value
        for cell, value in numbers.items()
        if is_number(value) and (cell == value or cell in (as_text(value), str(value)))
    }
    if len(exact) == len(distinct):
        return exact
    labels = {cell: as_text(exact.get(cell, cell)) for cell in distinct}
    spellings: dict[float, str] = {}
    for cell, value in numbers.items():
        if is_number(value) and spellings.setdefault(value, labels[cell]) != labels[cell]:
            warn(
                f"Column {name!r} holds {quoted(spellings[value])} and {quoted(cell)}, which were "
                f"read as two labels. Confirm that with text=[{name!r}], or use "
                f"numeric=[{name!r}].",
                DataWarning,
            )
            break
    return labels


def _twins(values: Mapping[Cell, Cell | None]) -> tuple[str, str] | None:
    """Two spellings of one fraction, such as 1.1 and 1.10, which might be two labels."""
    seen: dict[float, str] = {}
    for cell, value in values.items():
        if not (isinstance(cell, str) and isinstance(value, float)):
            continue
        if value > 1 and value % 1 and seen.setdefault(value, cell) != cell:
            return seen[value], cell
    return None


def _series(values: list[Cell | None], distinct: Collection[Cell | None]) -> pd.Series:
    types, has_gaps = set(map(type, distinct)), None in values
    if types == {bool}:
        return pd.Series(values, dtype="boolean" if has_gaps else bool)
    if all_are(distinct, int) and not has_gaps and max(map(abs, distinct)) < 2**63:
        return pd.Series(values, dtype=np.int64)
    if types <= {int, float}:
        return pd.Series(np.array(values, dtype=float))
    return pd.Series(values)
