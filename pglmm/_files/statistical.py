"""Files of Stata, SPSS and SAS."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pglmm import _limits as limits
from pglmm._errors import InputError
from pglmm._files.labelled import Code, with_labels
from pglmm._files.layout import Sheet, typed_sheet
from pglmm._files.libraries import parsing, require
from pglmm._files.numbers import EXACT_BELOW
from pglmm._files.packing import check_cells

_REMEDY = "Save it again, or name its encoding, as in encoding='cp1252'."
_SAS_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")


class Format(NamedTuple):
    program: str
    reader: str  # pyreadstat's function
    magic: bytes


_FORMATS = (
    Format("Stata", "read_dta", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    Format("SPSS", "read_sav", rb"\$FL[23]@\(#\)"),
    Format("SPSS", "read_por", rb"(?s).{40}ASCII SPSS PORT FILE.{300,500}SPSSPORT"),
    Format("SAS", "read_sas7bdat", rb"\x00{12}\xc2\xea\x81\x60"),
    Format("SAS", "read_xport", rb"HEADER RECORD\*{7}LIB"),
)


def statistical_format(raw: bytes) -> Format | None:
    return next((each for each in _FORMATS if re.match(each.magic, raw)), None)


def read_statistical(
    raw: bytes, format: Format, path: Path, encoding: str | None, rename: dict[int, str]
) -> Sheet:
    """Values that the file declares missing are gaps, as pyreadstat leaves them."""
    require("pyreadstat", "stats", f"a file of {format.program}")
    import pyreadstat

    if format.reader == "read_xport" and len(_SAS_MEMBER.findall(raw)) > 1:
        # pyreadstat would read the later ones as rows of the first.
        raise InputError("The transport file holds several data sets. Export one alone.")
    read = getattr(pyreadstat, format.reader)
    options = {} if encoding is None else {"encoding": encoding}
    with parsing(f"{format.program} file", _REMEDY):
        _, about = read(io.BytesIO(raw), metadataonly=True, **options)
        width = max(about.number_columns, 1)
        check_cells(about.number_rows or 0, width)
        too_many = limits.ARRAY_BYTES // (8 * width) + 1  # not every file declares its length
        frame, about = read(
            io.BytesIO(raw), dates_as_pandas_datetime=True,
            row_limit=0 if about.number_rows else too_many, **options,
        )  # fmt: skip
    check_cells(len(frame), width)
    labels = about.variable_value_labels
    if format.program == "SAS":
        labels = _catalogue_labels(path, about.original_variable_types, encoding)
    columns = [with_labels(_typed(frame[name]), labels.get(name, {})) for name in frame]
    return typed_sheet(list(frame), columns, len(frame), rename)


def _typed(column: pd.Series) -> pd.Series:
    """SPSS and SAS have only floats. Whole ones are integers, as they are from a text file."""
    is_whole = column.dtype == float and ((column % 1 == 0) & (column.abs() < EXACT_BELOW)).all()
    return column.astype("int64") if is_whole else column


def _catalogue_labels(
    path: Path, formats: Mapping[str, str | None], encoding: str | None
) -> dict[str, dict[Code, str]]:
    """SAS keeps value labels in a catalogue, which is looked for beside the data."""
    import pyreadstat

    beside = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    catalogue = next(filter(Path.is_file, beside), None)
    if catalogue is None:
        return {}
    with parsing(f"SAS catalogue in {catalogue.name!r}", "Save it again, or move it away."):
        _, about = pyreadstat.read_sas7bcat(io.BytesIO(catalogue.read_bytes()), encoding)
    known: dict[str, dict[Code, str]] = {
        _format_name(name): dict(labels.items()) for name, labels in about.value_labels.items()
    }
    return {name: known.get(_format_name(own), {}) for name, own in formats.items() if own}


def _format_name(format: str) -> str:
    """Without the width that may follow it, as in SEX8."""
    return format.upper().rstrip("0123456789.")
