"""Survival data as people record it: words, visits, late entry, strata, a time of zero."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import rdataset

import pglmm

LUNG = "Surv(time, outcome) ~ age + sex + (1 | inst)"
CUTS = pglmm.SurvivalControl(cut_points=[0.5, 1.5])


def fit(formula, data, **options):
    return pglmm.phmm(formula, data, **{"engine": "laplace"} | options)


def lung(censored, event):
    data = rdataset("survival/cancer").dropna(subset="inst")
    return data.assign(outcome=np.where(data.status == data.status.max(), event, censored))


def exponential(n=600, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n), "g": np.arange(n) % 20})
    data["arm"] = rng.choice(["a", "b", "c"], n)
    data["t"] = rng.exponential(2 * np.exp(-0.7 * data.x - 0.3 * rng.normal(size=20)[data.g]))
    return data.assign(time=np.minimum(data.t, 4), event=data.t < 4, start=0.0)


def at_visits(data):
    return data.assign(time=np.ceil(data.time))


def periods(data, edges):
    pieces = []
    for k, (low, high) in enumerate(pairwise(edges)):
        spent = np.minimum(data.time, high) - np.maximum(data.start, low)
        piece = data.assign(k=k, spent=spent, y=1 * (data.event & (data.time <= high)))
        pieces.append(piece[spent > 0])
    return pd.concat(pieces, ignore_index=True)


@pytest.mark.parametrize(
    "words",
    [("survived", "died"), ("alive", "Dead"), ("censored", "event"), ("no", "Yes"), ("n", "Y")],
)
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_plain_words_give_the_right_event(words, dtype):
    ours = fit(LUNG, lung(*words).astype({"outcome": dtype}))
    assert ours.fixef()["sex"] == pytest.approx(-0.505, abs=0.002)
    assert f"the event is {words[1]!r}" in ours.summary()


@pytest.mark.parametrize(
    ("words", "taken"),
    [(("remission", "relapse"), "remission"), (("censored", "Cancer death"), "Cancer death")],
)
def test_other_words_give_a_warning_that_names_the_event(words, taken):
    shown = f'{taken!r} is taken as the event.*Surv\\(time, outcome == "{words[1]}"\\)'
    with pytest.warns(pglmm.DataWarning, match=shown):
        fit(LUNG, lung(*words))
    settled = fit(LUNG.replace("outcome", f'outcome == "{words[1]}"'), lung(*words))
    assert settled.fixef()["sex"] == pytest.approx(-0.505, abs=0.002)


@pytest.mark.parametrize("engine", ["laplace", "mcecm"])
def test_times_at_visits_give_the_cloglog_model_of_the_visits(engine):
    data = at_visits(exponential())
    ours = fit("Surv(time, event) ~ x + (1 | g)", data, engine=engine, seed=1)
    formula, family = "y ~ 0 + factor(k) + x + (1 | g)", pglmm.Binomial("cloglog")
    direct = pglmm.glmm(formula, periods(data, range(5)), family, engine=engine, seed=1)
    assert ours.fixef()["x"] == pytest.approx(direct.fixef()["x"], abs=2e-3)
    assert ours.log_lik() == pytest.approx(direct.log_lik(), abs=0.02)
    assert_allclose(ours.vcov(), direct.vcov().iloc[4:, 4:], rtol=0.02)
    assert_allclose(np.log(ours.baseline_hazard()), direct.fixef()[:4], atol=5e-3)
    assert "grouped-time likelihood" in " ".join(ours.summary().split())
    assert_allclose(ours.predict(type="response"), np.exp(ours.predict()))
    assert abs(ours.residuals("response").mean()) < 0.02


@pytest.mark.parametrize(
    "recorded",
    [
        lambda d: at_visits(d),
        lambda d: at_visits(d).assign(event=True),  # all who are left fail at the last visit
        lambda d: d.assign(time=np.ceil(2 * d.t), event=True),  # many visits, and a thin tail
        lambda d: d.assign(time=np.floor(d.time).clip(upper=3)),  # from visit zero
    ],
)
def test_ties_do_not_shrink_the_effect(recorded):
    ours = fit("Surv(time, event) ~ x + (1 | g)", recorded(exponential(4000)))
    assert ours.fixef()["x"] == pytest.approx(0.7, abs=0.045)
    assert np.isfinite(ours.residuals()).all() and ours.predict_survival().notna().all(axis=None)


def test_selection_and_cross_validation_take_times_at_visits():
    data, formula = at_visits(exponential()), "Surv(time, event) ~ x + arm + (1 | g)"
    assert pglmm.phmm_pen(formula, data, seed=1).selected().fixed == ["x"]
    scores = pglmm.cross_validate(pglmm.phmm, formula, data, engine="laplace", seed=1, n_jobs=1)
    whole = fit(formula, data)
    curves = whole.predict_survival(times=range(5)).to_numpy()
    before, after = (curves[np.arange(600), data.time.astype(int) - lag] for lag in (1, 0))
    in_sample = -2 * np.log(np.where(data.event, before - after, after)).mean()
    assert in_sample < scores.deviance.mean() < in_sample + 0.1


def test_late_entry_and_strata_give_the_poisson_model_of_the_periods():
    data = exponential()
    data["start"] = np.random.default_rng(2).uniform(0, 1, len(data)) * (data.index % 2)
    data = data[data.start < data.time]
    ours = fit("Surv(start, time, event) ~ x + strata(arm) + (1 | g)", data, survival_options=CUTS)
    formula = "y ~ 0 + factor(k):arm + x + offset(log(spent)) + (1 | g)"
    direct = pglmm.glmm(formula, periods(data, [0, 0.5, 1.5, 9]), "poisson", engine="laplace")
    assert ours.fixef()["x"] == pytest.approx(direct.fixef()["x"], abs=1e-4)
    assert_allclose(np.log(ours.baseline_hazard()), direct.fixef().drop("x"), atol=1e-3)
    assert_allclose(ours.vcov(), direct.vcov().loc[["x"], ["x"]], rtol=1e-2)
    new = pd.DataFrame({"x": 0.0, "arm": ["c", "a"]})
    first = ours.baseline_hazard().groupby("stratum").first()
    assert_allclose(ours.predict_survival(new, [0.5])[0.5], np.exp(-0.5 * first[["c", "a"]]))
    assert_allclose(ours.residuals("response").groupby(data.arm).mean(), 0, atol=0.01)


def test_cutting_a_row_in_two_changes_nothing(tmp_path):
    data = exponential()
    early, late = data.assign(time=data.time / 3, event=False), data.assign(start=data.time / 3)
    both = fit("Surv(start, time, event) ~ x + strata(arm) + (1 | g)", pd.concat([early, late]))
    whole = fit("Surv(time=time, event=event) ~ x + strata(arm) + (1 | g)", data)
    assert both.log_lik() == pytest.approx(whole.log_lik())
    assert_allclose(both.fixef(), whole.fixef(), atol=1e-5)
    both.save(tmp_path / "fit")
    assert pglmm.load(tmp_path / "fit").predict_survival(data).equals(both.predict_survival(data))


def test_the_hazard_starts_at_the_first_entry():
    data = exponential()
    aged = data.assign(start=60.0, time=data.time + 60)
    ours = fit("Surv(start, time, event) ~ x + (1 | g)", aged).predict_survival(data, [30, 61])
    expected = fit("Surv(time, event) ~ x + (1 | g)", data).predict_survival(data, [0, 1])
    assert_allclose(ours, expected, atol=1e-5)


def test_a_covariate_that_the_strata_absorb_is_dropped():
    with pytest.warns(pglmm.DataWarning, match=r"constant within the strata: 'arm\[T.b\]'"):
        ours = fit("Surv(time, event) ~ x * arm + strata(arm) + (1 | g)", exponential())
    assert ours.fixef().index.tolist() == ["x", "x:arm[T.b]", "x:arm[T.c]"]


def test_a_time_of_zero_is_the_limit_of_a_short_one():
    data, formula = exponential(), "Surv(time, event) ~ x + (1 | g)"
    zero, short = (data.assign(time=data.time.mask(data.index < 12, t)) for t in (0.0, 1e-7))
    assert_allclose(fit(formula, zero).fixef(), fit(formula, short).fixef(), atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("Surv(time, start, event) ~ x", "'start' is 0 in row 0, before"),
        ("Surv(time, event, type='left') ~ x", "right censoring only"),
        ("Surv(time, status=event) ~ x", "time, time2 and event"),
        ("Surv(time, event) ~ x:strata(arm)", "a term of its own"),
        ("Surv(I(0 * time + 1)) ~ x", "fail at the same time"),
    ],
)
def test_what_cannot_be_read_is_refused(formula, words):
    with pytest.raises(pglmm.InputError, match=words):
        fit(formula + " + (1 | g)", exponential())


def test_strata_are_only_for_survival():
    with pytest.raises(pglmm.InputError, match="only for a survival model"):
        pglmm.glmm("event ~ x + strata(arm) + (1 | g)", exponential())
