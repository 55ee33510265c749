import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import FAMILIES

import pglmm


@pytest.fixture(scope="module")
def data():
    return pglmm.sim_data(600, 5, 2, 12, seed=2)


@pytest.fixture(scope="module")
def selection(data):
    return pglmm.glmm_pen("y ~ . + (. | group)", data, covar="independent", penalty="lasso", seed=1)


def test_a_penalised_fit_offers_no_inference(selection):
    assert "Std. Error" not in selection.summary()
    assert "P(>" not in selection.summary()
    for method in (selection.vcov, selection.conf_int):
        with pytest.raises(pglmm.InputError, match="refit"):
            method()


def test_refit_is_the_selected_model_fitted_directly(selection, data):
    fixed, random = (" + ".join(["1", *names]) for names in selection.selected())
    direct = pglmm.glmm(f"y ~ {fixed} + ({random} | group)", data, covar="independent", seed=2)
    refit = selection.refit()
    np.testing.assert_allclose(refit.fixef()[direct.fixef().index], direct.fixef(), atol=0.01)
    np.testing.assert_allclose(refit.vcov(), direct.vcov(), atol=2e-3)
    assert refit.aic() == pytest.approx(direct.aic(), abs=0.1)
    assert "ignore the selection" in " ".join(refit.summary().split())
    assert "P(>" not in refit.summary()
    assert "P(>" in direct.summary()
    pd.testing.assert_series_equal(selection.refit().fixef(), refit.fixef())


def test_intervals_are_wald_intervals(data):
    fit = pglmm.glmm("y ~ x1 + (1 | group)", data, engine="laplace")
    degrees = [fit.ngrps() - 1, fit.nobs() - fit.ngrps() - 1]  # between groups, and within
    expected = stats.t.interval(0.8, degrees, fit.fixef(), np.sqrt(np.diag(fit.vcov())))
    np.testing.assert_allclose(fit.conf_int(0.8).T, expected)


@pytest.mark.parametrize(
    ("family", "inverse"),
    [
        ("logit", special.expit),
        ("probit", special.ndtr),
        ("cloglog", stats.gumbel_l.cdf),
        ("poisson", np.exp),
    ],
)
def test_the_marginal_mean_integrates_over_the_random_effects(family, inverse):
    data = pglmm.sim_data(400, 1, 1, 20, 0.7, FAMILIES[family], beta=[0, 0.5], seed=1)
    fit = pglmm.glmm("y ~ x1 + (x1 | group)", data, FAMILIES[family], engine="laplace")
    z = np.array([1, 1.5])
    eta, sd = z @ fit.fixef(), np.sqrt(z @ fit.sigma() @ z)
    expected = integrate.quad(lambda e: inverse(eta + sd * e) * stats.norm.pdf(e), -12, 12)[0]
    new = {"x1": [1.5, 1.5], "group": [1, 999]}
    assert fit.predict(new, "response", marginal=True).tolist() == pytest.approx([expected] * 2)
    seen, unseen = fit.predict(new, "response", fixed_only=False, marginal=True)
    assert seen == pytest.approx(inverse(z @ fit.coef().loc[1]))
    assert unseen == pytest.approx(expected)


@pytest.mark.parametrize(("family", "most"), [("gaussian", 0.94), ("poisson", 0.985)])
def test_prediction_intervals_cover_new_groups(family, most):
    covered = []
    for seed in range(40):
        train = pglmm.sim_data(200, 1, 1, 20, 0.6, family, beta=[1, 0.5], seed=seed)
        new = pglmm.sim_data(40, 1, 1, 40, 0.6, family, beta=[1, 0.5], seed=1000 + seed)
        fit = pglmm.glmm("y ~ x1 + (x1 | group)", train, family, engine="laplace")
        bounds = fit.predict_interval(new, level=0.9)
        covered.append(new.y.between(bounds.lower, bounds.upper).mean())
    # Whole-number bounds cover more than they must.
    assert 0.87 < np.mean(covered) < most
