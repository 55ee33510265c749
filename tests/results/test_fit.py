"""Fit's members against lme4 1.1-31, and against their definitions."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from support import rdataset

import pglmm

ROWS = [0, 1, 29, 55]

# With i <- c(1, 2, 30, 56): residuals(m, type)[i], predict(m)[i], predict(m, re.form = NA)[i],
# ranef(m)[[factor]][1:3, ] and c(logLik(m), AIC(m), BIC(m)). The optimiser is bobyqa, and glmer
# has tolPwrss = 1e-12.
LME4 = {
    # glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)
    "cbpp": {
        "call": ("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial"),
        "data": "lme4/cbpp",
        "deviance": [-1.438032, 0.9887431, -0.9145415, -0.9403998],
        "pearson": [-1.339862, 1.075126, -0.658112, -0.6698938],
        "response": [-0.1653505, 0.1082517, -0.06732534, -0.02904814],
        "working": [-0.7755081, 0.8898206, -1.072185, -1.029917],
        "fitted": [-0.8085121, -1.800845, -2.62852, -3.509322],
        "fixed": [-1.398532, -2.390865, -2.390865, -2.978846],
        "ranef": {"herd": [0.59002, -0.2988973, 0.4062555]},
        "criteria": [-92.02628, 194.0526, 204.1793],
    },
    # glmer(y ~ lbase + trt + (1 | subject), MASS::epil, poisson)
    "epil": {
        "call": ("y ~ lbase + trt + (1 | subject)", "poisson"),
        "data": "MASS/epil",
        "deviance": [0.841972, -0.1924568, -0.5944777, 1.015883],
        "pearson": [0.9043503, -0.1890514, -0.5820037, 1.067598],
        "response": [1.654196, -0.3458041, -2.777668, 3.465149],
        "working": [0.4944091, -0.1033546, -0.121947, 0.3289225],
        "fitted": [1.207707, 1.207707, 3.125781, 2.354689],
        "fixed": [1.038895, 1.038895, 2.608677, 2.392843],
        "ranef": {"subject": [0.1688121, 0.1688121, 0.430822]},
        "criteria": [-671.7125, 1351.425, 1365.28],
    },
    # lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE)
    "sleepstudy": {
        "call": ("Reaction ~ Days + (Days | Subject)", "gaussian"),
        "data": "lme4/sleepstudy",
        **{
            kind: [-4.660787, -15.05891, -10.04182, -1.383475]
            for kind in ("deviance", "pearson", "response", "working")
        },
        "fitted": [254.2208, 273.7636, 257.5571, 311.3811],
        "fixed": [251.4051, 261.8724, 345.6107, 303.7415],
        "ranef": {"Subject": [2.815682, 9.075534, -40.04849, -8.644067, -38.43315, -5.513379]},
        "criteria": [-875.9697, 1763.939, 1783.097],
    },
    # lmer(Reaction ~ Days + (1 | Subject), sleepstudy, weights = Days + 1, REML = FALSE)
    "weighted": {
        "call": ("Reaction ~ Days + (1 | Subject)", "gaussian"),
        "data": "lme4/sleepstudy",
        **{kind: [-56.25943, -82.19586, -92.49582, -0.7078775] for kind in ("deviance", "pearson")},
        **{kind: [-56.25943, -58.12125, -29.24975, -0.2889898] for kind in ("response", "working")},
        "fitted": [305.8194, 316.8259, 276.765, 310.2866],
        "fixed": [248.1697, 259.1762, 347.2284, 303.2023],
        "ranef": {"Subject": [57.64974, -90.97171, -70.46334]},
        "criteria": [-916.757, 1841.514, 1854.286],
    },
    # lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin, REML = FALSE)
    "penicillin": {
        "call": ("diameter ~ 1 + (1 | plate) + (1 | sample)", "gaussian"),
        "data": "lme4/Penicillin",
        **{
            kind: [1.037714, 0.2332042, 0.003653126, -0.2098854]
            for kind in ("deviance", "pearson", "response", "working")
        },
        "fitted": [25.96229, 22.7668, 19.99635, 21.20989],
        "fixed": [22.97222] * 4,
        "ranef": {
            "plate": [0.8044037, 0.8044037, 0.1816395],
            "sample": [2.18566, -1.00983, 1.936661],
        },
        "criteria": [-166.0942, 340.1883, 352.0676],
    },
}


def fit_like(name):
    (formula, family), data = LME4[name]["call"], rdataset(LME4[name]["data"])
    weights = data.Days + 1 if name == "weighted" else None
    return pglmm.glmm(formula, data, family, engine="laplace", weights=weights)


def assert_close(ours, theirs):
    assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


@pytest.fixture(scope="module", params=LME4)
def pair(request):
    is_overdispersed = request.param == "epil"
    with pytest.warns(pglmm.DataWarning, match="Overdisp") if is_overdispersed else nullcontext():
        return fit_like(request.param), LME4[request.param]


@pytest.mark.parametrize("kind", ["deviance", "pearson", "response", "working"])
def test_residuals_are_lme4s(pair, kind):
    fit, theirs = pair
    assert_close(fit.residuals(kind).iloc[ROWS], theirs[kind])


def test_random_effects_are_lme4s(pair):
    fit, theirs = pair
    for factor, values in theirs["ranef"].items():
        assert_close(fit.ranef(factor).to_numpy()[:3].ravel(), values)


def test_fitted_values_are_lme4s_linear_predictors(pair):
    fit, theirs = pair
    assert_close(fit.fitted().iloc[ROWS], theirs["fixed"])
    assert_close(fit.fitted(fixed_only=False).iloc[ROWS], theirs["fitted"])


def test_the_likelihood_and_criteria_are_lme4s(pair):
    fit, theirs = pair
    assert_allclose([fit.log_lik(), fit.aic(), fit.bic()["BIC"]], theirs["criteria"], atol=1e-3)


def test_the_covariance_coefficients_and_new_predictions_are_lme4s():
    fit = fit_like("sleepstudy")
    assert_close(fit.sigma(), [[565.5152, 11.05537], [11.05537, 32.68219]])  # VarCorr(m)
    assert_close(fit.dispersion(), 654.9411)  # sigma(m)^2
    assert_close(fit.coef().loc[308], [254.2208, 19.54282])  # coef(m)$Subject["308", ]
    new = pd.DataFrame({"Days": [2.5, 11, 4], "Subject": [309, 372, 999]})
    # predict(m, new, allow.new.levels = TRUE)
    assert_close(fit.predict(new, fixed_only=False), [215.9147, 393.0818, 293.2742])
    assert (fit.nobs(), fit.ngrps()) == (180, 18)


@pytest.fixture(scope="module")
def data():
    frame = pglmm.sim_data(n=600, ptot=3, pnonzero=1, nstudies=8, seed=2)
    frame = frame.assign(x1=3 * frame.x1 + 2, arm=list("abc") * 200, group=frame.group.map(str))
    return frame.sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def chosen(data):
    return pglmm.glmm_pen("y ~ x1 + x2 + x3 + arm + (x1 | group)", data, seed=1)


def test_the_model_matrix_and_frame_are_the_data_in_its_own_order(chosen, data):
    dummies = {f"arm[T.{arm}]": data.arm == arm for arm in "bc"}
    expected = pd.DataFrame({"Intercept": 1, **data[["x1", "x2", "x3"]], **dummies}).astype(float)
    pd.testing.assert_frame_equal(chosen.model_matrix(), expected)
    pd.testing.assert_frame_equal(chosen.model_frame(), data, check_like=True)
    pd.testing.assert_series_equal(chosen.fitted(), expected @ chosen.fixef(), check_names=False)
    assert chosen.formula() == "y ~ x1 + x2 + x3 + arm + (x1 | group)"


def test_a_random_effect_is_the_mode_of_its_posterior(chosen, data):
    rows = data[data.group == "3"]
    fixed, Z = chosen.predict(rows).to_numpy(), np.column_stack([np.ones(len(rows)), rows.x1])
    prior = stats.multivariate_normal(cov=chosen.sigma())

    def loss(b):
        return -stats.bernoulli.logpmf(rows.y, special.expit(fixed + Z @ b)).sum() - prior.logpdf(b)

    mode = optimize.minimize(loss, [0, 0], method="Nelder-Mead", tol=1e-10).x
    assert_allclose(chosen.ranef().loc["3"], mode, atol=1e-5)


def test_seen_groups_get_their_own_coefficients_and_others_the_fixed_ones(chosen):
    new = pd.DataFrame(
        {"x1": [0.5, 4, 1, 1], "x2": 1.0, "x3": -1.0, "arm": "c", "group": ["2", "7", "new", None]},
        index=list("wxyz"),
    )
    X = np.array([[1, x1, 1, -1, 0, 1] for x1 in new.x1])
    own = [chosen.coef().loc["2"], chosen.coef().loc["7"], chosen.fixef(), chosen.fixef()]
    predicted = chosen.predict(new, "response", fixed_only=False)
    assert_allclose(predicted, special.expit((X * np.array(own)).sum(axis=1)))
    assert predicted.index.equals(new.index)
    assert_allclose(chosen.predict(new.drop(columns="group")), X @ chosen.fixef())


def test_the_criteria_follow_their_definitions(chosen):
    fixed, random = np.count_nonzero(chosen.fixef()), 3
    assert chosen.selected().random == ["x1"]
    prices = {"BIC": (600, 600), "BICh": (600, 8), "BICNgrp": (8, 8)}
    for name, sizes in prices.items():
        expected = -2 * chosen.log_lik() + np.log(sizes) @ [fixed, random]
        assert chosen.bic()[name] == pytest.approx(expected)
    (row,) = chosen.results_all.query("chosen").itertuples()
    assert (row.BICq, row.log_lik) == (chosen.bic()["BICq"], chosen.log_lik())


def test_standardised_effects_give_the_same_linear_predictor(chosen):
    X, beta = chosen.model_matrix().iloc[:, 1:], chosen.fixef(standardized=True)
    assert_allclose(beta.iloc[0] + stats.zscore(X.to_numpy()) @ beta.iloc[1:], chosen.fitted())


def test_changing_a_result_does_not_change_the_fit(chosen):
    for member in [
        "fixef",
        "ranef",
        "coef",
        "sigma",
        "fitted",
        "residuals",
        "model_matrix",
        "model_frame",
    ]:
        result = getattr(chosen, member)()
        before = result.copy()
        result.iloc[0] = result.iloc[-1]
        assert getattr(chosen, member)().equals(before), member


def test_an_unknown_kind_or_factor_is_refused_with_the_nearest(chosen):
    with pytest.raises(pglmm.InputError, match="Did you mean 'pearson'"):
        chosen.residuals("person")
    with pytest.raises(pglmm.InputError, match="Did you mean 'group'"):
        chosen.ranef("grup")
    with pytest.raises(pglmm.InputError, match="Say which factor"):
        fit_like("penicillin").ranef()
