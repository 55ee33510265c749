import numpy as np
import pandas as pd
import pytest
from scipy import special

import pglmm
from pglmm._mcecm.reference import QReference
from pglmm._model.engine import Model

FULL = "y ~ . + (. | group)"
TRUTH = ["x1", "x2"]
BICQ = pglmm.SelectControl(bic_option="BICq")


def paper(seed, n=500, p=10, groups=10, **more):
    return pglmm.sim_data(n, p, 2, groups, imbalance=1, seed=seed, **more)


@pytest.fixture(scope="module")
def fit():
    return pglmm.glmm_pen(FULL, paper(1), tuning_options=BICQ, seed=1)


def test_two_stages_sweep_one_penalty_each_and_the_second_chooses(fit):
    table = fit.results_all
    first, second = table[table.stage == 1], table[table.stage == 2]
    sequence = pglmm.lambda_seq(paper(1).filter(like="x"), paper(1).y)
    np.testing.assert_allclose(first.lambda1, sequence)
    np.testing.assert_allclose(second.lambda0, sequence)
    assert first.lambda0.nunique() == second.lambda1.nunique() == 1
    assert first.n_random.is_monotonic_decreasing
    assert table.chosen.idxmax() == second.BICq.idxmin()
    assert fit.bic()["BICq"] == second.BICq.min()


def test_the_largest_lambda_is_the_largest_correlation_with_the_null_residual():
    X, y = paper(1).filter(like="x"), paper(1).y
    top = np.abs(((X - X.mean()) / X.std(ddof=0)).T @ (y - y.mean())).max() / len(y)
    np.testing.assert_allclose(pglmm.lambda_seq(X, y), np.geomspace(top / 100, top, 10), rtol=1e-3)
    assert pglmm.lambda_seq(X, y, alpha=0.5)[-1] == pytest.approx(2 * top, rel=1e-3)
    doubled = pglmm.lambda_seq(X, y, penalty_factor=[2] * 10, lambda_min=0.1, nlambda=2)
    np.testing.assert_allclose(doubled, [top / 20, top / 2], rtol=1e-3)


def test_the_criteria_follow_their_formulas(fit):
    fixed, random = np.count_nonzero(fit.fixef()), np.count_nonzero(fit.variances())
    deviance, rows, groups = -2 * fit.log_lik(), np.log(500), np.log(10)
    expected = [(fixed + random) * rows, fixed * rows + random * groups, (fixed + random) * groups]
    np.testing.assert_allclose(fit.bic()[["BIC", "BICh", "BICNgrp"]] - deviance, expected)


def test_bicq_is_the_mean_complete_deviance_over_the_reference_draws(fit):
    problem, estimate = fit._design.problem, fit._result.with_draws.estimate
    (term,), (gamma,), draws = problem.terms, problem.gammas(estimate.theta), estimate.draws
    alpha = draws.effects[term.groups.codes]
    eta = np.einsum("nr,nrm->nm", term.Z @ gamma[:, draws.columns], alpha)
    eta += (problem.X @ estimate.theta[: problem.p])[:, None]
    data = special.log_expit(np.where(problem.y[:, None], eta, -eta)).sum(axis=0)
    prior = (-(draws.effects**2) / 2 - np.log(2 * np.pi) / 2).sum(axis=(0, 1))
    deviance = QReference(gamma, draws).deviance(problem, estimate.theta)
    assert deviance == pytest.approx(-2 * (data + prior).mean())


@pytest.mark.parametrize("criterion", ["BIC", "BICh", "BICNgrp"])
def test_each_other_criterion_chooses_its_own_minimum(criterion):
    options = pglmm.SelectControl(bic_option=criterion)
    table = pglmm.glmm_pen(FULL, paper(2), engine="laplace", tuning_options=options).results_all
    first, second = table[table.stage == 1], table[table.stage == 2]
    assert second.lambda1.iloc[0] == first.lambda1[first[criterion].idxmin()]
    assert table.chosen.idxmax() == second[criterion].idxmin()


def test_pre_screening_drops_slopes_for_good(fit):
    screened = fit.screened()
    assert set(TRUTH) <= set(screened)
    assert len(screened) < 10
    variances = fit.path().variances["group"].drop(columns=["Intercept", *screened])
    assert not variances.to_numpy().any()


def test_hierarchy_keeps_the_fixed_effect_of_every_slope():
    data = paper(3, beta=[0, 1, 0])
    options = pglmm.SelectControl(bic_option="BICh")
    plain = pglmm.glmm_pen(FULL, data, engine="laplace", tuning_options=options)
    assert "x2" in set(plain.selected().random) - set(plain.selected().fixed)
    fit = pglmm.glmm_pen(FULL, data, hierarchy=True, tuning_options=options, seed=1)
    assert fit.selected() == (TRUTH, TRUTH)
    path = fit.path()
    assert ((path.fixef != 0) >= (path.variances["group"] > 0)).all(axis=None)
    assert fit.fixef()["x2"] == pytest.approx(fit.refit().fixef()["x2"], abs=0.02)


def test_a_saturated_start_is_raised_and_the_model_stays_sparse():
    options = pglmm.SelectControl(lambda_min=0.01)
    fit = pglmm.glmm_pen(FULL, paper(1, p=200), tuning_options=options, seed=1)
    assert "saturates" in fit.summary()
    assert all(set(TRUTH) & set(names) and len(names) <= 6 for names in fit.selected())


def test_many_rows_and_groups_bring_no_false_slopes():
    data = [paper(seed, n=4000, p=30, groups=40, family="gaussian") for seed in range(3)]
    found = [pglmm.glmm_pen(FULL, each, "gaussian", seed=1).selected().random for each in data]
    assert found == [TRUTH] * 3


