"""The default E-step for few effects in a group, against a fine grid and against NUTS."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import NOT_GAUSSIAN, central_differences, one_factor_problem, quadrature, rdataset

import pglmm
from pglmm._mcecm.quadrature import Quadrature, QuadraturePoint
from pglmm._mcecm.samplers.nuts import NutsSampler
from pglmm._mcecm.whitening import Whitened
from pglmm._model.covariance import Block
from pglmm._solvers.modes import find_mode

DATA = pglmm.sim_data(400, 4, 1, 10, seed=1)
FORMULA = "y ~ x1 + (x1 | group)"


@pytest.mark.parametrize("family", NOT_GAUSSIAN)
@pytest.mark.parametrize("block", [Block("unstructured", 2), Block("independent", 3)])
def test_the_value_is_the_integral_and_the_gradient_is_its_slope(family, block):
    problem, theta = one_factor_problem(family, block, n=30)
    mode = find_mode(problem, theta)
    choice = Quadrature().choose(Whitened.at_mode(problem, theta, mode))
    point = QuadraturePoint(problem, theta, mode, choice.rule)
    assert choice.is_trusted and -point.value == pytest.approx(choice.log_lik, abs=0.125)
    assert choice.log_lik == pytest.approx(quadrature(family, problem, theta, 31)[0], abs=0.01)
    slopes = central_differences(lambda at: point.at(at).value, theta)
    assert_allclose(point.gradient, slopes, atol=1e-5)


def test_tiny_groups_with_a_large_variance_get_enough_nodes():
    # Summed on a grid of 801 points from -8 to 8. With 25 nodes it would be -4369.5.
    data = rdataset("geepack/muscatine").dropna(subset="numobese")
    fit = pglmm.glmm("numobese ~ age + gender + (1 | id)", data)
    assert fit.log_lik() == pytest.approx(-4369.262, abs=0.01)


def test_a_fit_repeats_without_a_seed_and_draws_nothing(monkeypatch):
    monkeypatch.setattr(NutsSampler, "draw", None)
    one, other = (pglmm.glmm(FORMULA, DATA) for _ in range(2))
    assert one.summary() == other.summary() and "MCECM (adaptive quadrature)" in one.summary()
    assert one.vcov().equals(other.vcov())


def test_chains_are_drawn_when_asked_for_and_are_the_same_after_loading(tmp_path):
    fit = pglmm.glmm(FORMULA, DATA, seed=1)
    fit.save(tmp_path / "fit")
    table = fit.diagnostics()
    assert table.equals(pglmm.load(tmp_path / "fit").diagnostics())
    assert table.r_hat.max() < 1.05 and "diverging" in fit.to_arviz().sample_stats
    assert_allclose(table["mean"], fit.ranef().to_numpy().ravel(), atol=0.15)


@pytest.mark.parametrize("asked", [{"sampler": "stan"}, {"nmc_start": 200}])
def test_who_asks_for_draws_gets_nuts_and_the_same_answer(asked):
    by_nuts = pglmm.glmm(FORMULA, DATA, optim_options=pglmm.OptimControl(**asked), seed=1)
    exact = pglmm.glmm(FORMULA, DATA)
    assert "MCECM (Stan's NUTS" in by_nuts.summary()
    assert_allclose(by_nuts.fixef(), exact.fixef(), atol=0.02)
    assert_allclose(by_nuts.vcov(), exact.vcov(), atol=0.01)


def test_more_effects_go_to_nuts_or_are_refused():
    formula, options = "y ~ x1 + (x1 + x2 + x3 | group)", {"covar": "independent", "seed": 1}
    data = pglmm.sim_data(600, 3, 3, 10, seed=1)
    assert "MCECM (Stan's NUTS" in pglmm.glmm(formula, data, **options).summary()
    with pytest.raises(pglmm.InputError, match="up to 3 random effects"):
        pglmm.glmm(formula, data, optim_options=pglmm.OptimControl(sampler="quadrature"))


@pytest.mark.filterwarnings("ignore::pglmm.DataWarning")
def test_a_variance_that_runs_off_ends_the_fit_with_a_warning():
    formula = "speed70 ~ enforce + income + year + drinkage + alcohol + (1 | state)"
    with pytest.warns(pglmm.ConvergenceWarning, match="did not converge"):
        fit = pglmm.glmm(formula, rdataset("AER/USSeatBelts"))
    assert fit.results_all.iterations.item() < 10


@pytest.mark.parametrize("family", ["logit", "poisson", "negative_binomial"])
def test_sobol_points_give_the_integral_for_more_effects(family):
    problem, theta = one_factor_problem(family, Block("independent", 4), n=30)
    mode = find_mode(problem, theta)
    choice = Quadrature().choose(Whitened.at_mode(problem, theta, mode))
    assert choice.rule.name == "quasi-Monte Carlo" and choice.is_trusted
    assert choice.log_lik == pytest.approx(quadrature(family, problem, theta, 21)[0], abs=0.08)
    point = QuadraturePoint(problem, theta, mode, choice.rule)
    slopes = central_differences(lambda at: point.at(at).value, theta)
    assert_allclose(point.gradient, slopes, atol=1e-5)


def test_many_small_groups_with_more_effects_need_no_draws_and_agree_with_nuts():
    data, formula = (
        pglmm.sim_data(1200, 3, 3, 100, seed=1),
        "y ~ x1 + x2 + x3 + (x1 + x2 + x3 || group)",
    )
    fit = pglmm.glmm(formula, data)
    options = pglmm.OptimControl(sampler="stan", nmc_max=2000)
    by_nuts = pglmm.glmm(formula, data, optim_options=options, seed=1)
    errors = np.sqrt(np.diag(by_nuts.vcov()))
    assert "MCECM (quasi-Monte Carlo)" in fit.summary()
    assert_allclose((fit.fixef() - by_nuts.fixef()) / errors, 0, atol=0.1)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), errors, rtol=0.04)
    assert_allclose(fit.variances(), by_nuts.variances(), rtol=0.06)
    assert fit.log_lik() == pytest.approx(by_nuts.log_lik(), abs=0.3)


@pytest.mark.filterwarnings("ignore::pglmm.DataWarning")
@pytest.mark.parametrize("bars", ["(1 | group)", "(1 | group) + (1 | other)", "(x1 + x2 | group)"])
def test_a_threshold_for_each_group_ends_every_engine_early(bars):
    data = pglmm.sim_data(600, 2, 0, 10, seed=1).assign(other=np.arange(600) % 7)
    data["y"] = data.x1 > np.random.default_rng(0).normal(size=11)[data.group]
    with pytest.warns(pglmm.ConvergenceWarning, match="did not converge"):
        fit = pglmm.glmm(f"y ~ x1 + {bars}", data)
    assert fit.results_all.iterations.item() < 60
