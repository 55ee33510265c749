"""Files of Stata, SPSS, SAS and R. `r/make.R` writes those of R."""

import sys
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from pglmm import DataWarning, InputError, _limits, read_table

pyreadstat = pytest.importorskip("pyreadstat")
pytest.importorskip("rdata")

R = Path(__file__).parent / "r"
CODES = pd.DataFrame({"ARM": [10.0, 2, 2, None], "X": [0.5, 1, 2, 99]})


def lists(table):
    return table.astype(object).where(table.notna(), None).to_dict("list")


@pytest.fixture(params=["write_dta", "write_sav"])
def labelled(request, tmp_path):
    def write(**labels):
        getattr(pyreadstat, request.param)(CODES, tmp_path / "a", variable_value_labels=labels)
        return tmp_path / "a"

    return write


def test_labelled_codes_are_categories_in_the_order_of_the_codes(labelled):
    path = labelled(ARM={10: "high", 2: "low", 3: "unused"})
    arm = read_table(path)["ARM"]
    assert (arm.cat.categories.tolist(), arm.cat.codes.tolist()) == (["low", "high"], [1, 0, 0, -1])
    assert lists(read_table(path, numeric="ARM")) == lists(CODES)


def test_codes_that_share_a_label_stay_apart(labelled):
    arm = read_table(labelled(ARM={10: "other", 2: "other"}))["ARM"]
    assert arm.cat.categories.tolist() == ["other (2)", "other (10)"]


def test_a_partly_labelled_column_stays_numeric(labelled):
    path = labelled(X={99: "refused"})
    with pytest.warns(DataWarning, match="99 = refused"):
        assert read_table(path)["X"].tolist() == [0.5, 1, 2, 99]
    for gap in ("99", "refused"):
        assert lists(read_table(path, na_values=gap))["X"] == [0.5, 1, 2, None]
    assert read_table(path, text="X")["X"].tolist() == ["0.5", "1", "2", "refused"]


def test_declared_missing_values_are_missing(tmp_path):
    path, labels = tmp_path / "a", {"X": {99: "refused"}}
    ranges = {"X": [{"lo": 90, "hi": 99}, 1]}
    pyreadstat.write_sav(CODES, path, variable_value_labels=labels, missing_ranges=ranges)
    assert lists(read_table(path))["X"] == [0.5, None, 2, None]
    pyreadstat.write_dta(
        pd.DataFrame({"X": [1, "a", 2]}), path, missing_user_values={"X": ["a"]},
        variable_value_labels={"X": {1: "no", 2: "yes", "a": "refused"}},
    )  # fmt: skip
    assert lists(read_table(path))["X"] == ["no", None, "yes"]


@pytest.mark.parametrize(
    ("writer", "options"),
    [
        ("write_dta", {"version": 8}), ("write_dta", {}), ("write_sav", {"compress": True}),
        ("write_por", {}), ("write_xport", {"file_format_version": 5}), ("write_xport", {}),
    ],
)  # fmt: skip
def test_each_format_is_found_from_its_content(tmp_path, monkeypatch, writer, options):
    table = CODES.assign(ID=["007", "7", "a", None])
    getattr(pyreadstat, writer)(table, tmp_path / "a", **options)
    assert lists(read_table(tmp_path / "a")) == lists(table)
    monkeypatch.setattr(_limits, "ARRAY_BYTES", 80)
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / "a")


def test_a_truncated_file_is_refused(labelled):
    path = labelled()
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="not a whole"):
        read_table(path)


@pytest.mark.parametrize("name", ["trial.rds", "text.rds"])
def test_an_r_data_frame_keeps_its_types(name):
    table = read_table(R / name)
    assert table.index.tolist() == ["a", "b", "c"]
    assert lists(table) == {
        "arm": ["low", "high", None], "grade": ["b", "a", "b"], "cured": [True, None, False],
        "count": [1, None, 3], "down": [3, 2, 1], "x": [0.5, None, 2],
        "site": ["Zürich", None, "007"], "digits": ["1", None, "3"],
        "day": [pd.Timestamp("2024-01-15"), None, pd.Timestamp("9999-12-31")],
        "at": [pd.Timestamp("2024-01-15 08:30"), None, None],
        "z": [-1, 0, 1], "m.u": [1, 2, 3], "m.v": [4, 5, 6], "sex": ["female", "male", None],
    }  # fmt: skip
    assert table["arm"].cat.categories.tolist() == ["low", "high", "unused"]
    assert table["grade"].dtype == pd.CategoricalDtype(["b", "a"], ordered=True)
    assert table["sex"].cat.categories.tolist() == ["male", "female"]
    assert table["cured"].dtype == "boolean"


def test_one_data_frame_of_a_workspace_is_chosen():
    with pytest.raises(InputError, match=r"data frames: 'tibble', 'subset'\. Choose"):
        read_table(R / "several.RData")
    assert read_table(R / "several.RData", sheet="tibble").to_dict() == {"y": {0: 1, 1: 0}}
    assert read_table(R / "several.RData", sheet="subset").to_dict() == {"x": {"2": 2, "3": 3}}
    with pytest.raises(InputError, match="no data frame"):
        read_table(R / "vector.rds")


def test_a_missing_library_is_named_with_its_extra(labelled, monkeypatch):
    for library, path in {"pyreadstat": labelled(), "rdata": R / "trial.rds"}.items():
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(InputError, match=rf"{library}.*pglmm\[stats\]"):
            read_table(path)


def test_a_sas_catalogue_beside_the_data_gives_the_labels(tmp_path, monkeypatch):
    """Only SAS writes a catalogue, so its parser is replaced."""
    about = SimpleNamespace(value_labels={"ARMS.": {2.0: "low", 10.0: "high"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *given: (None, about))
    pyreadstat.write_xport(CODES, tmp_path / "a.xpt", variable_format={"ARM": "ARMS8."})
    assert lists(read_table(tmp_path / "a.xpt")) == lists(CODES)
    (tmp_path / "formats.sas7bcat").touch()
    assert lists(read_table(tmp_path / "a.xpt"))["ARM"] == ["high", "low", "low", None]
