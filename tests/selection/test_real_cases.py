"""The default selection on tables whose right answer is known, and easy to miss."""

import numpy as np
import pandas as pd
import planted
import pytest
from support import rdataset

import pglmm

GROUP = np.arange(600) % 30


def test_cgd_needs_the_treatment_alone():
    formula = (
        "Surv(tstop - tstart, status) ~ treat * (sex + inherit + age) + height + weight"
        " + steroids + propylac + hos.cat + (treat | id)"
    )
    fit = pglmm.phmm_pen(formula, rdataset("survival/cgd"), seed=1)
    assert fit.selected(terms=True) == (["treat"], [])


def test_fatalities_keeps_no_term_whose_z_is_below_one():
    formula = (
        "fatal ~ beertax + drinkage + unemp + log(income) + spirits + youngdrivers + miles"
        " + baptist + mormon + dry + breath + jail * service + factor(year) + offset(log(pop))"
        " + (beertax + unemp | state)"
    )
    data = rdataset("AER/Fatalities").dropna(subset=["jail", "service"])
    fit = pglmm.glmm_pen(formula, data, "negative_binomial", hierarchy=True, seed=1)
    fixed, random = map(set, fit.selected(terms=True))
    assert not fixed & {"drinkage", "youngdrivers", "breath"}
    assert fixed >= {"unemp", "log(income)", "spirits", "factor(year)"} | random


@pytest.mark.parametrize("first_year", [0, 2010])
def test_an_interaction_with_the_year_is_found_from_any_origin(first_year):
    rng = np.random.default_rng(1)
    t, arm, z = rng.uniform(0, 9, 600), rng.integers(2, size=600), rng.normal(size=600)
    y = 0.35 * (t - 4.5) * (arm - 0.5) + 0.5 * z + rng.normal(size=30)[GROUP] + rng.normal(size=600)
    data = {"y": y, "year": t + first_year, "arm": arm, "z": z, "g": GROUP}
    fit = pglmm.glmm_pen("y ~ year * arm + z + (1 | g)", data, "gaussian", seed=1)
    assert fit.selected().fixed == ["year", "arm", "z", "year:arm"]
    assert fit.fixef()["year:arm"] == pytest.approx(0.35, abs=0.06)


def test_contraception_gives_the_same_terms_when_age_is_not_centred():
    formula = "use ~ (age + urban + livch)^2 + I(age^2) + (1 | district)"
    data = rdataset("mlmRev/Contraception")
    centred, shifted = (
        pglmm.glmm_pen(formula, each, engine="laplace", seed=1).selected(terms=True).fixed
        for each in (data, data.assign(age=data["age"] + 30))
    )
    assert centred == shifted and {"age", "I(age^2)", "urban", "livch"} <= set(centred)


def one_level_in_ten(fitter, seed, reference, **options):
    """The estimated lead of level a over the nine others, which is 0.8; zero if f is dropped."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"f": rng.choice(list("abcdefghij"), 600), "g": GROUP})
    data["x"], data["z"] = rng.normal(size=(2, 600))
    data["y"] = 0.8 * (data["f"] == "a") + rng.normal(size=30)[GROUP] + rng.normal(size=600)
    formula = f'y ~ C(f, ref="{reference}") + x + z + (1 | g)'
    fit = fitter(formula, data, "gaussian", seed=1, **options)
    means = fit.predict(pd.DataFrame({"f": list("abcdefghij"), "x": 0.0, "z": 0.0}))
    return means.iloc[0] - means.iloc[1:].mean()


@pytest.mark.parametrize("seed", range(3))
def test_a_factor_is_kept_for_one_level_in_ten_even_the_reference(seed):
    first, other = (one_level_in_ten(pglmm.glmm_pen, seed, reference) for reference in "ae")
    assert first == pytest.approx(0.8, abs=0.3) and other == pytest.approx(first, abs=1e-3)


def test_the_group_lasso_keeps_it_or_not_whatever_the_reference():
    # Nine degrees of freedom cost BIC about as much as this effect is worth, so it is borderline.
    options = {"group_factors": True, "nlambda": 15, "lambda_min": 0.05}
    first, other = (
        [one_level_in_ten(pglmm.glmm_lasso, seed, reference, **options) for seed in range(5)]
        for reference in "ae"
    )
    np.testing.assert_allclose(first, other, atol=1e-3)
    assert sum(lead > 0.5 for lead in first) >= 2


@pytest.mark.parametrize(
    ("name", "formula", "slope"),
    [
        ("lme4/sleepstudy", "Reaction ~ Days + (Days | Subject)", "Days"),
        ("mlmRev/Exam", "normexam ~ standLRT + sex + vr + (standLRT + sex | school)", "standLRT"),
    ],
    ids=["sleepstudy", "Exam"],
)
def test_a_textbook_slope_is_kept_on_strong_evidence(name, formula, slope):
    fit = pglmm.glmm_pen(formula, rdataset(name), "gaussian", seed=1)
    assert fit.selected().random == [slope] and slope in fit.selected().fixed
    assert (fit.evidence().loc[slope] > 3).all()


def test_few_of_the_effects_kept_among_real_covariates_are_false():
    found, false = 0, 0
    for table, group in planted.TABLES.items():
        data, truth = planted.planted(table, group, "gaussian", seed=7)
        fixed = set(pglmm.glmm_pen("y ~ . + (. | group)", data, "gaussian").selected().fixed)
        true = set(truth.fixef.index[truth.fixef != 0])
        found, false = found + len(fixed & true), false + len(fixed - true)
    assert found >= 21 and false <= 3  # of 24 true effects
