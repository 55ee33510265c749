"""`read_table`."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from pglmm import _checks as check
from pglmm._errors import InputError, listing, suggestion
from pglmm._files.columns import Converter, Kind
from pglmm._files.delimited import split_text
from pglmm._files.encoding import decode
from pglmm._files.grid import tidy
from pglmm._files.layout import Sheet, find_table
from pglmm._files.parquet import read_parquet
from pglmm._files.workbook import read_workbook
from pglmm._paths import as_path

_MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", ".")
_MOST_ROWS = 10**12


@check.known_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    skip_rows: Iterable[int] = (),
    rename: Mapping[int, str] | None = None,
    text: str | Iterable[str] = (),
    numeric: str | Iterable[str] = (),
    na_values: str | Iterable[str] = (),
    keep_default_na: bool = True,
) -> pd.DataFrame:
    """Read a CSV, TSV, xlsx or Parquet file, as the command line does.

    The format, the encoding, the separator, the decimal mark and the header are found from the
    content. Spaces around cells, blank rows and a title are ignored. Rows and columns are counted
    from 1, as in a spreadsheet.

    Parameters
    ----------
    path : str or path
    sheet : str, optional
        The name of a workbook's sheet. It is needed where several hold data.
    sep : str, optional
        The character between cells.
    decimal : {".", ","}, optional
        The decimal mark. The other one may then part thousands.
    encoding : str, optional
        By default UTF-8, UTF-16 or UTF-32, or else Windows-1252 with a warning.
    header_row : int, optional
        The row with the column names. The rows above it are ignored.
    skip_rows : sequence of int
        Rows to leave out, such as units or totals.
    rename : mapping from int to str, optional
        New names for the columns with these numbers.
    text, numeric : str or list of str
        Columns to read as labels, and as numbers. By default, digits with leading zeros or too
        many for a float are labels, so that 007 and 7 stay apart.
    na_values : str or list of str
        Further cells that mean missing, such as "-999".
    keep_default_na : bool
        Whether NA, N/A, n/a, #N/A, <NA>, NaN, nan, NULL and "." mean missing. An empty cell
        always does.

    Returns
    -------
    DataFrame
        An unnamed first column, as R and pandas write, is its index. Dates in a text file stay
        text. So does a column of numbers with a few words, and a warning names the first.

    Raises
    ------
    InputError
        If the file can be read in two ways. The message names the cell, and the option that
        settles it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "trial.csv")
    ...     _ = file.write_text("Trial 4\\n\\nsite;dose\\n007;0,5\\n7;NA\\n")
    ...     read_table(file).to_dict("list")
    {'site': ['007', '7'], 'dose': [0.5, nan]}
    """
    layout = Layout(
        sheet=sheet, sep=sep, encoding=encoding, header_row=header_row, skip_rows=skip_rows,
        rename=rename,
    )  # fmt: skip
    file = TableFile(
        path, layout, decimal=decimal, text=text, numeric=numeric, na_values=na_values,
        keep_default_na=keep_default_na,
    )  # fmt: skip
    frame = file.frame(dict.fromkeys(file.names, "auto"))
    return frame.reset_index(drop=True) if file.sheet.row_names is None else frame


@dataclass(frozen=True, kw_only=True)
class Layout:
    """The arguments of `read_table` that say where a file's table is. Reading checks them."""

    sheet: str | None = None
    sep: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    skip_rows: Iterable[int] = ()
    rename: Mapping[int, str] | None = None


class TableFile:
    """A file whose column names are known, so that a caller can say what it needs of each."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: Layout,
        *,
        decimal: str | None = None,
        text: str | Iterable[str] = (),
        numeric: str | Iterable[str] = (),
        na_values: str | Iterable[str] = (),
        keep_default_na: bool = True,
    ) -> None:
        self.path = as_path(path)
        mark = None if decimal is None else check.choice("decimal", decimal, (".", ","))
        missing = [tidy(str(each)) for each in _several(na_values)]
        missing += _MISSING * check.flag("keep_default_na", keep_default_na)
        as_text, as_numbers = check.names("text", text), check.names("numeric", numeric)
        for name in set(as_text) & set(as_numbers):
            raise InputError(f"Column {name!r} cannot be both text and numeric.")
        self.chosen: dict[str, Kind] = dict.fromkeys(as_text, "text")
        self.chosen.update(dict.fromkeys(as_numbers, "numeric"))
        with self._naming_the_file():
            self.sheet = _read_sheet(self.path, layout)
        self.names = list(self.sheet.columns)
        self.require(self.chosen)
        self._converter = Converter(self.sheet, mark, missing)

    def require(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.sheet.columns:
                hint = suggestion(name, self.names) or f" Its columns are {listing(self.names)}."
                raise InputError(f"{self.path}: There is no column {name!r}.{hint}")

    def frame(self, kinds: Mapping[str, Kind]) -> pd.DataFrame:
        """These columns, on the row names or else the file's row numbers. The user's kinds win."""
        self.require(kinds)
        with self._naming_the_file():
            columns = {
                name: self._converter.column(name, self.chosen.get(name, kinds[name]))
                for name in self.names
                if name in kinds
            }
        rows = pd.RangeIndex(len(self.sheet.numbers))
        return pd.DataFrame(columns, rows).set_axis(self.sheet.row_names or self.sheet.numbers)

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None


def _several(value: object) -> list[object]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _read_sheet(path: Path, layout: Layout) -> Sheet:
    sheet, sep, encoding = layout.sheet, layout.sep, layout.encoding
    header_row, skip_rows, rename = layout.header_row, layout.skip_rows, layout.rename
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1 or sep in '"\r\n'):
        raise InputError(f"sep must be one character, and no quote or line end, not {sep!r}.")
    if header_row is not None:
        header_row = check.integer("header_row", header_row, 1, _MOST_ROWS)
    if not isinstance(skip_rows, Iterable):
        raise InputError(f"skip_rows lists row numbers, as in skip_rows=[2], not {skip_rows!r}.")
    skipped = {check.integer("Each of skip_rows", row, 1, _MOST_ROWS) for row in skip_rows}
    if not isinstance(rename, Mapping | None):
        raise InputError("rename maps a column's number to its name, as in rename={3: 'dose'}.")
    names = {check.integer("A column to rename", j, 1): str(n) for j, n in (rename or {}).items()}

    raw = _read_bytes(path)
    if raw.startswith(b"PAR1\x15") or (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")):
        _refuse_options(
            "a Parquet file", sheet=sheet, sep=sep, encoding=encoding,
            header_row=header_row, skip_rows=skipped or None,
        )  # fmt: skip
        return read_parquet(raw, names)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("This is an old (xls) or encrypted workbook. Save it as xlsx or CSV.")
    if raw.startswith(b"PK\x03\x04"):
        _refuse_options("a workbook", sep=sep, encoding=encoding)
        grid = read_workbook(raw, sheet)
    else:
        _refuse_options("a text file", sheet=sheet)
        grid = split_text(decode(raw, None if encoding is None else str(encoding)), sep)
    return find_table(grid, header_row, skipped, names)


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError("There is no such file.") from None
    except OSError as error:
        raise InputError(f"It cannot be read ({error.strerror}).") from None


def _refuse_options(what: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"This is {what}, so the option {name} does not apply. Leave it out.")
