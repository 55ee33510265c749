"""What the summary says of a selection."""

import re

import numpy as np
import pytest

import pglmm
from pglmm._api.fit import result_of
from pglmm._mcecm.reference import QReference
from pglmm._plots.report import report

FORMULA = "y ~ . + (x1 + x2 + site | group)"
QUICK = {"family": "gaussian", "engine": "laplace", "covar": "independent"}


@pytest.fixture(scope="module")
def data():
    frame = pglmm.sim_data(n=400, ptot=12, pnonzero=1, nstudies=10, family="gaussian", seed=1)
    arm, site = np.random.default_rng(1).choice(list("abc"), (2, 400))
    frame = frame.assign(arm=arm, site=site, y=frame.y + 2 * (arm == "b") + 3 * frame.x1)
    # The noise is made to explain nothing, so that no chance effect is borderline.
    groups = np.eye(10)[frame.group.astype(int) - 1]
    signal = np.column_stack([frame.y, arm == "b", groups, groups * frame[["x1"]].to_numpy()])
    noise = frame.loc[:, "x2":"x12"]
    frame[noise.columns] = noise - signal @ np.linalg.lstsq(signal, noise, rcond=None)[0]
    return frame


@pytest.fixture(scope="module")
def fit(data):
    return pglmm.glmm_pen(FORMULA, data, **QUICK)


def rows(summary, title):
    """The cells of a table, without its header."""
    section = next(each for each in summary.split("\n\n") if each.startswith(title))
    return [line.split() for line in section.splitlines()[2:]]


def test_each_kept_column_has_the_evidence_of_its_term(fit):
    evidence, summary = fit.evidence().map("{:.1f}".format), fit.summary()
    assert {name: rest for name, _, *rest in rows(summary, "Fixed effects")} == {
        "Intercept": [],
        "x1": [evidence.fixed["x1"]],
        "arm[T.b]": [evidence.fixed["arm"]],
        "arm[T.c]": [evidence.fixed["arm"]],
    }
    intercept, slope = rows(summary, "Random effects")
    assert (len(intercept), slope[0], slope[-1]) == (4, "x1", evidence.random["x1"])


def test_the_best_absent_terms_are_listed_and_the_rest_are_counted(fit):
    evidence = fit.evidence()
    absent = evidence.fixed.drop(["x1", "arm"]).to_dict()
    absent |= {f"({term} | group)": evidence.random[term] for term in ("x2", "site")}
    best = sorted(absent, key=absent.get, reverse=True)[:5]
    listed = [" ".join(row) for row in rows(fit.summary(), "Near misses")]
    assert listed == [f"{name} {absent[name]:.1f}" for name in best]
    assert "Kept 2 of 14 fixed terms and 1 of 3 slopes" in fit.summary()
    assert "not shown: 9." in fit.summary()


def test_a_refit_shows_the_same_evidence_beside_its_errors(fit):
    before, after = (rows(each.summary(), "Fixed effects")[1] for each in (fit, fit.refit()))
    assert (after[0], len(after), after[-1]) == ("x1", 7, before[-1])


def test_what_is_in_every_model_is_shown_without_evidence(data):
    fit = pglmm.glmm_pen("y ~ x5 + (1 | group)", data, fixef_no_pen="x5", **QUICK)
    assert [row[0] for row in rows(fit.summary(), "Fixed effects")] == ["Intercept", "x5"]
    assert not re.search("BF|Near misses|Kept", fit.summary())


def test_a_survival_summary_has_no_baseline_among_its_terms(data):
    time = np.random.default_rng(1).exponential(np.exp(-1.5 * (data.arm == "b")))
    formula, given = "Surv(time, died) ~ x5 + arm + (1 | group)", data.assign(time=time, died=1)
    fit = pglmm.phmm_pen(formula, given, engine="laplace")
    shown = {row[0]: row[-1] for row in rows(fit.summary(), "Fixed effects")}
    assert shown["arm[T.b]"] == shown["arm[T.c]"] == f"{fit.evidence().fixed['arm']:.1f}"
    assert " of 2 fixed terms among" in fit.summary()


@pytest.mark.parametrize("covar", ["independent", "identity", "unstructured"])
def test_the_covariance_has_the_name_that_was_asked_for(data, covar):
    fit = pglmm.glmm_pen("y ~ x1 + (site | group)", data, **QUICK | {"covar": covar})
    assert f"Covariance: {covar}" in repr(fit).splitlines()


def test_another_criterion_lists_its_zeros_and_its_bicq(data):
    control = pglmm.SelectControl(bic_option="BICq", nlambda=4)
    fit = pglmm.glmm_pen("y ~ . + (1 | group)", data, "gaussian", tuning_options=control, seed=1)
    summary = fit.summary()
    assert summary.startswith("Penalised") and "BF" not in summary
    assert [row[0] for row in rows(summary, "Fixed effects")] == list(fit.fixef().index)
    assert f"BICq {fit.bic()['BICq']:.2f}" in summary


def test_only_asking_for_bicq_computes_it(data, monkeypatch):
    fit = pglmm.glmm_pen("y ~ x1 + x2 + (1 | group)", data, "gaussian", seed=1)
    calls, drawn = [], QReference.drawn
    monkeypatch.setattr(QReference, "drawn", lambda *given: calls.append(1) or drawn(*given))
    before = repr(fit), report(result_of(fit), {}, [])  # with the summary and the path's plot
    assert not calls
    assert fit.bic()["BICq"] == fit.results_all["BICq"].iloc[-1]
    assert (len(calls), repr(fit)) == (1, before[0])
