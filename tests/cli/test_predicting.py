"""Predictions from a saved model, for a file that spells things in its own way."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pglmm

FORMULA = "y ~ x1 + (1 | group)"


def save(run, data, labels, formula=FORMULA):
    data["group"] = np.array(labels, dtype=object)[pd.factorize(data["group"])[0]]
    data.to_csv("data.csv", index=False)
    words = ("--family", "gaussian", "--engine", "laplace", "--save", "model")
    assert run("fit", "data.csv", formula, *words).code == 0
    return pglmm.load("model")


def predict(run, text, *flags):
    Path("new.csv").write_text(text, encoding="utf-8")
    return run("predict", "model", "new.csv", *flags)


def test_predictions_are_the_librarys_to_the_last_digit(run, data):
    fit = save(run, data, [1, 2, 3, 4])
    for flags, fixed_only in [((), True), (("--random-effects",), False)]:
        done = run("predict", "model", "data.csv", *flags)
        table = pd.read_csv(io.StringIO(done.out), dtype={"link": str})
        assert list(map(float, table["link"])) == fit.predict(data, fixed_only=fixed_only).tolist()
        assert table["file_row"].tolist() == list(range(2, 122))


@pytest.mark.parametrize(
    ("labels", "cells", "seen"),
    [
        (["007", "7", "8", "9"], ["7", "8"], ["7", "8"]),
        (["007", "7", "8", "9"], ["007", "07"], ["007", None]),
        (["1.1", "1.10", "2", "3"], ["1.10", "1.1"], ["1.10", "1.1"]),
        (["1.1", "1.2", "2", "3"], ["1.10", "2"], [None, 2]),
        (["1", "2", "3", "b"], ["2", "3"], ["2", "3"]),
        (["TRUE", "b", "c", "d"], ["TRUE"], ["TRUE"]),
        (["1", "2", "3", "4"], ["2.0", "new", "NA", "003", "4"], [2, None, None, None, 4]),
    ],
)
def test_labels_match_those_of_the_fit_and_unseen_ones_are_named(run, data, labels, cells, seen):
    fit = save(run, data, labels)
    assert fit.ngrps() == 4 and fit.ranef()["Intercept"].nunique() == 4
    text = "group,x1\n" + "".join(f"{cell},0\n" for cell in cells)
    done = predict(run, text, "--random-effects", "--json")
    effects = [0 if label is None else fit.ranef().loc[label, "Intercept"] for label in seen]
    assert done.json["predictions"]["link"] == pytest.approx(
        fit.fixef()["Intercept"] + np.array(effects)
    )
    assert (f"{seen.count(None)} of {len(seen)} rows are in groups" in done.err) == (None in seen)


def test_a_factor_keeps_its_levels_where_the_new_file_has_only_digits(run, data):
    data["arm"] = np.array(["1.50", "a", "b"])[data.index % 3]
    fit = save(run, data, [1, 2, 3, 4], "y ~ arm + (1 | group)")
    done = predict(run, "arm\n1.50\n", "--json")
    assert done.json["predictions"]["link"] == [fit.fixef()["Intercept"]]


def test_a_row_with_a_gap_keeps_its_place(run, data):
    save(run, data, [1, 2, 3, 4])
    done = predict(run, '"","x1"\n"a",NA\n"b",1\n', "--json")
    assert done.json["predictions"]["row_name"] == ["a", "b"]
    assert done.json["predictions"]["link"][0] is None and "row 'a'" in done.err


def test_copied_cells_cannot_run_in_a_spreadsheet(run, data):
    save(run, data, [1, 2, 3, 4])
    text = "=id,x1\n=1+1,0\n@a,0\n-5,0\n007,0\n-a,0\n東京,0\n"
    assert predict(run, text, "--keep", "=id", "--output", "out.csv")[:2] == (0, "")
    lines = Path("out.csv").read_text(encoding="utf-8").splitlines()
    cells = [line.split(",")[1] for line in lines]
    assert cells == ["'=id", "'=1+1", "'@a", "-5", "007", "'-a", "東京"]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x2\n1\n", (), "no column 'x1'"),
        ("x1,z\nhigh,1\n", (), "Row 2 of column 'x1' holds 'high'"),
        ("x1\n1\n", ("--output", "model"), "would overwrite"),
        ("x1\n1\n", ("--marginal",), "needs --type response"),
    ],
)
def test_a_bad_request_is_refused(run, data, text, flags, message):
    save(run, data, [1, 2, 3, 4])
    done = predict(run, text, *flags)
    assert (done.code, done.out) == (2, "") and message in done.err
