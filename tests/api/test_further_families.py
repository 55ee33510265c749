"""Ordinal, gamma, beta and zero-inflated responses: R's fits, and what is particular to each."""

import json
import warnings

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from r_families import MODELS, STORED
from scipy import special, stats
from support import rdataset

import pglmm
from pglmm import DataWarning, InputError, ZeroInflated, glmm

RATING = "rating ~ temp + contact + (1 | judge)"
WORDS = ["none", "slight", "some", "much", "bitter"]


@pytest.mark.filterwarnings("ignore::pglmm.DataWarning")
@pytest.mark.parametrize("name", MODELS)
def test_laplace_fits_agree_with_clmm_and_glmmtmb(name):
    model, theirs = MODELS[name], json.loads(STORED.read_text())[name]
    assert theirs["call"] == model.call
    fit = glmm(model.formula, model.data(), model.family, engine="laplace")
    table, errors = fit.coefficients(), np.r_[theirs["se"], theirs["own_se"]]
    if theirs["own"]:
        own = fit.thresholds if model.family.name == "ordinal" else fit.inflation
        table = pd.concat([table, own(errors=True)])
    assert_allclose(
        (table["estimate"] - np.r_[theirs["fixef"], theirs["own"]]) / errors, 0, atol=0.01
    )
    assert_allclose(table["std_error"], errors, rtol=0.005)
    assert_allclose(np.sort(fit.variances() ** 0.5), theirs["sd"], rtol=0.005, atol=1e-3)
    assert fit.dispersion() == pytest.approx(theirs["dispersion"], rel=1e-3)
    assert fit.log_lik() == pytest.approx(theirs["log_lik"], abs=0.01)


def worded(ordered=True):
    wine = rdataset("ordinal/wine")
    return wine.assign(rating=pd.Categorical.from_codes(wine["rating"] - 1, WORDS, ordered))


def test_ordinal_predictions_are_the_probabilities_between_the_thresholds(tmp_path):
    glmm(RATING, wine := worded(), "ordinal").save(tmp_path / "fit")
    fit = pglmm.load(tmp_path / "fit")
    assert list(fit.fixef().index) == ["temp[T.warm]", "contact[T.yes]"]
    assert list(fit.thresholds().index[:2]) == ["none|slight", "slight|some"]
    wine.loc[0, "temp"] = None
    chances, eta = fit.predict(wine, "response", False), fit.predict(wine, "link", False)
    assert list(chances.columns) == WORDS and chances.loc[0].isna().all()
    below = special.expit(fit.thresholds().to_numpy() - eta.to_numpy()[:, None])
    assert_allclose(chances.cumsum(axis=1).iloc[:, :-1], below)
    assert fit.simulate(seed=1)[0].dtype == wine["rating"].dtype
    assert fit.predict_interval(wine.iloc[1:2]).iloc[0].tolist() == ["none", "much"]
    with pytest.raises(InputError, match="has no one mean"):
        fit.predict_interval(type="response")


def test_any_way_of_giving_the_order_is_the_same_fit():
    wine = rdataset("ordinal/wine")
    expected = glmm(RATING, wine, "ordinal")
    levels = f"ordered(rating, levels=c({', '.join(map(repr, WORDS))}))"
    for formula, data in [
        (RATING, worded()),
        (RATING, wine.assign(rating=10 * wine["rating"] ** 2 - 50)),
        (RATING.replace("rating", "ordered(rating)"), wine.assign(rating=wine["rating"] / 2)),
        (RATING.replace("rating", levels), worded().astype({"rating": str})),
        (RATING.replace("~", "~ 0 +"), wine),
        (
            RATING,
            {**wine, "rating": polars.Series(list(worded()["rating"]), dtype=polars.Enum(WORDS))},
        ),
    ]:
        assert_allclose(glmm(formula, data, "ordinal").thresholds(), expected.thresholds())
    reverse = glmm(RATING, wine.assign(rating=-wine["rating"]), "ordinal")
    assert_allclose(-reverse.thresholds()[::-1], expected.thresholds(), atol=1e-3)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_categories_are_a_binomial_model(link):
    wine = rdataset("ordinal/wine").eval("rating = (rating > 2) * 1")
    ordinal, binomial = (glmm(RATING, wine, f(link)) for f in (pglmm.Ordinal, pglmm.Binomial))
    assert ordinal.log_lik() == pytest.approx(binomial.log_lik(), abs=1e-4)
    assert_allclose([*-ordinal.thresholds(), *ordinal.fixef()], binomial.fixef(), atol=2e-3)


def test_a_response_with_no_order_is_refused_with_the_way_to_give_one():
    text = worded().astype({"rating": str})
    for formula, data in [
        (RATING, text),
        (RATING, worded(False)),
        (RATING.replace("rating", "ordered(rating)"), text),
    ]:
        with pytest.raises(InputError, match=r"no order.*ordered\(rating, levels=.*ordered=True"):
            glmm(formula, data, "ordinal")
    with pytest.raises(InputError, match=r"is 3.6 in row 0"):
        glmm(RATING, rdataset("ordinal/wine").eval("rating = response / 10"), "ordinal")
    with pytest.raises(InputError, match="72 categories, and the limit is 50"):
        glmm(RATING, text.assign(rating=np.arange(72)), "ordinal")


