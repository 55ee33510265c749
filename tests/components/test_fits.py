"""The estimates and the path of variance components, against R, dense algebra and the paper."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special, stats
from support import reference

import pglmm
from pglmm._components.engine import ComponentEngine
from pglmm._components.mm import UPDATES, BlockPoint, Iterate, mm_step
from pglmm._model.penalties import Penalty

ALGORITHMS = ["laplace", "mmla1", "mmla2"]


def simulate(family, widths=(6, 5, 7, 4), sds=(0.6, 0.4), n=200, seed=1):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    blocks = {f"b{i}": rng.normal(size=(n, q)) for i, q in enumerate(widths)}
    eta = 0.2 + X @ [0.5, -0.3]
    for sd, Z in zip(sds, blocks.values(), strict=False):
        eta += Z @ rng.normal(0, sd, Z.shape[1])
    if family == "gaussian":
        return eta + rng.normal(size=n), X, blocks
    if family == "poisson":
        return rng.poisson(np.exp(eta / 2)), X, blocks
    return rng.binomial(1, special.expit(eta)), X, blocks


@cache
def problem_of(family):
    return pglmm.vc_fit(*simulate(family), family)._design.problem


def dense_laplace(y, X, blocks, beta, sd):
    """Equation 3.8 for a logistic model."""
    A = np.hstack([s * Z for s, Z in zip(sd, blocks.values(), strict=True)])
    u, fixed = np.zeros(A.shape[1]), beta[0] + X @ beta[1:]
    for _ in range(15):
        p = special.expit(fixed + A @ u)
        H = np.eye(len(u)) + A.T * (p * (1 - p)) @ A
        u += np.linalg.solve(H, A.T @ (y - p) - u)
    return stats.bernoulli.logpmf(y, p).sum() - u @ u / 2 - np.linalg.slogdet(H)[1] / 2


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_gaussian_fit_equals_lmer_on_penicillin(algorithm):
    known = reference("penicillin_crossed")
    blocks = {name: pd.get_dummies(known.data[name]) for name in ("plate", "sample")}
    fit = pglmm.vc_fit(known.data["diameter"], None, blocks, "gaussian", algorithm=algorithm)
    expected = [known.covariances[name].item() for name in blocks]
    np.testing.assert_allclose(fit.variances(), expected, rtol=1e-4)
    np.testing.assert_allclose(fit.fixef(), known.fixef, rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.vcov())), known.se, rtol=1e-4)
    assert fit.dispersion() == pytest.approx(known.dispersion, rel=1e-4)
    assert fit.log_lik() == pytest.approx(known.log_lik, abs=1e-6)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_on_verbagg_laplace_equals_glmer_and_mm_stops_short(algorithm):
    known = reference("verbagg_crossed")
    data = known.data
    X = pd.get_dummies(data[["Anger", "Gender", "btype", "situ"]], drop_first=True)
    blocks = {name: sparse.csr_array(pd.get_dummies(data[name])) for name in ("id", "item")}
    fit = pglmm.vc_fit(data["r2"], X, blocks, algorithm=algorithm)
    if algorithm == "laplace":
        np.testing.assert_allclose(fit.variances(), [1.794, 0.245], atol=1e-3)
        np.testing.assert_allclose(fit.fixef(), known.fixef, atol=2e-3)
        assert fit.log_lik() == pytest.approx(known.log_lik, abs=1e-3)
    else:
        np.testing.assert_allclose(fit.variances(), [1.588, 0.223], atol=5e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
@pytest.mark.parametrize(("algorithm", "slope"), [("mmla1", 0), ("mmla2", 0), ("mmla2", 3)])
def test_a_variance_update_ascends_given_beta_and_the_mode(family, algorithm, slope):
    problem, rng = problem_of(family), np.random.default_rng(2)
    blocks, none = problem.p + np.arange(4), Penalty.none(problem.size)
    slopes = slope * np.isin(none.group, blocks)
    penalty = Penalty(none.group, slopes, none.flat * 1e9, none.flat * 2e9, none.ridge)
    for _ in range(10):
        theta = rng.normal(0, 0.3, problem.size)
        theta[blocks] = np.exp(rng.normal(-0.5, 1, 4))
        here = Iterate(BlockPoint(problem, theta), penalty)

        def objective(sd, here=here):
            """Equation 3.2 holds s u fixed, and equation 3.8 holds u."""
            Zs = [problem.terms[part.term].Z for part in here.parts]
            u = [part.of(here.mode.u)[0] for part in here.parts]
            if algorithm == "mmla1":
                u = [own * old / s for own, old, s in zip(u, here.sd, sd, strict=True)]
            A, u = np.hstack([s * Z for s, Z in zip(sd, Zs, strict=True)]), np.concatenate(u)
            eta = problem.fixed_part(here.theta) + A @ u
            loss = problem.likelihood_at(here.theta).loss(problem.y, eta).sum()
            H = np.eye(len(u)) + A.T * here.mode.weights @ A
            return -loss - u @ u / 2 - np.linalg.slogdet(H)[1] / 2 - slope * sd.sum()

        assert objective(UPDATES[algorithm](here, here.mode)) > objective(here.sd)


@pytest.mark.parametrize("algorithm", ["mmla1", "mmla2"])
def test_every_gaussian_step_raises_the_likelihood(algorithm):
    problem = problem_of("gaussian")
    point, values = BlockPoint(problem, np.ones(problem.size)), []
    for _ in range(30):
        values.append(point.value)
        point = point.at(mm_step(Iterate(point, Penalty.none(problem.size)), algorithm))
    assert np.diff(values).max() < 1e-9
    assert values[-1] < values[0] - 10


@pytest.mark.parametrize("family", ["binomial", "poisson", pglmm.Binomial("probit")])
def test_both_mm_algorithms_end_at_one_point_below_the_laplace_optimum(family):
    best, one, two = (pglmm.vc_fit(*simulate(family), family, algorithm=a) for a in ALGORITHMS)
    np.testing.assert_allclose(one.variances(), two.variances(), rtol=1e-3, atol=1e-5)
    assert best.log_lik() - 1 < one.log_lik() < best.log_lik()


def test_a_logistic_fit_maximises_the_dense_laplace_likelihood():
    data = simulate("binomial")
    fit = pglmm.vc_fit(*data)
    ours = np.append(fit.fixef(), np.sqrt(fit.variances()))
    assert dense_laplace(*data, ours[:3], ours[3:]) == pytest.approx(fit.log_lik(), abs=1e-7)
    theirs = optimize.minimize(lambda x: -dense_laplace(*data, x[:3], x[3:]), np.full(7, 0.3))
    assert -theirs.fun == pytest.approx(fit.log_lik(), abs=1e-4)


@pytest.mark.parametrize("algorithm", ["laplace", "mmla1"])
def test_more_columns_than_rows_give_the_normal_density_and_its_blup(algorithm):
    y, X, blocks = simulate("gaussian", widths=(90, 30), sds=(0.1, 0.3), n=60, seed=3)
    blocks["cell"] = np.eye(6)[np.arange(60) % 6]
    y = y + blocks["cell"] @ np.arange(6)
    fit = pglmm.vc_fit(y, X, blocks, "gaussian", algorithm=algorithm)
    variances = fit.variances().droplevel(1)
    V = sum(variances[name] * Z @ Z.T for name, Z in blocks.items()) + fit.dispersion() * np.eye(60)
    mean = fit.predict().to_numpy()
    assert fit.log_lik() == pytest.approx(stats.multivariate_normal.logpdf(y, mean, V))
    for name, Z in blocks.items():
        blup = variances[name] * Z.T @ np.linalg.solve(V, y - mean)
        np.testing.assert_allclose(fit.ranef(name)["effect"], blup, atol=1e-6)


def test_a_gaussian_profile_is_the_exact_change_of_the_likelihood():
    problem = problem_of("gaussian")
    engine = ComponentEngine(problem, "laplace", tight=True)
    state = engine.descend(engine.no_penalty, engine.null().with_sd(0, 0.5))
    for block, row in [(0, 0), (1, 20), (2, 10)]:
        theta = state.with_sd(block, state.profiles.sd[row, block])
        point, beta = BlockPoint(problem, theta), np.arange(problem.p)
        theta[beta] -= np.linalg.solve(point.curvature(beta), point.gradient[beta])
        gain = state.point.value - point.at(theta).value
        assert state.profiles.gains[row, block] == pytest.approx(gain, abs=1e-6)


def test_a_logistic_profile_has_the_exact_slope_at_zero():
    problem = problem_of("binomial")
    engine = ComponentEngine(problem, "laplace", tight=True)
    state = engine.descend(engine.no_penalty, engine.null().with_sd(0, 0.5))
    for block in (1, 2, 3):
        theta = state.with_sd(block, state.profiles.sd[1, block])
        gain = state.point.value - BlockPoint(problem, theta).value
        assert state.profiles.gains[1, block] == pytest.approx(gain, abs=1e-4)


def test_the_lasso_meets_its_optimality_conditions_and_no_block_would_rather_move():
    data, price = simulate("binomial"), 4.0
    fit = pglmm.vc_select(*data, lambdas=[price], refit=False)
    beta, sd = fit.fixef().to_numpy(), np.sqrt(fit.variances().to_numpy())
    assert 0 < np.count_nonzero(sd) < 4
    best = fit.log_lik() - price * sd.sum()
    for block in range(4):
        for value in [0, *np.geomspace(0.02, 2, 12), sd[block] * 0.98, sd[block] * 1.02]:
            other = np.where(np.arange(4) == block, value, sd)
            assert dense_laplace(*data, beta, other) - price * other.sum() < best + 1e-6


@pytest.mark.parametrize(
    "options",
    [{}, {"penalty": "MCP"}, {"penalty": "SCAD"}, {"adaptive": True}, {"algorithm": "mmla2"}],
)
@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian"])
def test_blocks_enter_as_lambda_falls_and_bic_keeps_the_true_ones(family, options):
    data = simulate(family, sds=(0.7, 0.7), n=300)
    fit = pglmm.vc_select(*data, family, nlambda=8, **options)
    table = fit.results_all
    assert fit.selected().random == ["b0", "b1"]
    assert table["lambda1"].is_monotonic_decreasing
    assert table["n_random"].iloc[0] == 0
    assert fit.bic()["BIC"] == pytest.approx(table["BIC"].min())


def test_a_block_of_many_groups_enters_too():
    rng = np.random.default_rng(4)
    codes = {"real": np.arange(1800) % 600, "noise": rng.integers(600, size=1800)}
    blocks = {name: sparse.eye_array(600, format="csr")[own] for name, own in codes.items()}
    y = rng.normal(size=600)[codes["real"]] + rng.normal(size=1800)
    assert pglmm.vc_select(y, None, blocks, "gaussian", nlambda=4).selected().random == ["real"]


def test_both_ways_to_refit_give_the_fit_of_the_selected_blocks():
    y, X, blocks = simulate("binomial", sds=(0.7, 0.7), n=300)
    shrunk = pglmm.vc_select(y, X, blocks, lambdas=[5], refit=False)
    alone = pglmm.vc_fit(y, X, {name: blocks[name] for name in shrunk.selected().random})
    assert shrunk.variances().sum() < alone.variances().sum()
    for fit in (shrunk.refit(), pglmm.vc_select(y, X, blocks, lambdas=[5])):
        np.testing.assert_allclose(fit.variances().iloc[:2], alone.variances(), rtol=2e-3)
        np.testing.assert_allclose(fit.vcov(), alone.vcov(), atol=1e-4)
        assert fit.aic() == pytest.approx(alone.aic(), abs=1e-4)


@pytest.mark.parametrize("penalty", ["lasso", "MCP"])
def test_the_path_does_not_depend_on_the_units_of_the_response(penalty):
    y, X, blocks = simulate("gaussian")
    one, other = (
        pglmm.vc_select(each, X, blocks, "gaussian", penalty=penalty, nlambda=6, refit=False)
        for each in (y, 1e4 * y + 7)
    )
    np.testing.assert_allclose(one.results_all["lambda1"], other.results_all["lambda1"], rtol=1e-6)
    np.testing.assert_allclose(one.path().variances * 1e8, other.path().variances, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"adaptive": True}])
def test_noise_selects_nothing(options):
    fit = pglmm.vc_select(*simulate("binomial", sds=()), nlambda=5, **options)
    assert fit.selected().random == []


@pytest.fixture(scope="module")
def separable():
    """Three blocks that decide the response, and two idle ones."""
    rng = np.random.default_rng(0)
    blocks = {name: rng.normal(size=(200, 20)) for name in "abcde"}
    return sum(blocks[name] @ rng.normal(size=20) for name in "abc") > 0, None, blocks


def test_where_laplace_breaks_down_the_fit_is_mmla1s_and_says_so(separable):
    with pytest.warns(pglmm.ConvergenceWarning, match="breaks down"):
        fit = pglmm.vc_fit(*separable)
    assert fit.variances().equals(pglmm.vc_fit(*separable, algorithm="mmla1").variances())
    assert "fitted by MMLA1" in str(fit.summary())


@pytest.mark.parametrize("options", [{}, {"penalty": "MCP", "refit": False}])
def test_a_selection_never_reports_variances_that_have_run_away(separable, options):
    with pytest.warns(pglmm.ConvergenceWarning, match="separate the response"):
        fit = pglmm.vc_select(*separable, **options)
    assert fit.path().variances.to_numpy().max() < 10
    assert set(fit.selected().random) <= set("abc")
