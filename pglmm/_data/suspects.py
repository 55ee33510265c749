"""Notes on values that are likely not what was meant: variants of a label, and missing codes."""

import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pglmm._data.comparisons import among
from pglmm._data.table import Columns, Table
from pglmm._data.values import holds_numbers
from pglmm._errors import listing
from pglmm._formula.syntax import Node
from pglmm._formula.terms import Formula
from pglmm._model.matrices import dense
from pglmm._types import Array

# What surveys and instruments write for a missing value. One digit is too often a true value.
_NINES = [10.0**digits - 1 for digits in range(2, 10)]
_OTHERS = [98, 998, 9998, 997, 9997, 888, 8888, 777, 7777, 99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = np.array([*_NINES, *_OTHERS, *(-np.array([*_NINES, *_OTHERS, 88, 77, 9]))])
_CODES = np.append(_CODES, _CODES.astype(np.float32))
# How far out a code must lie, in lengths of the other values' tail on its side. A skewed column
# can put its largest value on a code by chance, but hardly several.
_GAP_ONCE, _GAP_REPEATED = 3.0, 1.5
_LEAST_GAP = 0.2  # of the code itself, so that the year 99 can follow 92 to 95
_LEAST_ROWS = 10  # fewer say too little about where a column ends
_MOST_NOTES = 5  # of a kind; the other columns share one note

_GENOTYPE = re.compile(r"\W*(?:\w|(?:([a-z])\W?\1\W?)+)\W*")  # a, aa, a/a, aabb
_SPACES = re.compile(r"(?<!\d) | (?!\d)")  # between digits a space keeps two numbers apart


def suspect_values(formula: Formula, table: Table) -> list[str]:
    """A note for each column of a complete table that has such values."""
    as_labels = {*formula.group_variables(), *formula.label_variables()}
    variants, codes = {}, {}
    for name, variable in table.variables.items():
        if isinstance(variable, pd.Series) and not holds_numbers(variable):
            if alike := _alike(variable):
                variants[name] = _variants_note(name, alike)
        elif name not in as_labels:
            for column, values in _ending_in_a_code(name, variable):
                if note := _code_note(column, values):
                    codes[column] = note
    return [
        *_first_few(variants, "Labels also differ only in letter case or spaces in"),
        *_first_few(codes, "There are likely codes for missing values also in"),
        *dict.fromkeys(note for node in formula.nodes() for note in _unmatched(node, table)),
    ]


def _first_few(notes: dict[str, str], lead: str) -> list[str]:
    rest = list(notes)[_MOST_NOTES:]
    return list(notes.values())[:_MOST_NOTES] + [f"{lead} {listing(rest)}."] * bool(rest)


def _alike(series: pd.Series) -> list[list[str]]:
    """The sets of labels that differ only in letter case or spaces."""
    try:
        labels = [label for label in series.unique().tolist() if isinstance(label, str)]
    except TypeError:  # lists, which are refused when the column is read
        return []
    squeezed = unicodedata.normalize("NFC", "".join("\0".join(labels).split())).casefold()
    if len(set(squeezed.split("\0"))) == len(labels) == squeezed.count("\0") + 1:
        return []  # the usual case, and quick for thousands of labels
    plain = {x: _SPACES.sub("", " ".join(unicodedata.normalize("NFC", x).split())) for x in labels}
    # Where one label is like aB, the column's short labels are codes in which case has a meaning.
    is_coded = any(len(x) == 2 and x[0].islower() and x[1].isupper() for x in plain.values())
    found: dict[str, list[str]] = {}
    for label, text in plain.items():
        keeps_case = _GENOTYPE.fullmatch(text.lower()) or (is_coded and len(text) == 2)
        found.setdefault(text if keeps_case else text.casefold(), []).append(label)
    return [sorted(each) for each in found.values() if len(each) > 1]


def _variants_note(name: str, alike: list[list[str]]) -> str:
    shown = "; ".join(listing(each) for each in alike[:_MOST_NOTES])
    more = f"; and {len(alike) - _MOST_NOTES} more sets" * (len(alike) > _MOST_NOTES)
    return (
        f"Labels of {name!r} differ only in letter case or spaces: {shown}{more}. They are kept "
        "apart. If they mean the same, spell them alike."
    )


def _ending_in_a_code(name: str, variable: pd.Series | Columns) -> Iterator[tuple[str, Array]]:
    """The columns whose least or greatest value is a code. Few are, and this is quick."""
    if isinstance(variable, pd.Series):
        values = variable.to_numpy(dtype=float)
        if values.min() in _CODES or values.max() in _CODES:
            yield name, values
        return
    matrix = variable.values
    if isinstance(matrix, np.ndarray):
        found = np.flatnonzero(np.isin([matrix.min(axis=0), matrix.max(axis=0)], _CODES).any(0))
    else:
        entries = np.flatnonzero(np.isin(matrix.data, _CODES))
        found = np.unique(np.searchsorted(matrix.indptr, entries, "right") - 1)
    for j in found:
        yield variable.names[j], dense(matrix[:, [j]]).ravel()


def _code_note(name: str, values: Array) -> str | None:
    distinct, counts = np.unique(values, return_counts=True)
    ordinary = np.flatnonzero(~np.isin(distinct, _CODES))
    if len(ordinary) < 2 or counts[ordinary].sum() < _LEAST_ROWS:
        return None
    low, high = distinct[ordinary[[0, -1]]]
    middle = np.median(values[(low <= values) & (values <= high)])
    far = np.zeros(len(distinct), dtype=bool)
    for gaps, tail in ((low - distinct, middle - low), (distinct - high, high - middle)):
        needed = np.where(counts > 1, _GAP_REPEATED, _GAP_ONCE) * max(tail, (high - low) / 2)
        far |= gaps > np.maximum(needed, _LEAST_GAP * np.abs(distinct))
    # In a column with no other negative value, the sign sets a code apart, however wide the rest.
    far |= (distinct < 0) & (low >= 0)
    if not far.any():
        return None
    held = " and ".join(
        f"{round(code, 2):.10g} in {count} row{'s' * (count > 1)}"
        for code, count in zip(distinct[far], counts[far].tolist(), strict=True)
    )
    return (
        f"Column {name!r} holds {held}, far outside its other values ({low:g} to {high:g}). That "
        "is read as a value. If it is a code for a missing one, mark it as missing."
    )


def _unmatched(node: Node, table: Table) -> Iterator[str]:
    """A label in `f %in% c(...)` that no row holds may be misspelt."""
    if node.kind == "binary" and node.value == "%in%" and node.operands[0].kind == "name":
        name, wanted = node.operands[0].value, node.operands[1].operands
        series = table.variables[name]
        texts = [each.value[1:-1] for each in wanted if each.kind == "text"]
        if isinstance(series, pd.Series) and (
            absent := [text for text in texts if not among(series, [text]).any()]
        ):
            yield f"Column {name!r} never holds {listing(absent)}, which %in% looks for."
    for operand in node.operands:
        yield from _unmatched(operand, table)
