"""Workbooks and Parquet files."""

import datetime
import decimal
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pglmm import InputError, read_table

ROWS = [["y", "x"], [1, 0.5], [0, 2]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_sheet_is_read_wherever_its_table_stands(tmp_path):
    day = datetime.datetime(2024, 1, 15)
    rows = [
        ["Trial 4"],
        [],
        [None, " dose ", "id", "cured", "day", 2020],
        [None, 0.125, "007", True, day, 1],
        [],
        [None, " 1.5", 7, False, day, "NA"],
    ]
    table = read_table(workbook(tmp_path / "no extension", data=rows, hidden=ROWS))
    assert {name: table[name].tolist() for name in table.columns[:4]} == {
        "dose": [0.125, 1.5], "id": ["007", "7"], "cured": [True, False], "day": [day, day],
    }  # fmt: skip
    np.testing.assert_equal(table["2020"].tolist(), [1, np.nan])


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    path = workbook(tmp_path / "a.xlsx", first=[["z"], [1]], second=ROWS)
    with pytest.raises(InputError, match=r"'first', 'second'.*sheet="):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'second'"):
        read_table(path, sheet="secnd")
    assert read_table(path, sheet="second")["x"].tolist() == [0.5, 2]


def test_a_formula_without_a_value_is_not_taken_for_missing(tmp_path):
    with pytest.raises(InputError, match="Cell B4 holds a formula"):
        read_table(workbook(tmp_path / "a.xlsx", data=[*ROWS, [1, "=B2*2"]]))


def test_a_truncated_workbook_is_refused(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=ROWS)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="not a whole xlsx"):
        read_table(path)


@pytest.fixture
def parquet(tmp_path):
    pytest.importorskip("pyarrow")
    return tmp_path / "a.parquet"


def test_parquet_keeps_its_types_and_long_identifiers(parquet):
    pd.DataFrame(
        {
            "id": pd.array([2**53, 2**53 + 1, None], "Int64"),
            "code": ["1", " 2", "NA"],
            "arm": pd.Categorical(["low", "high", "NA"], ["low", "high", "NA"]),
            "cost": [decimal.Decimal("1.50"), decimal.Decimal(2), None],
            "x": [0.1, np.nan, 3],
        },
        index=["a", "b", "c"],
    ).to_parquet(parquet)
    table = read_table(parquet)
    assert table.index.tolist() == ["a", "b", "c"]
    assert table["arm"].cat.categories.tolist() == ["low", "high"]
    assert table.loc["b", ["id", "code", "cost"]].tolist() == [str(2**53 + 1), "2", 2]
    assert table.loc["c"].isna().tolist() == [True, True, True, True, False]


@pytest.mark.parametrize("index", [pd.Index(["u", "v"]), pd.RangeIndex(3, 5)])
def test_a_named_index_is_a_column(parquet, index):
    pd.DataFrame({"x": [1, 2]}, index.rename("site")).to_parquet(parquet)
    assert read_table(parquet).to_dict("list") == {"x": [1, 2], "site": index.tolist()}


def test_a_truncated_parquet_file_is_refused(parquet):
    pd.DataFrame({"x": [1, 2]}).to_parquet(parquet)
    parquet.write_bytes(parquet.read_bytes()[:-20])
    with pytest.raises(InputError, match="not a whole Parquet"):
        read_table(parquet)


def test_without_pyarrow_the_refusal_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "a").write_bytes(b"PAR1 PAR1")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        read_table(tmp_path / "a")
