"""The warnings of overdispersion and of a biased Laplace approximation. Others are errors here."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from support import quadrature, rdataset

import pglmm
from pglmm._api.fit import result_of
from pglmm._laplace.accuracy import variance_biases
from pglmm._laplace.objective import LaplacePoint

MODEL = "y ~ x + (1 | g)"


def table(groups, size, intercept, sd=1.0, seed=1):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(np.arange(groups), size), rng.normal(size=groups * size)
    eta = intercept + 0.4 * x + sd * rng.normal(size=groups)[g]
    return pd.DataFrame({"g": g, "x": x, "row": np.arange(len(g))}), eta, rng


def binary(*shape, **options):
    data, eta, rng = table(*shape, **options)
    return data.assign(y=rng.binomial(1, special.expit(eta)))


@pytest.mark.parametrize("function", [pglmm.glmm, pglmm.glmm_pen, pglmm.glmm_lasso])
def test_overdispersed_counts_name_the_negative_binomial(function):
    formula = "total.fruits ~ nutrient + amd + (1 | popu) + (1 | gen)"
    with pytest.warns(pglmm.DataWarning, match="Overdispersion.*looks real.*negative_binomial"):
        function(formula, rdataset("lme4/Arabidopsis"), family="poisson")


def test_overdispersed_totals_name_an_effect_for_each_row_which_ends_the_warning():
    data, eta, rng = table(15, 6, 0)
    data["y"] = rng.binomial(30, special.expit(eta + rng.normal(size=90)))
    formula = "cbind(y, 30 - y) ~ x + (1 | g)"
    with pytest.warns(pglmm.DataWarning, match="random effect for each row"):
        pglmm.glmm(formula, data, seed=1)
    pglmm.glmm(f"{formula} + (1 | row)", data)


@pytest.mark.parametrize("shape", [(5, 3, 2), (10, 2, 4), (10, 10, -2)])
def test_small_or_sparse_poisson_counts_are_not_called_overdispersed(shape):
    for seed in range(20):
        data, eta, rng = table(*shape, sd=0.4, seed=seed)
        pglmm.glmm(MODEL, data.assign(y=rng.poisson(np.exp(eta))), "poisson", engine="laplace")


def test_what_a_penalty_leaves_in_the_residuals_is_not_overdispersion():
    data, eta, rng = table(10, 20, 3)
    data["y"] = rng.poisson(np.exp(eta))
    control = pglmm.SelectControl(lambda0_seq=[1e3], bic_option="BIC")
    fit = pglmm.glmm_pen(MODEL, data, "poisson", engine="laplace", tuning_options=control)
    assert fit.fixef()["x"] == 0


@pytest.mark.parametrize(
    ("shape", "side"), [((100, 30, -4.9), "large"), ((200, 2, 0, 1.5, 0), "small")]
)
def test_a_biased_laplace_variance_warns_and_is_measured_as_quadrature_does(shape, side):
    with pytest.warns(pglmm.DataWarning, match=f"'g' is too {side}.*engine='mcecm'"):
        result = result_of(pglmm.glmm(MODEL, binary(*shape), engine="laplace"))
    problem, theta = result.design.problem, result.estimate.theta
    exact = optimize.minimize(lambda t: -quadrature("logit", problem, t, 25)[0], theta, tol=1e-2).x
    (bias,) = variance_biases(LaplacePoint(problem, theta))
    assert np.log(bias.ratio) == pytest.approx(2 * np.log(theta[-1] / exact[-1]), abs=0.35)


def test_the_bias_is_found_beside_another_factor_and_under_a_penalty():
    data = binary(100, 30, -4.9).eval("h = row % 7")
    with pytest.warns(pglmm.DataWarning, match="'g' is too large.*one grouping factor"):
        pglmm.glmm_lasso(f"{MODEL} + (1 | h)", data, "binomial")


def test_as_few_events_in_large_groups_get_no_warning():
    pglmm.glmm(MODEL, binary(30, 100, -4.9, seed=0), engine="laplace")
