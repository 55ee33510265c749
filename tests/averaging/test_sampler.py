"""The sampler against enumeration, against Stan, and on what makes chains stick."""

import averaging_study as study
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import shared_file

import pglmm


@pytest.mark.parametrize(("family", "seed"), [("gaussian", 1), ("binomial", 0), ("poisson", 1)])
def test_the_probabilities_are_those_of_enumerating_the_models(family, seed):
    assert study.against_enumeration(family, seed)["largest error"] < 0.03


@pytest.mark.parametrize("name", ["sleepstudy", "five groups"])
def test_with_every_term_in_it_is_the_same_model_in_stan(name):
    found = study.against_stan(name, 0, draws=1000)
    assert found["means, in SDs"] < 0.1 and found["SDs, %"] < 10


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_two_nearly_identical_covariates_share_their_probability_and_their_slope(family):
    data = pglmm.sim_data(600, 8, 1, 15, family=family, seed=1)
    data["twin"] = data.x1 + 1e-3 * np.random.default_rng(1).normal(size=600)
    average = pglmm.glmm_average("y ~ . + (. | group)", data, family, seed=1)
    twins = average.inclusion().loc[["x1", "twin"]]
    assert_allclose(twins.loc["x1"], twins.loc["twin"], atol=0.1)
    assert (twins.sum() > 0.99).all() and (twins < 0.85).all(axis=None)


def test_nested_factors_mix_and_agree_with_the_likelihood():
    rng, inner = np.random.default_rng(1), np.arange(1200) // 10
    x = rng.normal(size=1200)
    y = (
        x
        + rng.normal(size=120)[inner]
        + rng.normal(size=30)[inner // 4]
        + 0.2 * rng.normal(size=1200)
    )
    data, formula = (
        {"y": y, "x": x, "inner": inner, "outer": inner // 4},
        "y ~ x + (1 | outer) + (1 | inner)",
    )
    average = pglmm.glmm_average(formula, data, "gaussian", draws=500, thin=1, seed=1)
    fit = pglmm.glmm(formula, data, "gaussian")
    assert_allclose(average.variances(), fit.variances(), rtol=0.15)
    assert_allclose(average.ranef("outer"), fit.ranef("outer"), atol=0.1)
    assert average.diagnostics().ess_bulk.min() > 150


def test_crossed_factors_each_get_their_own_slope():
    case = study.designs.crossed(0, n=1000, p=3)
    average = pglmm.glmm_average(case.formula, case.data, draws=400, seed=1)
    assert (average.inclusion("a").random > 0.5).tolist() == [True, False, False]
    assert (average.inclusion("b").random > 0.5).tolist() == [False, True, False]
    assert average.models(1).random.item() == ("(x1 | a)", "(x2 | b)")


def test_an_interaction_is_found_without_main_effects_and_never_lacks_them():
    data = pglmm.sim_data(400, 4, 0, 10, family="gaussian", seed=1)
    data["y"] += 0.5 * data.x1 * data.x2
    average = pglmm.glmm_average(
        "y ~ (x1 + x2 + x3 + x4)^2 + (1 | group)", data, "gaussian", seed=1
    )
    assert average.selected().fixed == ["x1", "x2", "x1:x2"]
    for terms in average.models(1000).fixed:
        assert all(part in terms for term in terms for part in term.split(":"))


def test_under_hierarchy_no_slope_stands_alone():
    data = study.designs.mixed(0, [1, 0], 2).data
    average = pglmm.glmm_average(
        "y ~ x1 + x2 + (x1 + x2 | group)", data, hierarchy=True, draws=300, seed=1
    )
    assert all(set(slopes) <= set(terms) for terms, slopes, _ in average.models(100).to_numpy())


def test_survival_needs_no_family_and_agrees_with_the_fit():
    case = study.designs.survival(0, p=4)
    average = pglmm.glmm_average(case.formula, case.data, draws=500, seed=1)
    fit = pglmm.phmm("Surv(time, event) ~ x1 + x2 + (x1 + x2 || group)", case.data)
    assert average.selected() == (["x1", "x2"],) * 2
    kept = {"fixef_no_pen": ["x1", "x2"], "ranef_no_pen": ["x1", "x2"], "draws": 500, "seed": 1}
    assert_allclose(
        pglmm.glmm_average(fit.formula(), case.data, **kept).fixef(), fit.fixef(), atol=0.05
    )
    assert "posterior_predictive" not in average.to_arviz()


def test_a_negative_binomial_size_is_sampled():
    rng, data = np.random.default_rng(1), pglmm.sim_data(1500, 2, 0, 15, seed=1)
    data["y"] = rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.5 * data.x1)))
    average = pglmm.glmm_average(
        "y ~ . + (1 | group)", data, "negative_binomial", draws=300, seed=1
    )
    fit = pglmm.glmm("y ~ x1 + (1 | group)", data, "negative_binomial")
    assert average.dispersion() == pytest.approx(fit.dispersion(), rel=0.04)


def test_short_chains_say_what_to_change():
    data = pglmm.sim_data(300, 10, 2, 60, seed=1)
    with pytest.warns(
        pglmm.ConvergenceWarning, match="do not agree on .* Set thin=4 and warmup=200"
    ):
        average = pglmm.glmm_average(
            "y ~ . + (. | group)", data, draws=20, warmup=50, thin=1, seed=1
        )
    assert not average.converged and "do not agree" in average.summary()


@pytest.mark.filterwarnings("ignore::pglmm.ConvergenceWarning")
def test_the_nearly_separable_pancreatic_data_stay_sparse():
    data = pd.read_csv(shared_file("pdac.csv"))
    average = pglmm.glmm_average("subtype ~ . + (. | study)", data, draws=300, thin=1, seed=1)
    chances = average.inclusion().fixed
    assert chances.sum() < 16 and chances.median() < 0.1 and 1 <= (chances > 0.5).sum() <= 10
