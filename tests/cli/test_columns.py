"""How the command line finds and reads the columns of a model."""

import io

import numpy as np
import pandas as pd
import pytest

import pglmm

QUICK = ("--family", "gaussian", "--engine", "laplace", "--json")


@pytest.fixture
def trial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, n = np.random.default_rng(1), 120
    table = pd.DataFrame(
        {
            "Site": np.arange(n) % 6,
            "Age": rng.normal(size=n).round(4),
            "Log": rng.uniform(1, 2, n).round(4),
            "Blood Type": rng.choice(["age", "b"], n),
            "kids": rng.choice(["0", "1", "2", "3+"], n),
            "dose": rng.choice(["1", "2", "3", "none"], n),
            "treated": rng.random(n) < 0.5,
        }
    )
    table["Y"] = (table["Age"] + table["Site"] + rng.normal(size=n)).round(4)
    table.to_csv("a.csv", index=False)
    return table


def test_names_in_another_case_are_used_with_a_note(run, trial):
    exact = "Y ~ Age + log(Log) + I(`Blood Type` == 'age') + (1 | Site)"
    typed = "y ~ age + log(log) + I(`blood type` == 'age') + (1 | SITE)"
    clean = run("fit", "a.csv", exact, "--weights", "Log", *QUICK)
    done = run("fit", "a.csv", typed, "--weights", "LOG", "--text", "site", "--save", "m", *QUICK)
    assert done.json["fixef"] == pytest.approx(clean.json["fixef"])
    assert done.json["formula"] == clean.json["formula"]
    assert "note: The file has no column 'age', so 'Age' is used." in done.err
    assert not clean.err

    trial.rename(columns=str.upper).to_csv("new.csv", index=False)
    new = run("predict", "m", "new.csv", "--random-effects", "--keep", "kids").out
    assert new == run("predict", "m", "a.csv", "--random-effects", "--keep", "kids").out.replace(
        "kids", "KIDS"
    )


def test_a_kept_term_may_be_in_another_case(run, trial):
    words = ("--family", "gaussian", "--nlambda", "3", "--json", "--fixef-no-pen", "blood type")
    done = run("lasso", "a.csv", "y ~ age + `Blood Type` + (1 | site)", *words)
    assert "Blood Type" in str(done.json["selected_terms"])


def test_columns_that_differ_only_in_case_are_never_confused(run, trial):
    trial.assign(AGE=trial["Log"]).to_csv("two.csv", index=False)
    done = run("fit", "two.csv", "Y ~ age + (1 | Site)", *QUICK)
    assert done.code == 2 and "any of 'Age', 'AGE'" in done.err
    run("fit", "two.csv", "Y ~ Age + AGE + (1 | Site)", "--save", "m", *QUICK)
    done = run("predict", "m", "a.csv")
    assert done.code == 2 and "no column 'AGE'" in done.err


def test_the_only_sheet_with_the_columns_is_used(run, trial):
    with pd.ExcelWriter("a.xlsx") as book:
        pd.DataFrame({"name": trial.columns, "n": "=1+1"}).to_excel(book, sheet_name="codes")
        trial.to_excel(book, sheet_name="all", index=False)
        trial.drop(columns="Age").assign(n="=1+1").to_excel(book, sheet_name="part", index=False)
    done = run("fit", "a.xlsx", "y ~ scale(age, scale=F) + (1 | site)", "--save", "m", *QUICK)
    assert done.json["nobs"] == 120 and "note: The sheet 'all' is used" in done.err
    assert "The sheet 'all' is used" in run("predict", "m", "a.xlsx").err
    done = run("fit", "a.xlsx", "Y ~ Log + (1 | Site)", *QUICK)
    assert done.code == 2 and "several sheets: 'all', 'part'." in done.err


@pytest.mark.parametrize(
    "terms",
    [
        "kids + treated / Age",
        "as.factor(dose) + relevel(factor(kids), ref='3+')",
        "ordered(dose) + as.numeric(treated) + cut(Age, 3)",
        "interaction(dose, treated) + scale(Age, scale=F)",
        "I(dose %in% c('1', 'none')) + ifelse(treated, Age, 0)",
    ],
)
def test_a_file_gives_the_fit_and_predictions_of_its_data_frame(run, trial, terms):
    trial.assign(treated=trial["treated"].map(str).str.upper()).to_csv("a.csv", index=False)
    formula = f"Y ~ {terms} + (1 | Site)"
    fit = pglmm.glmm(formula, trial, family="gaussian", engine="laplace")
    done = run("fit", "a.csv", formula, "--save", "m", *QUICK)
    assert done.code == 0, done.err
    assert done.json["fixef"] == pytest.approx(fit.fixef().to_dict())
    new = trial[(trial["kids"] == "1") & (trial["dose"] == "2") & trial["treated"]]
    new.to_csv("new.csv", index=False)
    values = pd.read_csv(io.StringIO(run("predict", "m", "new.csv").out))["link"]
    np.testing.assert_allclose(values, fit.predict(new, "link", True))


def test_survival_with_late_entry_and_strata(run, trial):
    trial = trial.assign(start=trial["Log"] - 1, stop=np.exp(trial["Age"] / 9).round(4) + 1)
    trial.to_csv("a.csv", index=False)
    formula = "Surv(start, stop, event=treated) ~ Y + strata(dose) + (1 | Site)"
    fit = pglmm.phmm(formula, trial, engine="laplace")
    done = run("fit", "a.csv", formula, "--engine", "laplace", "--json", "--save", "m")
    assert done.json["fixef"] == pytest.approx(fit.fixef().to_dict())
    values = run("predict", "m", "a.csv", "--json").json["predictions"]["link"]
    np.testing.assert_allclose(values, fit.predict(trial, "link", True))


def test_groups_that_a_fit_knew_by_their_codes_are_found_under_labels(run, trial):
    pyreadstat = pytest.importorskip("pyreadstat")
    run("fit", "a.csv", "Y ~ Age + (1 | Site)", "--save", "m", *QUICK)
    labels = {"Site": dict(enumerate("abcdef"))}
    pyreadstat.write_sav(trial[["Age", "Site"]], "a.sav", variable_value_labels=labels)
    csv, sav = (
        run("predict", "m", name, "--random-effects", "--json") for name in ("a.csv", "a.sav")
    )
    assert sav.json["predictions"]["link"] == csv.json["predictions"]["link"]
