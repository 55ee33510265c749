"""Text files as people save them, and those that can be read in two ways."""

import gzip

import numpy as np
import pandas as pd
import pytest

import pglmm
from pglmm import DataWarning, InputError

CLEAN = "y,dose,site\n1,0.5,Zürich\n0,,São Paulo\n1,-12.25,Zürich\n0,3,Bern\n"
EXPECTED = pd.DataFrame(
    {
        "y": [1, 0, 1, 0],
        "dose": [0.5, np.nan, -12.25, 3],
        "site": ["Zürich", "São Paulo", "Zürich", "Bern"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
FORMS = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "declared separator": "sep=;\r\n" + EUROPEAN,
    "bars": CLEAN.replace(",", "|"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "spaces round quotes": CLEAN.replace("Zürich", ' "Zürich" '),
    "no-break spaces": CLEAN.replace(" ", "\xa0").replace("0.5", "\xa00.5"),
    "one accent decomposed": CLEAN.replace("ü", "u\u0308", 1),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n  \n"),
    "title": "Trial 4\n" + CLEAN,
    "padded title": "Trial 4,,\n,,\n" + CLEAN,
    "title with a comma": "Trial 4, final\n\n" + CLEAN,
    "titles with commas over semicolons": "Trial 4, final\nBern, May\n" + EUROPEAN,
    "empty last column": CLEAN.replace("\n", ",\n"),
    "separator after each row of data": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    **{f"missing as {m}": CLEAN.replace(",,", f",{m},") for m in ("NA", "N/A", ".", " NA ")},
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pglmm.read_table(path, **options)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), EXPECTED)


@pytest.mark.parametrize(
    ("corner", "sep", "mark"),
    [('"",', ",", "."), ('"";', ";", ","), ("", " ", "."), ("", "\t", "."), ("", " ", ",")],
    ids=["write.csv", "write.csv2", "write.table", "tabs", "write.table with commas"],
)
def test_rs_row_names_become_the_index(read, corner, sep, mark):
    text = (
        '"y"|"dose"|"site"\n"1"|1|0.5|"Zürich"\n"2"|0|NA|"São Paulo"\n'
        '"5"|1|-12.25|"Zürich"\n"9"|0|3|"Bern"\n'
    )
    table = read(corner + text.replace("|", sep).replace(".", mark))
    pd.testing.assert_frame_equal(table, EXPECTED.set_axis(["1", "2", "5", "9"]))


def test_a_short_header_without_rs_quotes_is_not_passed_in_silence(read):
    text = "id,x\n11,0.5,4\n12,0.7,5\n"
    with pytest.warns(DataWarning, match=r"row names.*rename=\{3: "):
        assert read(text).index.tolist() == ["11", "12"]
    assert read(text, rename={3: "z"}).loc[1].tolist() == [12, 0.7, 5]


def test_windows_1252_is_read_with_a_warning_that_shows_a_cell(read):
    with pytest.warns(DataWarning, match="Windows-1252: row 2 has 'Zürich'"):
        pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    pd.testing.assert_frame_equal(read(CLEAN.encode("cp1252"), encoding="cp1252"), EXPECTED)


# The file, what the refusal says, the option that settles it, and column x as it is then.
AMBIGUOUS = [
    ('g,x\na,"1,234"\nb,7\n', "Row 2 of column 'x'.*1.234 or 1234", {"decimal": "."}, [1234, 7]),
    ("g;x\na;1,234\nb;7\n", "'1,234'", {"decimal": ","}, [1.234, 7]),
    ("g;x\na;1.234\nb;7\n", "'1.234'", {"decimal": ","}, [1234, 7]),
    ("z\tx\n0,5\t1.234\n1\t7\n", "'1.234'", {"decimal": ","}, [1234, 7]),
    ('z,x\n0.5,"1,234"\n1,7\n', "'1,234'", {"decimal": "."}, [1234, 7]),
    ('g,x\na,0.5\nb,"1,234"\n', "Row 3", {"decimal": "."}, [0.5, 1234]),
    ("g;x\na;0.5\nb;1,5\n", "'1,5'.*'0.5'", {"text": "x"}, ["0.5", "1,5"]),
    ('z,x\n0.5,"1,2"\n1,"2,3"\n', "decimal points", {"text": "x"}, ["1,2", "2,3"]),
    ("x,g,x\n1,a,2\n", "Columns 1 and 3 are both named 'x'", {"rename": {1: "w"}}, [2]),
    ("g,,z\na,1,2\nb,3,4\n", "Column 2 has values", {"rename": {2: "x"}}, [1, 3]),
    (",g\n0,a\n1,b\n0,c\n0,d\n", "Column 1 has values", {"rename": {1: "x"}}, [0, 1, 0, 0]),
    ("x,g\n1,a\n2\n3,c\n", "Row 3 has 1 cell", {"skip_rows": [3]}, [1, 3]),
    ("x,z,g\n1,2,a\n2,0,5,\n3,4,c\n", "Row 3 has 4 cells", {"skip_rows": [3]}, [1, 3]),
    ("x,g\n1,a\nx,g\n3,c\n", "Row 3 repeats the header", {"skip_rows": [3]}, [1, 3]),
    ("x,2020\na,1\nb,2\n", "looks like data", {"header_row": 1}, ["a", "b"]),
    ("A,,B,B\nx,y,z,w\n1,2,3,4\n5,6,7,8\n", "row 1 or in row 2", {"header_row": 2}, [1, 5]),
    ("x,g\n1,a\n#DIV/0!,b\n", "Row 3.*#DIV/0!", {"na_values": "#DIV/0!"}, [1, np.nan]),
    ("g,x\na,Москва\n".encode("cp1251"), "Row 2 is not", {"encoding": "cp1251"}, ["Москва"]),
]


@pytest.mark.parametrize(("content", "message", "option", "x"), AMBIGUOUS)
def test_a_refusal_names_the_place_and_the_option_that_settles_it(
    read, content, message, option, x
):
    with pytest.raises(InputError, match=f"data.csv: .*{message}.*{next(iter(option))}="):
        read(content)
    np.testing.assert_equal(read(content, **option)["x"].tolist(), x)


@pytest.mark.parametrize(
    ("content", "x"),
    [
        ("g,x\na,1.234\nb,2.5e3\n", [1.234, 2500]),
        ("g,x\na,1.234\nb,7\n", [1.234, 7]),
        ("z;x\n0,5;1,234\n1;7\n", [1.234, 7]),
        ("g;x\na;1.234,5\nb;2.000\n", [1234.5, 2000]),
        ('g,x\na,"1,234,567"\nb,"2,000"\n', [1234567, 2000]),
        ("g;x\na;1\u202f234,5\nb;-Inf\n", [1234.5, -np.inf]),
        ("g,x\na,0.30000000000000004\nb,5e-324\n", [0.1 + 0.2, 5e-324]),
        ("g,x\na,TRUE\nb,false\n", [True, False]),
        ("g,x\na,007\nb,7\n", ["007", "7"]),
        ("g,x\na,007\nb,7\nc,7.1\n", ["007", "7", "7.1"]),
        ("g,x\na,9007199254740993\nb,\n", ["9007199254740993", np.nan]),
        ("g,x\na,None\nb,1_000\n", ["None", "1_000"]),
        ('g,x\na,"two\nlines"\nb,"say ""no"""\n', ["two\nlines", 'say "no"']),
        ("x\nlow\nhigh\n", ["low", "high"]),
        ("y;weight, kg;x\n1;0,5;2\n0;1,5;3\n", [2, 3]),
    ],
)
def test_cells_have_their_exact_values(read, content, x):
    cells = [np.nan if cell is None else cell for cell in read(content)["x"].tolist()]
    np.testing.assert_equal(cells, x)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("y,x\n", "no rows of data"),
        ("1,0.5,a\n0,0.7,b\n", "Row 1 should hold the column names"),
        ("1,,a\n0,0.7,b\n1,0.2,c\n", "should hold the column names"),
        ('y,g\n1,"a\n0,b\n1,"c"\n', "Row 2 has a quotation mark"),
        ("y,x,g\n1,0,5,a\n1,2,5,b\n", "Row 2 has 4 cells"),
        ("g,x\nZürich,1\n".encode() + "Zürich,2\n".encode("cp1252"), "Row 3 is not UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\2", "not a CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "not a whole compressed file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "xls"),
    ],
)
def test_what_is_not_a_table_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("g,x\na,1.1\nb,1.10\n", "'1.1' and '1.10'.*one number"),
        ("g,x\n-,kg\na,1\nb,2\n", "Row 2 of column 'x' holds 'kg'"),
        ("g,x\na,1\nb,2\nTotal,3\n", r"'Total'.*skip_rows=\[4\]"),
        ('x,g\n1,"\n2,b\n3,"\n4,c\n', "row 2 runs over several lines"),
    ],
)
def test_a_doubtful_reading_gives_a_warning(read, content, message):
    with pytest.warns(DataWarning, match=message):
        read(content)


def test_the_options_for_types_and_missing_values_act(read):
    text = "month,land,x\n01,NA,-999.0\n02,DE,4\n"
    table = read(text, numeric="month", keep_default_na=False, na_values=["-999"])
    np.testing.assert_equal(
        table.to_dict("list"), {"month": [1, 2], "land": ["NA", "DE"], "x": [np.nan, 4]}
    )
    assert read("g;x\na;-999,0\nb;0,5\n", na_values="-999")["x"].isna().tolist() == [True, False]
    with pytest.raises(InputError, match="Row 3 of column 'land' holds 'DE'"):
        read(text, numeric=["land"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": "sit"}, "Did you mean 'site'"),
        ({"decimals": ","}, "Did you mean 'decimal'"),
        ({"sep": ";;"}, "one character"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"encoding": "ascii"}, "Row 2 is not valid ascii"),
        ({"sheet": "A"}, "does not apply"),
        ({"skip_rows": 2}, "lists row numbers"),
        ({"header_row": 99}, "past the end"),
        ({"rename": {9: "z"}}, "Cannot rename column 9"),
    ],
)
def test_a_bad_option_is_refused(read, options, message):
    with pytest.raises(InputError, match=message):
        read(CLEAN, **options)
