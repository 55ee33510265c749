"""The data frames in R's .rds and .RData files.

rdata parses the file into a tree. Only data frames are converted from it: other objects are passed
over, and nothing is evaluated.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from pglmm._files.choice import Request, choose
from pglmm._files.grid import Cell
from pglmm._files.layout import Sheet, typed_sheet
from pglmm._files.libraries import parsing, require
from pglmm._files.packing import check_cells
from pglmm._files.r_vectors import Vectors

if TYPE_CHECKING:
    from rdata.parser import RData, RObject, RObjectInfo

_WORKSPACE = re.compile(rb"RD[XAB][23]\n[XAB]\r?\n")
# As text, the format is followed by two versions of R, which tell it from a CSV column named A.
_OBJECT = re.compile(rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\s+[23]\s+[0-9]{6}\s+(?:131840|197888)\s")
_REMEDY = "Save the data frame alone, with saveRDS."


def is_r_data(raw: bytes) -> bool:
    return bool(_WORKSPACE.match(raw) or _OBJECT.match(raw))


def read_r_data(
    raw: bytes,
    sheet: str | None,
    request: Request | None,
    encoding: str | None,
    rename: dict[int, str],
) -> Sheet:
    require("rdata", "stats", "an R file")
    with parsing("R file, or it also holds an object such as a fitted model", _REMEDY):
        parsed = _parse(raw)
        vectors = Vectors(encoding or parsed.extra.encoding)
        frames = dict(_frames(parsed.object, vectors))

        def headers(title: str) -> list[list[str]]:
            return [[*vectors.names(frames[title]), *rename.values()]]

        title = choose("file", "data frame", list(frames), frames, headers, sheet, request)
        length, row_names = _rows(frames[title], vectors)
        check_cells(length, len(frames[title].value))
        found = list(vectors.columns(frames[title], length))
    names, columns = [name for name, _ in found], [column for _, column in found]
    return typed_sheet(names, columns, length, rename, row_names)


def _parse(raw: bytes) -> "RData":
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    def sequence(state: "RObject") -> tuple["RObjectInfo", object]:
        """rdata's own has no limit on the length, and cuts a falling sequence short."""
        length, start, step = map(int, state.value)
        check_cells(length, 1)
        return replace(state.info, attributes=False), start + step * np.arange(length)

    def digits(state: "RObject") -> tuple["RObjectInfo", object]:
        """as.character of numbers, in which rdata's own does not keep NA."""
        numbers, rest = state.value
        values = np.ma.filled(numbers.value.astype(float), np.nan)
        filled = replace(state, value=(replace(numbers, value=values), rest))
        info, texts = DEFAULT_ALTREP_MAP[b"deferred_string"](filled)
        for i in np.flatnonzero(np.isnan(values)):
            texts[i].value = None
        return info, texts

    compact = {
        **DEFAULT_ALTREP_MAP,
        b"compact_intseq": sequence,
        b"compact_realseq": sequence,
        b"deferred_string": digits,
    }
    extension = ".RData" if _WORKSPACE.match(raw) else ".rds"
    return parse_data(raw, altrep_constructor_dict=compact, extension=extension)


def _frames(top: "RObject", vectors: Vectors) -> Iterator[tuple[str, "RObject"]]:
    """The object itself, or those in a workspace or a list, by name."""
    members = vectors.pairs(top)
    if "data.frame" in vectors.classes(top):
        members = {"data": top}
    elif top.info.type.name == "VEC" and not vectors.classes(top):
        members = dict(zip(vectors.names(top), top.value, strict=True))
    return ((name, each) for name, each in members.items() if "data.frame" in vectors.classes(each))


def _rows(frame: "RObject", vectors: Vectors) -> tuple[int, list[Cell] | None]:
    """The number of rows, and their names unless R only counts them."""
    names = vectors.attributes(frame)["row.names"]
    if names.info.type.name == "STR":
        return len(names.value), [text or "" for text in vectors.texts(names)]
    if np.ma.is_masked(names.value):  # NA and the length
        return abs(int(names.value[1])), None
    numbers = names.value.tolist()
    is_counted = numbers == list(range(1, len(numbers) + 1))
    return len(numbers), None if is_counted else [str(int(each)) for each in numbers]