def test_an_empty_category_is_left_out_and_an_unseen_one_is_not_scored():
    wine = worded()
    with pytest.warns(DataWarning, match="No row of 'rating' is in the categories 'some'"):
        fit = glmm(RATING, wine[wine["rating"] != "some"], "ordinal")
    assert "slight|much" in fit.thresholds()
    wine = rdataset("ordinal/wine")
    wine.loc[0, "rating"] = 0
    with pytest.warns(DataWarning, match="1 of 72 rows are not scored"):
        table = pglmm.cross_validate(glmm, RATING, wine, family="ordinal", folds=3, seed=1)
    assert table["n_test"].sum() == 71 and table["deviance"].between(2, 4).all()


@pytest.mark.parametrize(
    ("family", "value"), [("gamma", 0), ("gamma", -1), ("beta", 0), ("beta", 1)]
)
def test_values_outside_an_open_range_are_refused_by_row(family, value):
    data = pglmm.sim_data(60, 1, 1, 6, family=family, dispersion=5, seed=1)
    data.loc[[17, 30], "y"] = value
    with pytest.raises(InputError, match=f"'y' is {value} in row 17, and outside that range in 2"):
        glmm("y ~ x1 + (1 | group)", data, family)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_column_that_separates_the_categories_at_one_threshold_is_named(link):
    wine = rdataset("ordinal/wine").eval("high = rating > 2")
    with pytest.warns(DataWarning, match="predicted perfectly along 'high'"):
        glmm("rating ~ contact + high + (1 | judge)", wine, pglmm.Ordinal(link))


@pytest.mark.parametrize("family", ["gamma", "beta"])
def test_the_lasso_has_a_path_with_more_columns_than_rows(family):
    data = pglmm.sim_data(
        120, 200, 0, 12, 0.5, family, [0.5, 1, 1] + [0] * 198, seed=1, dispersion=6
    )
    kept = pglmm.glmm_lasso("y ~ . + (1 | group)", data, family).selected().fixed
    assert kept[:2] == ["x1", "x2"] and len(kept) < 12


@pytest.mark.parametrize(("family", "mean"), [("gamma", np.exp), ("beta", special.expit)])
def test_a_response_with_no_noise_is_refused(family, mean):
    data = pglmm.sim_data(100, 1, 0, 10, seed=1)
    with pytest.raises(InputError, match="is an exact function of 'x1'"):
        glmm("y ~ x1 + (1 | group)", data.assign(y=mean(data["x1"])), family)


def test_a_gamma_fit_does_not_depend_on_the_units():
    data = pglmm.sim_data(200, 1, 0, 10, family="gamma", dispersion=5, seed=1)
    fits = [
        glmm("y ~ x1 + (1 | group)", data.eval(f"y = y * {unit}"), "gamma")
        for unit in (1, 1e9, 1e-9)
    ]
    assert_allclose(np.diff([fit.coefficients().loc["x1"] for fit in fits], axis=0), 0, atol=1e-3)


def counts(inflation):
    """With extra zeros in arm b only."""
    data = pglmm.sim_data(600, 1, 0, 12, 0.4, "poisson", [1.5, 0.3], seed=2)
    data["arm"] = np.array(["a", "b"])[np.arange(600) % 2]
    data = data[(data["y"] > 0) | (data["arm"] == "b") & (inflation > 0)].copy()
    data["y"] *= (data["arm"] == "a") | (np.random.default_rng(1).random(len(data)) >= inflation)
    return data


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("engine", ["laplace", "auto"])
def test_no_inflation_is_an_answer(family, engine):
    fit, plain = (
        glmm("y ~ x1 + (1 | group)", counts(0), each, engine=engine)
        for each in (ZeroInflated(family), family)
    )
    assert fit.converged and "There is no zero inflation" in fit.summary()
    assert fit.log_lik() == pytest.approx(plain.log_lik(), abs=1e-3)
    assert_allclose(fit.coefficients().iloc[:, :2], plain.coefficients().iloc[:, :2], rtol=1e-3)
    assert fit.inflation().iloc[0] < -9 and fit.inflation(errors=True)["std_error"].isna().all()
    assert pglmm.compare(plain, fit)["p_value"].iloc[1] >= 0.49


