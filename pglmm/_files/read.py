"""`read_table`."""

import os
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager

import pandas as pd

from pglmm import _checks as check
from pglmm._errors import InputError, listing, suggestion
from pglmm._files.choice import Request, spelling
from pglmm._files.columns import Converter, Kind
from pglmm._files.formats import Layout, read_sheet
from pglmm._files.grid import tidy
from pglmm._paths import as_path

_MISSING = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", ".")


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
    """Read a table from a file, as the command line does.

    It reads delimited text, workbooks (xlsx, xls, ods), Parquet (a file, or a folder of parts;
    needs the extra ``parquet``), and files of Stata, SPSS, SAS and R (the extra ``stats``). A file
    may be inside gzip, bzip2, xz or zip.

    The format, the encoding, the separator, the decimal mark and the header are found from the
    content. Spaces around cells, blank rows and a title are ignored. Rows and columns are counted
    from 1, as in a spreadsheet.

    Parameters
    ----------
    path : str or path
    sheet : str, optional
        The name of a workbook's sheet, or of a data frame in an R file. It is needed where
        several hold data.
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
        many for a float are labels, so that 007 and 7 stay apart. For a column with value
        labels, `text` gives the labels and `numeric` the codes.
    na_values : str or list of str
        Further cells that mean missing, such as "-999".
    keep_default_na : bool
        Whether NA, N/A, n/a, #N/A, <NA>, NaN, nan, NULL and "." mean missing. An empty cell
        always does.

    Returns
    -------
    DataFrame
        An unnamed first column, as R and pandas write, is its index. Dates in a text file stay
        text. So does a column of numbers with a few words, and a warning names the first. A few
        repeated numbers and ranges, such as 0, 1, 2 and 3+, are labels. Merged cells repeat their
        value. R's factors are categoricals, and so are codes that all have value labels, in the
        order of the codes. A partly labelled column stays numeric, with a warning. Values that
        the file declares missing are missing.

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


class TableFile:
    """A file whose column names are known, so that a caller can say what it needs of each."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: Layout,
        request: Request | None = None,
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
        text, numeric = check.names("text", text), check.names("numeric", numeric)
        self._request = request
        with self._naming_the_file():
            self.sheet = read_sheet(self.path, layout, request)
        self.names = list(self.sheet.columns)
        as_text, as_numbers = list(map(self.spelt, text)), list(map(self.spelt, numeric))
        for name in set(as_text) & set(as_numbers):
            raise InputError(f"Column {name!r} cannot be both text and numeric.")
        self.chosen: dict[str, Kind] = dict.fromkeys(as_text, "text")
        self.chosen.update(dict.fromkeys(as_numbers, "numeric"))
        self.require(self.chosen)
        self._converter = Converter(self.sheet, mark, missing)

    def spelt(self, name: str, taken: Container[str] = ()) -> str:
        """The file's spelling of a name, if there is a request. Columns in `taken` are not it."""
        if self._request is None or name in self.sheet.columns:
            return name
        with self._naming_the_file():
            own = spelling(name, [each for each in self.names if each not in taken])
        if own != name:
            self._request.note(f"The file has no column {name!r}, so {own!r} is used.")
        return own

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
