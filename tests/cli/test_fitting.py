"""The commands that fit give the library's numbers, and fail in one line."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pglmm
from pglmm._cli import fitting
from pglmm._cli.arguments import build_parser
from pglmm._cli.formats import as_json

FORMULA = "y ~ . + (1 | group)"
QUICK = ("--family", "gaussian", "--engine", "laplace")
FIT = ("fit", "data.csv", FORMULA, *QUICK)


@pytest.mark.parametrize(
    ("flags", "fitter", "options"),
    [
        ("fit --engine laplace", pglmm.glmm, {"engine": "laplace"}),
        (
            "fit --weights w --offset x3 --optim nmc_report=400",
            pglmm.glmm,
            {"weights": "w", "offset": "x3", "optim_options": pglmm.OptimControl(nmc_report=400)},
        ),
        (
            "select --engine laplace --nlambda 3 --penalty scad --fixef-no-pen x3",
            pglmm.glmm_pen,
            {
                "engine": "laplace", "penalty": "SCAD", "fixef_no_pen": "x3",
                "tuning_options": pglmm.SelectControl(nlambda=3),
            },
        ),
        (
            "lasso --refit none --nlambda 8 --criterion aic",
            pglmm.glmm_lasso,
            {"refit": None, "nlambda": 8, "criterion": "AIC"},
        ),
    ],
)  # fmt: skip
def test_json_holds_the_numbers_of_the_library(run, data, flags, fitter, options):
    data["w"] = 1 + np.arange(len(data)) % 3
    data.to_csv("data.csv", index=False)
    command, *flags = flags.split()
    done = run(
        command, "data.csv", FORMULA, "--family", "gaussian", "--seed", "3", "--json", *flags
    )
    fit = fitter(FORMULA, data, "gaussian", seed=3, **options)
    assert (done.code, done.err) == (0, "")
    record = done.json
    assert record["fixef"] == fit.fixef().to_dict()
    assert record["variances"] == {"group": {"Intercept": fit.variances().iloc[0]}}
    assert (record["log_lik"], record["nobs"], record["converged"]) == (fit.log_lik(), 120, True)
    assert (record["std_errors"] is None) == (command != "fit")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--bic-option evidence --no-group-factors", {"group_factors": False}),
        ("--no-heredity", {"heredity": False}),
        (
            "--effect-scale 0.5 --slope-scale 2 --expected-terms 1",
            {"prior": pglmm.PriorControl(effect_scale=0.5, slope_scale=2, expected_terms=1)},
        ),
    ],
)
def test_json_holds_the_evidence_of_the_library(run, data, flags, options):
    data["arm"] = list("abc") * 40
    data.to_csv("data.csv", index=False)
    formula = "y ~ x1 * arm + (x1 | group)"
    record = run("select", "data.csv", formula, *QUICK, "--json", *flags.split()).json
    fit = pglmm.glmm_pen(formula, data, "gaussian", engine="laplace", **options)
    evidence = fit.evidence()
    assert record["evidence"] == {
        "fixed": evidence.fixed.to_dict(),
        "random": {"group": {"x1": evidence.random["x1"]}},
    }
    assert record["selected_terms"] == fit.selected(terms=True)._asdict()


def test_another_criterion_has_no_evidence_and_keeps_whole_terms_on_request(run, data):
    data["arm"] = list("abc") * 40
    data.assign(y=data["y"] + 5 * (data["arm"] == "b")).to_csv("data.csv", index=False)
    words = ("select", "data.csv", "y ~ x1 + arm + (1 | group)", *QUICK, "--bic-option", "BIC")
    columns, whole = (run(*words, "--json", *flag).json for flag in ([], ["--group-factors"]))
    assert (columns["evidence"], columns["fixef"]["arm[T.c]"]) == (None, 0)
    assert whole["fixef"]["arm[T.c]"] != 0


def test_every_format_gives_the_same_fit(run, data):
    pytest.importorskip("pyarrow")
    data.to_csv("r.csv", sep=";", decimal=",", encoding="utf-16")
    data.to_excel("a.xlsx", startrow=2)
    data.to_parquet("a.parquet")
    expected = run(*FIT, "--json").json["fixef"]
    for name in ("r.csv", "a.xlsx", "a.parquet"):
        assert run("fit", name, FORMULA, *QUICK, "--json").json["fixef"] == pytest.approx(expected)


def test_a_link_and_a_survival_response_reach_the_library(run, data):
    data = data.assign(y=data["y"] > data["y"].median(), t=np.exp(data["x2"]))
    data.to_csv("data.csv", index=False)
    laplace = ("--engine", "laplace", "--json")
    formula = "y ~ x1 + (1 | group)"
    fit = pglmm.glmm(formula, data, pglmm.Binomial("probit"), engine="laplace")
    record = run("fit", "data.csv", formula, "--link", "probit", *laplace).json
    assert (record["log_lik"], record["success"]) == (fit.log_lik(), "True")
    formula, cuts = "Surv(t, y) ~ x1 + (1 | group)", pglmm.SurvivalControl(cut_num=3)
    fit = pglmm.phmm(formula, data, survival_options=cuts, engine="laplace")
    assert run("fit", "data.csv", formula, "--cut-num", "3", *laplace).json["log_lik"] == (
        fit.log_lik()
    )


def test_the_seed_that_was_drawn_repeats_the_fit(run, data):
    words = ("fit", "data.csv", FORMULA, "--family", "gaussian", "--json")
    first = run(*words)
    assert run(*words, "--seed", str(first.json["seed"])).out == first.out


def test_warnings_and_progress_stay_off_standard_output(run, data):
    data.loc[4, "x1"] = np.nan
    data.to_csv("data.csv", index=False)
    done = run(*FIT)
    assert done.err == "pglmm: warning: Dropped 1 of 120 rows with missing values (x1: 1).\n"
    assert "Observations: 119" in done.out
    done = run(*FIT, "--json", "--progress")
    assert "Fitting" in done.err
    assert done.json["warnings"] == ["Dropped 1 of 120 rows with missing values (x1: 1)."]


def test_a_fit_that_did_not_converge_is_printed_and_has_its_own_code(run, data):
    data.assign(y=data["y"] + data["group"] > 2.5).to_csv("data.csv", index=False)
    words = "--seed 1 --json --optim maxit_em=1 --optim sampler=independence --optim nmc_max=100"
    done = run("fit", "data.csv", "y ~ x2 + (1 | group)", *words.split())
    assert (done.code, done.json["converged"]) == (3, False)
    assert "maxit_em with --optim" in done.err


def test_json_has_no_nan_or_infinity():
    assert "".join(as_json({"a": [np.nan, -np.inf, np.int64(1)]}).split()) == '{"a":[null,null,1]}'


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "required: command"),
        ((*FIT, "--famly", "poisson"), "Did you mean '--family'"),
        ((*FIT, "--family", "poison"), "Did you mean 'poisson'"),
        ((*FIT, "--seed", "one"), "invalid int"),
        ((*FIT, "--optim", "maxit=3"), "maxit_em"),
        ((*FIT, "--skip-rows", "9-2"), "row numbers"),
        ((*FIT, "--cut-num", "3"), "only for a Surv"),
        (("select", *FIT[1:], "--effect-scale", "0"), "effect_scale must be"),
        (
            ("select", *FIT[1:], "--bic-option", "BIC", "--slope-scale", "2"),
            "--slope-scale is only for --bic-option evidence",
        ),
        (("fit", "data.csv", "y", "~", "x1"), "in quotes"),
        (("fit", "none.csv", FORMULA), "none.csv: There is no such file"),
        (("fit", ".", FORMULA), "no Parquet parts"),
        (("fit", "data.csv", "y ~ x1 + (1 | grop)"), "Did you mean 'group'"),
        (("fit", "data.csv", "y ~ open(x1) + (1 | group)", *QUICK), "cannot call 'open'"),
        (("predict", "data.csv", "data.csv"), "not a whole pglmm fit"),
    ],
)
def test_a_mistake_is_one_line_with_code_2(run, data, words, message):
    done = run(*words)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert done.err.startswith("pglmm: error: ") and message in done.err


@pytest.mark.parametrize(
    ("cell", "flag"),
    [("1,234", "--decimal '.'"), ("?", "--na-values '?'"), ("?", "--skip-rows 7")],
)
def test_the_flag_that_a_refusal_names_settles_it(run, data, cell, flag):
    data["x3"] = (data.index % 3).astype(str)
    data.loc[5, "x3"] = cell
    data.to_csv("data.csv", index=False)
    refused = run(*FIT)
    assert refused.code == 2 and "Row 7 of column 'x3'" in refused.err and flag in refused.err
    assert "x3" in run(*FIT, "--json", *shlex.split(flag)).json["fixef"]
    without = run("fit", "data.csv", "y ~ . - x3 + (1 | group)", *QUICK, "--json")
    assert list(without.json["fixef"]) == ["Intercept", "x1", "x2"]


def test_a_covariate_with_leading_zeros_is_not_a_factor_in_silence(run, data):
    data.assign(x3=[f"0{i % 3}" for i in data.index]).to_csv("data.csv", index=False)
    assert "--numeric x3" in run(*FIT).err
    done = run(*FIT, "--numeric", "x3", "--json")
    assert done.err == "" and "x3" in done.json["fixef"]
    assert run("fit", "data.csv", "y ~ factor(x3) + (1 | group)", *QUICK).err == ""


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--save ./data.csv", "would overwrite the input"),
        ("--report link.html", "would overwrite the input"),
        ("--save a --report a", "would overwrite the file of --save"),
        ("--report none/a.html", "does not exist"),
        ("--save .", "is a folder"),
        ("--save pipe", "not an ordinary file"),
    ],
)
@pytest.mark.skipif(os.name != "posix", reason="needs links and named pipes")
def test_outputs_are_checked_before_the_fit(run, data, monkeypatch, flags, message):
    monkeypatch.setitem(fitting._FITTERS, "fit", None)
    Path("link.html").symlink_to("data.csv")
    os.mkfifo("pipe")
    done = run(*FIT, *flags.split())
    assert done.code == 2 and message in done.err


@pytest.mark.parametrize(
    ("error", "code", "is_printed"),
    [(KeyboardInterrupt(), 130, False), (OSError(28, "No space left on device"), 1, True)],
)
def test_a_write_that_stops_leaves_the_old_file(run, data, monkeypatch, error, code, is_printed):
    def stop(descriptor):
        raise error

    Path("model").write_text("old")
    monkeypatch.setattr(os, "fsync", stop)
    done = run(*FIT, "--save", "model")
    assert (done.code, done.err.count("\n"), "Fixed effects" in done.out) == (code, 1, is_printed)
    assert sorted(os.listdir()) == ["data.csv", "model"] and Path("model").read_text() == "old"


def test_a_fault_of_the_program_is_one_line_with_code_1(run, data, monkeypatch):
    monkeypatch.setitem(fitting._FITTERS, "fit", None)
    done = run(*FIT)
    assert (done.code, done.err.count("\n")) == (1, 1) and "TypeError" in done.err


def test_a_closed_pipe_ends_quietly_and_the_model_is_still_saved(data):
    reader, writer = os.pipe()
    os.close(reader)
    words = [sys.executable, "-m", "pglmm", *FIT, "--save", "model"]
    done = subprocess.run(words, stdout=writer, stderr=subprocess.PIPE, timeout=120)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
    assert pglmm.load("model").nobs() == 120


def test_the_manual_has_every_flag_of_the_help(run):
    manual = (Path(__file__).parents[2] / "docs/cli.md").read_text(encoding="utf-8")
    for command in ("select", "fit", "average", "lasso", "predict"):
        done = run(command, "--help")
        assert done.code == 0
        flags = set(re.findall(r"^  (--[a-z-]+)", done.out, re.MULTILINE))
        assert "--json" in flags and flags <= set(re.findall(r"--[a-z-]+", manual))
    for line in re.findall(r"^pglmm (.+)$", manual, re.MULTILINE):
        build_parser().parse_args(shlex.split(line))
