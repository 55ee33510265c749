"""Every family at every entry point. What a family cannot do is refused in words."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import FAMILIES

import pglmm
from pglmm import InputError
from pglmm.sklearn import GLMMClassifier, GLMMRegressor

pytestmark = pytest.mark.parametrize("family", FAMILIES)
FORMULA, CANDIDATES = "y ~ x1 + (1 | group)", "y ~ x1 + x2 + x3 + (1 | group)"
SLOPE = 0.6


@cache
def data_of(family):
    rng, parts = np.random.default_rng(1), []
    for group in range(12):  # so that only the intercept varies
        beta = [0.3 + 0.6 * rng.normal(), SLOPE, 0, 0]
        own = pglmm.sim_data(30, 3, 0, 1, 0, FAMILIES[family], beta, seed=rng, dispersion=3)
        parts.append(own.assign(group=group))
    return pd.concat(parts, ignore_index=True)


@cache
def fit_of(family):
    return pglmm.glmm(FORMULA, data_of(family), FAMILIES[family], seed=1)


def error_of(family):
    return fit_of(family).coefficients().loc["x1", "std_error"]


def test_the_engines_and_samplers_agree_near_the_truth(family):
    exact, error = fit_of(family), error_of(family)
    assert abs(exact.fixef()["x1"] - SLOPE) < 3 * error
    for options in (
        {"engine": "laplace"},
        {"optim_options": pglmm.OptimControl(sampler="stan", nmc_max=500, nmc_report=400)},
    ):
        fit = pglmm.glmm(FORMULA, data_of(family), FAMILIES[family], seed=1, **options)
        assert abs(fit.fixef()["x1"] - exact.fixef()["x1"]) < 0.1 * error
        assert fit.log_lik() == pytest.approx(exact.log_lik(), abs=0.2)
        assert fit.coefficients().loc["x1", "std_error"] == pytest.approx(error, rel=0.03)


@pytest.mark.parametrize("fitter", [pglmm.glmm_pen, pglmm.glmm_lasso])
def test_a_selection_finds_the_effect(family, fitter):
    fit = fitter(CANDIDATES, data_of(family), FAMILIES[family], seed=1)
    kept = fit.selected().fixed
    assert kept[0] == "x1" and len(kept) <= 2 and "x1" in fit.summary()
    plain = pglmm.glmm(f"y ~ {' + '.join(kept)} + (1 | group)", data_of(family), FAMILIES[family])
    assert fit.refit().log_lik() == pytest.approx(plain.log_lik(), abs=0.2)
    assert np.isfinite(fit.bic()).all()


@pytest.mark.filterwarnings("ignore::pglmm.ConvergenceWarning")  # the chains are short
def test_an_average_agrees_with_the_fit_and_is_saved(family, tmp_path):
    data, fit = data_of(family), fit_of(family)
    average = pglmm.glmm_average(
        CANDIDATES, data, FAMILIES[family], draws=150, warmup=100, thin=1, seed=1
    )
    assert average.selected().fixed == ["x1"]
    assert abs(average.fixef()["x1"] - fit.fixef()["x1"]) < 0.7 * error_of(family)
    if fit.dispersion() != 1:
        bounds = fit.conf_int(0.8, variances=True).iloc[-1] ** (2 if family == "gaussian" else 1)
        assert bounds["lower"] < average.dispersion() < bounds["upper"]
    average.save(tmp_path / "average")
    loaded, rows = pglmm.load(tmp_path / "average"), data.iloc[:4]
    assert loaded.summary() == average.summary()
    assert_allclose(
        *(each.predict(rows, "response", False) for each in (loaded, fit)), rtol=0.3, atol=0.03
    )
    assert loaded.predict_interval(rows).notna().all(axis=None)
    assert np.isfinite(loaded.to_arviz().log_likelihood["y"]).all()


def test_simulations_have_the_predicted_mean_and_uniform_quantiles(family):
    fit = fit_of(family)
    drawn, mean = fit.simulate(300, seed=1), fit.predict(type="response", marginal=True)
    if family.startswith("ordinal"):
        shares = pd.Series(drawn.to_numpy().ravel()).value_counts(normalize=True).sort_index()
        assert_allclose(shares, mean.mean(), atol=0.015)
    else:
        assert drawn.mean(axis=None) == pytest.approx(mean.mean(), rel=0.06)
    assert stats.kstest(fit.residuals("quantile"), "uniform").pvalue > 0.01
    assert (
        0.7
        < np.mean(fit.residuals("pearson") ** 2) / (fit.dispersion() if family == "gaussian" else 1)
        < 1.3
    )
    assert np.isfinite([fit.residuals(kind) for kind in ("deviance", "response", "working")]).all()


def test_marginal_effects_and_means_follow_the_predictions(family):
    fit, data = fit_of(family), data_of(family)

    def mean(rows):
        return np.ravel(fit.predict(rows, "response", marginal=True).mean())

    slopes = (
        mean(data.assign(x1=data["x1"] + 0.01)) - mean(data.assign(x1=data["x1"] - 0.01))
    ) / 0.02
    assert_allclose(fit.marginal_effects()["estimate"], slopes, rtol=2e-3, atol=1e-5)
    at_one = mean(pd.DataFrame({"x1": [1.0]}))
    means = fit.marginal_means("x1", at={"x1": 1.0})
    assert_allclose(means["estimate"], at_one)
    assert ((means["lower"] < at_one) & (at_one < means["upper"])).all()
    differences = fit.marginal_means("x1", pairwise=True, at={"x1": [1.0, 0.0]})
    assert_allclose(differences["estimate"], at_one - mean(pd.DataFrame({"x1": [0.0]})))
    assert fit.anova().loc["x1", "statistic"] == pytest.approx(
        (fit.fixef()["x1"] / error_of(family)) ** 2
    )
    assert 0 < fit.icc().iloc[0] < fit.r_squared()["conditional"] < 1


def test_other_intervals_agree_with_walds(family):
    fit = fit_of(family)
    for options in ({"method": "profile"}, {"method": "bootstrap", "n_boot": 20}):
        difference = fit.conf_int(0.5, **options).loc["x1"] - fit.conf_int(0.5).loc["x1"]
        assert difference.abs().max() < (0.1 if len(options) == 1 else 1) * error_of(family)


@pytest.mark.filterwarnings("ignore:(?s).*Overdispersion")  # of the model without x1
def test_a_fit_is_saved_plotted_and_cross_validated(family, tmp_path):
    fit, data = fit_of(family), data_of(family)
    fit.save(tmp_path / "fit")
    loaded = pglmm.load(tmp_path / "fit")
    assert loaded.summary() == fit.summary()
    assert loaded.predict(data, "response", False).equals(fit.predict(data, "response", False))
    assert loaded.plot_effect("x1").axes[0].lines
    deviances = [
        pglmm.cross_validate(pglmm.glmm, each, data, family=FAMILIES[family], folds=2, seed=1)
        for each in (FORMULA, "y ~ x2 + (1 | group)")
    ]
    assert deviances[0]["error"].isna().all() and np.isfinite(deviances[0]["deviance"]).all()
    score, sign = ("auc", -1) if FAMILIES[family].name == "binomial" else ("rmse", 1)
    assert sign * deviances[0][score].mean() < sign * deviances[1][score].mean()


def test_blocks_and_estimators_agree_or_refuse(family):
    data, own = data_of(family), FAMILIES[family]
    arguments = data["y"], data[["x1"]], {"group": pd.get_dummies(data["group"], dtype=float)}
    if family.startswith(("ordinal", "zero")):
        with pytest.raises(InputError, match=f"cannot be fitted with the {own.name} family"):
            pglmm.vc_fit(*arguments, own, algorithm="laplace")
    else:
        blocks = pglmm.vc_fit(*arguments, own, algorithm="laplace")
        assert blocks.log_lik() == pytest.approx(fit_of(family).log_lik(), abs=0.2)
    estimator = (GLMMClassifier if own.name == "binomial" else GLMMRegressor)(
        family=own, random_state=1
    )
    if own.name == "ordinal":
        with pytest.raises(InputError, match="takes no ordinal response"):
            estimator.fit(data[["x1"]], data["y"], groups=data["group"])
    else:
        assert estimator.fit(data[["x1"]], data["y"], groups=data["group"]).fit_.selected().fixed
