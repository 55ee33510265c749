"""Merged cells, and the formats xls and ods."""

import datetime
import zipfile

import openpyxl
import pandas as pd
import pytest

from pglmm import InputError, _limits, read_table

FLAT = pd.DataFrame(
    {"site": list("AAAABB"), "diet": list("uuvvuv"), "n": [1, 2, 1, 2, 1, 1]}
    | {"x": [0.5, 1.5, None, 3.5, 4.5, 5.5], "y": [1, 0, 1, 1, 0, 0]}
)


@pytest.fixture(params=["xlsx", "ods"])
def path(request, tmp_path):
    if request.param == "ods":
        pytest.importorskip("odf")
    return tmp_path / f"a.{request.param}"


def merged(path, rows, *ranges):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in ranges:
        book.active.merge_cells(cells)
    book.save(path / "a.xlsx")
    return read_table(path / "a.xlsx").to_dict("list")


@pytest.mark.parametrize("index", [["site", "diet"], ["site", "diet", "n"]])
def test_an_index_of_several_levels_repeats_and_a_gap_stays_a_gap(path, index):
    FLAT.set_index(index).to_excel(path)
    pd.testing.assert_frame_equal(read_table(path), FLAT)


@pytest.mark.parametrize("index", [[], ["site"], ["site", "diet"]])
@pytest.mark.parametrize("tiers", [[None, None], ["what", "when"], [None, "when"]])
@pytest.mark.parametrize("lower", [["pre", "post"], [2020, 2021]])
def test_the_tiers_of_a_header_are_joined(path, index, tiers, lower):
    columns = pd.MultiIndex.from_product([["bp", "hr"], lower], names=tiers)
    wide = pd.DataFrame([[i + 0.5, i, 2 * i, 3 * i] for i in range(6)], columns=columns)
    (wide.set_index([FLAT[name] for name in index]) if index else wide).to_excel(path)
    expected = FLAT[index].to_dict("list") | {f"{a}_{b}": wide[a, b].tolist() for a, b in columns}
    assert read_table(path).to_dict("list") == expected


def test_a_lowest_tier_that_tells_the_columns_apart_names_them(tmp_path):
    rows = [["id", "Blood", None, "y"], [None, "sys", "dia"], ["p", 1, 2, 3], ["q", 4, 5, 6]]
    table = merged(tmp_path, rows, "A1:A2", "B1:C1", "D1:D2")
    assert table == {"id": ["p", "q"], "sys": [1, 4], "dia": [2, 5], "y": [3, 6]}


@pytest.mark.parametrize("cells", ["A1:C1", "A1:C2", "B1:C1"])
def test_a_merged_title_is_not_a_header(tmp_path, cells):
    title = [None] * (cells[0] == "B") + ["Trial 4"]
    rows = [title, *[[]] * (cells[-1] == "2"), ["a", "b", "c"], [1, 2, 3], [4, 5, 6]]
    assert merged(tmp_path, rows, cells) == {"a": [1, 4], "b": [2, 5], "c": [3, 6]}


def test_merging_for_looks_adds_no_row_or_column(tmp_path):
    rows = [["a", None, "b"], [1, None, 2], [], [3, None, 4]]
    assert merged(tmp_path, rows, "A1:B1", "A2:B3", "C2:C3", "A4:B4") == {"a": [1, 3], "b": [2, 4]}


def test_a_value_merged_sideways_repeats(tmp_path):
    rows = [["a", "b", "c"], [1, 2], [4, 5, 6]]
    assert merged(tmp_path, rows, "B2:C2") == {"a": [1, 4], "b": [2, 5], "c": [2, 6]}


def test_xls_has_types_merged_cells_and_errors(tmp_path):
    xlwt = pytest.importorskip("xlwt")
    book, day = xlwt.Workbook(), datetime.datetime(2024, 1, 15)
    sheet = book.add_sheet("data")
    for j, name in enumerate(["site", "x", "ok", "day"]):
        sheet.write(0, j, name)
    sheet.write_merge(1, 2, 0, 0, "007")
    for i in (1, 2):
        sheet.write(i, 2, i == 1)
        sheet.write(i, 3, day, xlwt.easyxf(num_format_str="YYYY-MM-DD"))
    sheet.write(1, 1, 2)
    sheet.row(2).set_cell_error(1, "#DIV/0!")
    book.save(tmp_path / "a")
    with pytest.raises(InputError, match="Row 3 of column 'x' holds '#DIV/0!'"):
        read_table(tmp_path / "a")
    table = read_table(tmp_path / "a", na_values="#DIV/0!").fillna({"x": -1})
    assert {name: column.tolist() for name, column in table.items()} == {
        "site": ["007", "007"], "x": [2, -1], "ok": [True, False], "day": [day, day],
    }  # fmt: skip


def ods(path, repeats):
    spaces = " ".join(
        f'xmlns:{name[:2]}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for name in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "content.xml",
            f"""<of:document-content {spaces}><of:body><of:spreadsheet><ta:table ta:name="s">
            <ta:table-row><ta:table-cell><te:p>a<te:s/>b</te:p></ta:table-cell>
            <ta:table-cell><of:annotation><te:p>?</te:p></of:annotation><te:p>c</te:p></ta:table-cell>
            </ta:table-row><ta:table-row ta:number-rows-repeated="{repeats}">
            <ta:table-cell ta:number-columns-repeated="2" of:value-type="percentage"
            of:value="0.125"><te:p>13%</te:p></ta:table-cell></ta:table-row>
            <ta:table-row ta:number-rows-repeated="1048000">
            <ta:table-cell ta:number-columns-repeated="16384"/></ta:table-row>
            </ta:table></of:spreadsheet></of:body></of:document-content>""",
        )
    return path


def test_ods_gives_stored_values_and_repeats_within_the_limit(tmp_path):
    assert read_table(ods(tmp_path / "a", 2)).to_dict("list") == {
        "a b": [0.125] * 2, "c": [0.125] * 2,
    }  # fmt: skip
    with pytest.raises(InputError, match="limit"):
        read_table(ods(tmp_path / "a", _limits.ARRAY_BYTES))
