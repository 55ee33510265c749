"""Every family and link, against scipy.stats and against differences of itself."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import FAMILIES, likelihood, log_density

from pglmm._model.likelihoods import LIKELIHOODS

ETA = np.linspace(-4, 2, 25)
DISPERSION = 1.7
every_family = pytest.mark.parametrize("family", FAMILIES)


def rows(family):
    """Responses that have nothing to do with ETA, with prior weights and trials."""
    rng, n = np.random.default_rng(1), len(ETA)
    own = likelihood(family, DISPERSION)
    trials = rng.integers(1, 6, n).astype(float) if own.family == "binomial" else np.ones(n)
    return own.sample(rng.normal(size=n), trials, rng), rng.uniform(0.5, 2, n), trials


def slope(function, step=1e-5):
    return (function(ETA + step) - function(ETA - step)) / (2 * step)


def test_the_tests_cover_every_likelihood():
    assert {(each.name, each.link) for each in FAMILIES.values()} == set(LIKELIHOODS)


@every_family
@pytest.mark.parametrize("dispersion", [0.05, DISPERSION, 99.0, 101.0, 1e4])
def test_loss_and_constant_make_up_the_log_density(family, dispersion):
    own, (y, prior, trials) = likelihood(family, dispersion), rows(family)
    weights = prior * trials
    ours = own.constant(y, weights, trials) - weights @ own.loss(y, ETA)
    assert_allclose(ours, log_density(family, y, ETA, prior, trials, dispersion).sum(), rtol=1e-10)


@every_family
def test_score_and_curvatures_are_the_derivatives_of_the_loss(family):
    own, y = likelihood(family, DISPERSION), rows(family)[0]
    loss, score = own.loss_and_score(y, ETA)
    second, third = own.curvature(y, ETA)
    assert_allclose(loss, own.loss(y, ETA), atol=1e-13)
    assert_allclose(score, -slope(lambda eta: own.loss(y, eta)), atol=1e-7)
    assert_allclose(second, -slope(lambda e: own.loss_and_score(y, e)[1]), atol=1e-7)
    assert_allclose(third, slope(lambda eta: own.curvature(y, eta)[0]), atol=1e-7)
    assert_allclose(own.mean_slope(ETA), slope(own.mean), atol=1e-7)


@pytest.mark.parametrize("family", [name for name in FAMILIES if name.startswith(("ord", "zero"))])
def test_a_deviance_with_coefficients_is_from_the_best_values_of_those_too(family):
    own, y = likelihood(family, DISPERSION), rows(family)[0]
    best = 0.0
    if family.startswith("zero"):
        counts = family.removeprefix("zero_inflated_")
        best = log_density(counts, y, np.log(np.maximum(y, 1e-30)), dispersion=DISPERSION)
    expected = 2 * (best - log_density(family, y, ETA, dispersion=DISPERSION))
    assert_allclose(own.deviance(y, ETA), expected, atol=1e-9)


@pytest.mark.parametrize("family", [n for n in FAMILIES if not n.startswith(("ord", "zero"))])
def test_the_deviance_is_twice_the_distance_from_the_best_fit(family):
    own, (y, _, trials) = likelihood(family, DISPERSION), rows(family)
    dispersion = 1.0 if family in ("gaussian", "gamma") else DISPERSION  # as R's, it is unscaled

    def loss(eta, i):
        return -log_density(family, y[i], eta, 1.0, trials[i], dispersion)

    def least_loss(i):
        top = 3.5 if family == "cloglog" else 25
        return optimize.minimize_scalar(loss, bounds=(-25, top), args=(i,)).fun

    some = np.arange(0, len(y), 3)
    expected = [2 * (loss(ETA[i], i) - least_loss(i)) for i in some]
    assert_allclose((trials * own.deviance(y, ETA))[some], expected, atol=1e-6)


@every_family
def test_samples_have_the_stated_mean_and_variance(family):
    own, n = likelihood(family, DISPERSION), 200_000
    weight = 3.0 if own.family in ("binomial", "gaussian") else 1.0
    eta = np.full(n, 0.4)
    y = own.sample(eta, np.full(n, weight), np.random.default_rng(1))
    mean = own.mean(eta[:1])
    variance = own.variance(eta[:1]) / weight
    assert abs(y.mean() - mean[0]) < 4 * np.sqrt(variance[0] / n)
    assert y.var() == pytest.approx(variance[0], rel=0.025)


@every_family
def test_extreme_predictors_give_finite_numbers_and_no_unannounced_negative_curvature(family):
    own = likelihood(family, DISPERSION)
    y, eta = np.meshgrid(
        [0.0, 1.0] if own.is_discrete else [1e-9, 0.6], [-1e3, -300, -40, -10, 10, 40, 300, 1e3]
    )
    with np.errstate(over="ignore", under="ignore"):
        second, third = own.curvature(y, eta)
        assert np.isfinite([*own.loss_and_score(y, eta), second, third]).all()
    assert (second >= 0).all() or not own.is_log_concave


def test_the_probit_loss_is_accurate_far_into_the_tail():
    eta = np.array([-40.0, -20.0, -9.0])
    loss, score = likelihood("probit").loss_and_score(np.ones(3), eta)
    assert_allclose(loss, -stats.norm.logcdf(eta))
    assert_allclose(score, np.exp(stats.norm.logpdf(eta) - stats.norm.logcdf(eta)))


def test_a_negative_binomial_of_huge_size_is_poisson():
    own, (y, weights, trials) = likelihood("negative_binomial", 1e13), rows("poisson")
    ours = own.constant(y, weights, trials) - weights @ own.loss(y, ETA)
    assert ours == pytest.approx(log_density("poisson", y, ETA, weights).sum(), abs=1e-9)


@every_family
def test_no_method_changes_its_arguments(family):
    own, y, eta = likelihood(family, DISPERSION), rows(family)[0], ETA.copy()
    for method in (own.loss, own.loss_and_score, own.curvature, own.deviance):
        method(y, eta)
    assert np.array_equal(eta, ETA) and np.array_equal(y, rows(family)[0])


@pytest.mark.parametrize("family", [name for name in FAMILIES if name.startswith(("ord", "zero"))])
def test_coefficient_slopes_are_differences_of_the_likelihood(family):
    y, ones = rows(family)[0], np.ones(len(ETA))
    W = np.column_stack([ones, np.cos(ETA)])
    own = likelihood(family, DISPERSION).for_data(y, ones, W)
    centre = own.start[: own.n_coefficients] + 0.3

    def at(coefficients):
        there = own.given(DISPERSION, coefficients)
        loss, score = there.loss_and_score(y, ETA)
        return np.array([there.constants(y, ones, ones) - loss, score, there.curvature(y, ETA)[0]])

    steps = 1e-5 * np.eye(len(centre))
    expected = np.stack([at(centre + step) - at(centre - step) for step in steps], axis=2) / 2e-5
    assert_allclose(own.given(DISPERSION, centre).coefficient_slopes(y, ETA), expected, atol=1e-7)