def test_the_inflation_follows_its_own_formula():
    data, family = counts(0.4), ZeroInflated("poisson", "~ 0 + arm")
    data.iloc[0, data.columns.get_loc("arm")] = None
    with pytest.warns(DataWarning, match="Dropped 1 of .* rows with missing values .arm: 1"):
        fit = glmm("y ~ x1 + (1 | group)", data, family)
    table = fit.inflation(errors=True)
    assert table["std_error"].isna().tolist() == [True, False] and "for some rows" in fit.summary()
    assert table["lower"].iloc[1] < special.logit(0.4) < table["upper"].iloc[1]
    new = pd.DataFrame({"x1": 0.0, "arm": ["a", "b"]})
    expected = np.exp(fit.fixef().iloc[0]) * special.expit(-fit.inflation())
    assert_allclose(fit.predict(new, "response"), expected)
    assert_allclose(fit.marginal_means("arm", at={"x1": 0}, marginal=False)["estimate"], expected)
    folds = pglmm.cross_validate(
        glmm, "y ~ x1 + (1 | group)", data.dropna(), family=family, folds=2, seed=1
    )
    assert folds["deviance"].between(1, 5).all()


def test_the_evidence_settles_where_the_inflation_is_weakly_determined():
    plants, family = (
        rdataset("lme4/Arabidopsis"),
        ZeroInflated("negative_binomial", "~ status + rack"),
    )
    rest = "amd + factor(rack) + reg"
    formula = f"total.fruits ~ nutrient * amd + status + {rest} + (nutrient + amd | gen)"
    evidence = pglmm.glmm_pen(formula, plants, family, seed=1).evidence()
    small, large = (
        glmm(f"total.fruits ~ {more} {rest} + (1 | gen)", plants, family).log_lik()
        for more in ("", "nutrient +")
    )
    assert evidence.loc["nutrient", "fixed"] == pytest.approx(large - small, abs=5)
    assert evidence["random"].dropna().between(-6, 0).all()


def test_the_inflation_is_not_penalised():
    data = counts(0.4).assign(noise=lambda rows: np.cos(np.arange(len(rows))))
    fit = pglmm.glmm_pen("y ~ x1 + noise + (1 | group)", data, ZeroInflated("poisson", "~ noise"))
    assert fit.selected().fixed == ["x1"] and fit.inflation()["noise"] != 0


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ arm", "has no response"),
        ("~ (1 | group)", "no bar term"),
        ("~ .", "no bar term, offset or '.'"),
        ("~ 0", "takes an intercept"),
        ("~ log(y + 1)", "is in the inflation's formula"),
        ("~ arms", "'arms'"),
    ],
)
def test_a_formula_that_the_inflation_cannot_have_is_refused(formula, message):
    with pytest.raises(InputError, match=message):
        glmm("y ~ x1 + (1 | group)", counts(0.4), ZeroInflated("poisson", formula))


def test_overdispersion_beside_the_extra_zeros_is_reported():
    data = pglmm.sim_data(
        600, 1, 0, 12, 0.4, "zero_inflated_negative_binomial", [2, 0.3], seed=1, dispersion=2
    )
    with pytest.warns(DataWarning, match="Use family='zero_inflated_negative_binomial'"):
        fit = glmm("y ~ x1 + (1 | group)", data, "zero_inflated_poisson")
    with pytest.raises(InputError, match="only for an ordinal family"):
        fit.thresholds()


@pytest.mark.parametrize("engine", ["laplace", "mcecm"])
@pytest.mark.parametrize("shape", [0.3, 0.05])
def test_a_very_skewed_gamma_response_gets_the_likeliest_shape(shape, engine):
    rng, group = np.random.default_rng(1), np.arange(1000) % 5
    x = rng.normal(size=1000)
    y = rng.gamma(shape, np.exp(x + rng.normal(size=5)[group]) / shape)
    fit = glmm("y ~ x + (1 | group)", {"y": y, "x": x, "group": group}, "gamma", engine=engine)
    given_the_means = stats.gamma.fit(y / np.exp(fit.fitted(fixed_only=False)), floc=0)[0]
    assert fit.converged and fit.dispersion() == pytest.approx(given_the_means, rel=0.01)


def test_shares_near_the_least_float_do_not_unsettle_the_evidence():
    rng, data = np.random.default_rng(1), pglmm.sim_data(500, 3, 0, 10, seed=1)
    mean = special.expit(2.5 * data.x1)
    data["y"] = rng.beta(3 * mean, 3 * (1 - mean)).clip(1e-300, 1 - 1e-15)
    assert data.y.min() < 1e-200
    with warnings.catch_warnings():
        warnings.simplefilter("error", pglmm.ConvergenceWarning)
        assert pglmm.glmm_pen("y ~ . + (1 | group)", data, "beta").selected().fixed == ["x1"]


def test_a_path_for_rare_shares_converges_at_every_lambda():
    rng, data = np.random.default_rng(1), pglmm.sim_data(400, 4, 0, 8, seed=1)
    mean = special.expit(0.7 * data.x1 - 5)
    data["y"] = rng.beta(30 * mean, 30 * (1 - mean))
    fit = pglmm.glmm_lasso("y ~ . + (1 | group)", data, "beta", nlambda=30)
    assert fit.results_all.converged.all() and fit.selected().fixed == ["x1"]
