import numpy as np
import pytest
from scipy import optimize, stats

import pglmm
from pglmm._laplace.factors import growth_ratio


def simulate(seed, loadings, p, n=1000, groups=25):
    rng = np.random.default_rng(seed)
    X, group, k = rng.normal(size=(n, p)), np.arange(n) % groups, len(loadings) - 1
    own = (rng.normal(size=(groups, loadings.shape[1])) @ loadings.T)[group]
    eta = own[:, 0] + ((1 + own[:, 1:]) * X[:, :k]).sum(axis=1)
    return {"y": eta + rng.normal(size=n), "won": rng.logistic(size=n) < eta, "X": X, "g": group}


ONE = np.array([[1.0], [0.8], [-0.8]])
TWO = 0.8 * np.array([[1, 1], [1, -1], [1, 1], [1, -1], [1, 1], [-1, 1], [1, -1]], dtype=float)


def test_a_gaussian_factor_model_reaches_the_maximum_of_the_normal_density():
    data = simulate(1, ONE, p=2, n=120, groups=12)
    fit = pglmm.glmm(
        "y ~ X + (X | g)", data, "gaussian", covar="factor", r_estimation=pglmm.RControl(r=1)
    )
    Z, same = np.column_stack([np.ones(120), data["X"]]), data["g"][:, None] == data["g"]

    def loss(x):
        covariance = same * np.outer(Z @ x[3:6], Z @ x[3:6]) + np.exp(x[6]) * np.eye(120)
        root = np.linalg.cholesky(covariance)
        white = np.linalg.solve(root, data["y"] - Z @ x[:3])
        return np.log(np.diag(root)).sum() - stats.norm.logpdf(white).sum()

    best = optimize.minimize(loss, [0, 1, 1, 1, 0.8, -0.8, 0])
    assert fit.log_lik() == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(fit.sigma(), np.outer(best.x[3:6], best.x[3:6]), atol=1e-3)
    assert fit.aic() == pytest.approx(2 * best.fun + 2 * 7, abs=1e-4)


@pytest.mark.parametrize("engine", ["laplace", "mcecm"])
def test_as_many_factors_as_effects_is_the_unstructured_model(engine):
    data = simulate(2, TWO[:2], p=1, n=400, groups=20)
    options = {"covar": "factor", "r_estimation": pglmm.RControl(r=2)}
    factor = pglmm.glmm("won ~ X + (X | g)", data, engine=engine, seed=1, **options)
    full = pglmm.glmm("won ~ X + (X | g)", data, engine=engine, seed=1)
    # Each MCECM variance has a Monte Carlo error of about 1.5%, a twentieth of its standard error.
    np.testing.assert_allclose(
        factor.sigma(), full.sigma(), rtol=0.06 if engine == "mcecm" else 1e-3
    )
    assert factor.aic() == pytest.approx(full.aic(), abs=0.1)


@pytest.mark.parametrize("rank", [1, 2, 4])
def test_the_growth_ratio_counts_clear_factors(rank):
    rng = np.random.default_rng(rank)
    effects = rng.normal(size=(30, rank)) @ rng.normal(size=(rank, 20))
    assert growth_ratio(effects + 0.3 * rng.normal(size=(30, 20)), most=8) == rank


def test_selection_estimates_the_rank_and_finds_the_slopes(tmp_path):
    fit = pglmm.glmm_pen(
        "won ~ X + (X | g)", simulate(3, TWO, p=15, n=1500), covar="factor", seed=1
    )
    truth = [f"X{j}" for j in range(1, 7)]
    assert fit.selected() == (truth, truth)
    assert np.linalg.matrix_rank(fit.sigma(), tol=1e-8) == 2
    assert "2 factors" in fit.summary()
    fit.save(tmp_path / "fit")
    assert pglmm.load(tmp_path / "fit").summary() == fit.summary()
    assert all(figure.axes for figure in (fit.plot(), fit.plot_path(), fit.plot_ranef()))
