from pathlib import Path

import pytest

import pglmm

FORMULA = "y ~ . + (x1 | group)"


def test_average_prints_saves_reports_and_predicts_as_the_library_does(run, data):
    words = (
        "average",
        "data.csv",
        FORMULA,
        "--family",
        "gaussian",
        "--seed",
        "1",
        "--draws",
        "400",
    )
    done = run(*words, "--expected-terms", "1", "--json", "--save", "m", "--report", "r.html")
    prior = pglmm.PriorControl(expected_terms=1)
    average = pglmm.glmm_average(FORMULA, data, "gaussian", prior=prior, draws=400, seed=1)
    assert done.code == 0
    assert done.json["inclusion"]["fixed"] == pytest.approx(
        average.inclusion().fixed.to_dict(), abs=0.05
    )
    page = Path("r.html").read_text()
    assert "<img" in page and "The chains agree" in page and "1 terms expected" in page
    predicted = run("predict", "m", "data.csv", "--json").json["predictions"]["link"]
    assert predicted == pytest.approx(pglmm.load("m").predict(data).tolist())


def test_chains_that_disagree_have_their_exit_code_and_name_the_flags(run, data):
    done = run(
        "average", "data.csv", FORMULA, "--family", "gaussian", "--draws", "20", "--thin", "1"
    )
    assert done.code == 3 and "Set --thin 4 and --warmup 1600" in done.err and "Seed:" in done.out