def test_a_model_that_did_not_converge_is_reported_in_the_table(monkeypatch):
    from pglmm._laplace.engine import LaplaceEngine

    fit = LaplaceEngine.fit
    monkeypatch.setattr(
        LaplaceEngine, "fit", lambda *args: Model(**vars(fit(*args)) | {"converged": False})
    )
    with pytest.warns(pglmm.ConvergenceWarning, match="did not converge"):
        result = pglmm.glmm_pen(FULL, paper(1, p=3), engine="laplace")
    assert not result.converged
    assert not result.results_all.converged.any()


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(1500, 5)), columns=[f"x{j}" for j in range(1, 6)])
    a, b = rng.integers(20, size=1500), rng.integers(15, size=1500)
    by_a, by_b = rng.normal(size=(20, 2))[a], rng.normal(size=(15, 2))[b]
    eta = by_a[:, 0] + by_b[:, 0] + (1 + by_a[:, 1]) * data.x1 + (1 + by_b[:, 1]) * data.x2
    return data.assign(y=rng.logistic(size=1500) < eta, a=a, b=b)


@pytest.mark.parametrize("covar", ["independent", "unstructured"])
def test_crossed_selection_gives_each_slope_to_its_own_factor(crossed, covar, tmp_path):
    fit = pglmm.glmm_pen("y ~ . + (. | a) + (. | b)", crossed, covar=covar)
    variances = fit.variances().drop("Intercept", level="term")
    kept, truth = set(variances[variances > 0].index), {("a", "x1"), ("b", "x2")}
    assert kept == truth and fit.selected().fixed == TRUTH
    assert "Laplace" in fit.summary()
    bars = [f"({' + '.join(term for own, term in kept if own == f)} | {f})" for f in "ab"]
    formula = "y ~ " + " + ".join([*fit.selected().fixed, *bars])
    direct = pglmm.glmm(formula, crossed, covar=covar)
    assert fit.refit().log_lik() == pytest.approx(direct.log_lik(), abs=1e-4)
    fit.save(tmp_path / "fit")
    assert pglmm.load(tmp_path / "fit").summary() == fit.summary()
    assert all(figure.axes for figure in (fit.plot(), fit.plot_path(), fit.plot_ranef("b")))


@pytest.mark.parametrize("search", ["abbrev", "full_grid"])
def test_under_hierarchy_no_chosen_effect_lacks_a_slope_that_the_data_want(search):
    data, options = paper(2, p=20), {"engine": "laplace", "covar": "independent"}
    control = pglmm.SelectControl(search=search, nlambda=5)
    fit = pglmm.glmm_pen(FULL, data, hierarchy=True, tuning_options=control, **options)
    assert fit.selected() == (TRUTH, TRUTH)
    direct = pglmm.glmm("y ~ x1 + x2 + (x1 + x2 | group)", data, **options)
    assert fit.refit().log_lik() == pytest.approx(direct.log_lik(), abs=1e-3)
    assert fit.results_all.query("chosen").stage.tolist() == [3] and fit.plot_path().axes


def test_a_model_that_runs_off_to_separation_is_given_up_and_not_chosen():
    data, by_bich = paper(5, p=50, groups=20), pglmm.SelectControl(bic_option="BICh")
    with pytest.warns(pglmm.ConvergenceWarning, match="though the reported one did"):
        fit = pglmm.glmm_pen(FULL, data, hierarchy=True, tuning_options=by_bich, seed=5)
    assert fit.converged and fit.selected().fixed == TRUTH
    assert fit.path().variances.to_numpy().max() < 100
    assert pglmm.glmm_pen(FULL, data, hierarchy=True, seed=5).selected() == (TRUTH, TRUTH)


def test_bicq_and_mcecm_are_refused_for_crossed_factors(crossed):
    formula, options = "y ~ x1 + (1 | a) + (1 | b)", pglmm.SelectControl(bic_option="BICq")
    with pytest.raises(pglmm.InputError, match="BICh"):
        pglmm.glmm_pen(formula, crossed, tuning_options=options)
    with pytest.raises(pglmm.InputError, match="one grouping factor"):
        pglmm.glmm_pen(formula, crossed, engine="mcecm")


@pytest.mark.parametrize("engine", ["mcecm", "laplace"])
@pytest.mark.parametrize(
    "family", ["negative_binomial", pglmm.Binomial("probit"), pglmm.Binomial("cloglog")]
)
def test_selection_works_in_the_other_families(family, engine):
    data = pglmm.sim_data(600, 4, 1, 15, 0.6, family, beta=[0, 0.8], seed=1, dispersion=3)
    fit = pglmm.glmm_pen(FULL, data, family, engine=engine, seed=1)
    assert fit.selected() == (["x1"], ["x1"])


def test_large_overdispersed_counts_keep_no_noise():
    data = pglmm.sim_data(600, 20, 2, 20, 0.0, "negative_binomial", [7, 0.5, 0.5], seed=1)
    fit = pglmm.glmm_pen("y ~ . + (1 | group)", data, "negative_binomial", engine="laplace")
    assert fit.selected().fixed == TRUTH


def test_among_many_slopes_the_path_starts_from_a_screen_and_the_truth_is_found():
    data = pglmm.sim_data(600, 400, 3, 15, family="gaussian", seed=1)
    fit = pglmm.glmm_pen(FULL, data, "gaussian", seed=1)
    assert fit.selected() == (["x1", "x2", "x3"],) * 2
    assert fit.results_all.n_random.max() <= 50 and fit.evidence().random.notna().sum() == 400
