"""glmm_lasso, against optimality conditions written out here, glmm, and invariances."""

import runpy
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special
from support import REPOSITORY, central_differences

import pglmm
from pglmm import ConvergenceWarning, DataWarning, InputError, glmm, glmm_lasso

FORMULA = "y ~ X + (1 | g)"
SHORT = {"nlambda": 10, "lambda_min": 0.05}


def simulate(family="gaussian", n=160, p=12, groups=16, seed=0):
    """Standardised columns, of which the first three have an effect."""
    rng = np.random.default_rng(seed)
    X, g = rng.normal(size=(n, p)), np.arange(n) % groups
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    eta = X[:, :3] @ [1.2, -1.0, 0.8] + rng.normal(size=groups)[g]
    y = {
        "gaussian": 3 + 2 * (eta + rng.normal(size=n)),
        "binomial": rng.binomial(1, special.expit(eta)),
        "poisson": rng.poisson(np.exp(eta / 2)),
    }[family]
    return {"y": y, "X": X, "g": g}


def path_of(fit, stage=1):
    """(lambda, fixed effects, the intercepts' variance) of each model of a stage."""
    table, path = fit.results_all, fit.path()
    return [
        (table["lambda0"][i], path.fixef.loc[i].to_numpy(), path.variances.iloc[i, 0])
        for i in table.index[table["stage"] == stage]
    ]


def gaussian_pull(data, beta, variance):
    """X'V^-1 r / n times the residual variance, with that variance at its maximum."""
    residual = data["y"] - beta[0] - data["X"] @ beta[1:]
    shared, identity = variance * (data["g"][:, None] == data["g"]), np.eye(len(residual))

    def score(noise):
        inverse = np.linalg.inv(shared + noise * identity)
        return np.sum((inverse @ residual) ** 2) - np.trace(inverse)

    noise = optimize.brentq(score, 0.1, 50, xtol=1e-6)
    return (
        noise * data["X"].T @ np.linalg.solve(shared + noise * identity, residual) / len(residual)
    )


def laplace(data, family, beta, sd):
    """The Laplace objective for a random intercept, and the response's residuals at the mode."""
    y, g, u = data["y"], data["g"], np.zeros(data["g"].max() + 1)
    for _ in range(25):
        eta = beta[0] + data["X"] @ beta[1:] + sd * u[g]
        mean = special.expit(eta) if family == "binomial" else np.exp(eta)
        curvature = 1 + sd**2 * np.bincount(g, mean * (1 - mean) if family == "binomial" else mean)
        u += np.clip((sd * np.bincount(g, y - mean) - u) / curvature, -1, 1)
    cumulant = np.logaddexp(0, eta) if family == "binomial" else mean
    return np.sum(cumulant - y * eta) + u @ u / 2 + np.log(curvature).sum() / 2, y - mean


def assert_stationary(pull, beta, slope, at_zero, tolerance=2e-3):
    kept = beta != 0
    np.testing.assert_allclose(pull[kept], (np.sign(beta) * slope)[kept], atol=tolerance)
    assert (np.abs(pull) < at_zero + tolerance)[~kept].all()


SLOPES = {
    ("lasso", 1.0): lambda size, lam: lam + 0 * size,
    ("lasso", 0.5): lambda size, lam: lam / 2 + lam / 2 * size,
    ("MCP", 1.0): lambda size, lam: np.maximum(lam - size / 3, 0),
    ("SCAD", 1.0): lambda size, lam: np.clip((4 * lam - size) / 3, 0, lam),
}


@pytest.mark.parametrize(("penalty", "alpha"), SLOPES)
def test_gaussian_path_is_stationary(penalty, alpha):
    data = simulate(n=96, p=30, groups=8)
    data["y"] = data["y"] / data["y"].std()  # a ridge acts on the standardised response
    fit = glmm_lasso(FORMULA, data, "gaussian", penalty=penalty, alpha=alpha, refit=None, **SHORT)
    assert len(fit.results_all) >= 7
    for lam, beta, variance in path_of(fit):
        slope = SLOPES[penalty, alpha](np.abs(beta[1:]), lam)
        pull = gaussian_pull(data, beta, variance)
        assert_stationary(pull, beta[1:], slope, alpha * lam, tolerance=3e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_exact_path_is_stationary_for_the_laplace_objective(family):
    data = simulate(family)
    for lam, beta, variance in path_of(glmm_lasso(FORMULA, data, family, refit=None, **SHORT)):
        pull = -central_differences(
            lambda x: laplace(data, family, x[:-1], x[-1])[0] / 160, np.append(beta, variance**0.5)
        )
        assert_stationary(pull[1:-1], beta[1:], lam, lam, tolerance=2e-4)
        np.testing.assert_allclose(pull[[0, -1]], 0, atol=2e-4)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_approximate_path_is_stationary_with_the_modes_held(family):
    data = simulate(family)
    fit = glmm_lasso(FORMULA, data, family, refit=None, algorithm="approximate", **SHORT)
    for lam, beta, variance in path_of(fit):
        pull = data["X"].T @ laplace(data, family, beta, variance**0.5)[1] / 160
        assert_stationary(pull, beta[1:], lam, lam, tolerance=2e-4)


def test_adaptive_penalty_is_inverse_to_the_first_estimate():
    data = simulate(n=96, groups=8)
    fit = glmm_lasso(FORMULA, data, "gaussian", adaptive=True, refit=None, **SHORT)
    first = np.abs(path_of(fit)[fit.results_all.query("stage == 1")["BIC"].argmin()][1][1:])
    weights = first.max() / np.maximum(first, 1e-30)
    assert len(path_of(fit, 2)) > 3
    for lam, beta, variance in path_of(fit, 2):
        pull = gaussian_pull(data, beta, variance)
        assert_stationary(pull, beta[1:], lam * weights, lam * weights)


def test_path_starts_at_the_least_lambda_that_selects_nothing():
    data = simulate("binomial")
    top = glmm_lasso(FORMULA, data, **SHORT).results_all["lambda0"][0]
    table = glmm_lasso(FORMULA, data, lambdas=[0.99 * top, top, 5 * top]).results_all
    assert table["n_fixed"].tolist() == [0, 0, 1]


def test_no_penalty_gives_maximum_likelihood():
    data = simulate("poisson", p=5)
    fit = glmm_lasso(FORMULA, data, "poisson", lambdas=0, refit=None)
    plain = glmm(FORMULA, data, "poisson", engine="laplace")
    np.testing.assert_allclose(fit.fixef(), plain.fixef(), atol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("refit", ["hybrid", "threshold"])
def test_refit_is_maximum_likelihood_on_the_selected_columns(family, refit):
    data = simulate(family)
    fit = glmm_lasso(FORMULA, data, family, refit=refit, algorithm="approximate", **SHORT)
    assert {"X1", "X2", "X3"} <= set(fit.selected().fixed)
    kept = (fit.fixef() != 0).to_numpy()
    plain = glmm(FORMULA, data | {"X": data["X"][:, kept[1:]]}, family, engine="laplace")
    np.testing.assert_allclose(fit.fixef()[kept], plain.fixef(), atol=1e-4)
    assert fit.bic()["BIC"] == pytest.approx(plain.bic()["BIC"], abs=1e-5)


def test_threshold_prunes_the_aic_model_by_bic():
    fit = glmm_lasso(FORMULA, simulate(p=30), "gaussian", refit="threshold", **SHORT)
    first, second = (table for _, table in fit.results_all.groupby("stage"))
    sizes = fit.path().fixef.loc[first["AIC"].idxmin()].abs().drop("Intercept")
    assert second["n_fixed"].tolist() == [(sizes > t + 1e-9).sum() for t in second["lambda1"]]
    assert second["chosen"][second["BIC"].idxmin()]


def test_extended_bic_adds_the_log_number_of_models():
    table = glmm_lasso(FORMULA, simulate(p=30), "gaussian", penalty="MCP", **SHORT).results_all
    price = 2 * np.log(special.comb(31, table["n_fixed"] + 1))
    np.testing.assert_allclose(table["criterion"], table["BIC"] + price)
    assert table["chosen"][table["criterion"].idxmin()]


def test_slopes_and_named_columns_are_not_penalised():
    data = simulate()
    frame = pd.DataFrame(data["X"]).add_prefix("x").assign(y=data["y"], g=data["g"])
    options = {"lambdas": 100, "fixef_no_pen": "x7", "refit": None}
    fit = glmm_lasso("y ~ . + (x5 | g)", frame, "gaussian", **options)
    plain = glmm("y ~ x5 + x7 + (x5 | g)", frame, "gaussian", engine="laplace")
    assert fit.selected().fixed == ["x5", "x7"]
    assert fit.log_lik() == pytest.approx(plain.log_lik(), abs=1e-4)


def test_group_lasso_takes_a_factor_whole_and_ignores_its_coding():
    data = simulate(p=4)
    level = np.random.default_rng(1).integers(4, size=160)
    data["y"] = data["y"] + 2.0 * (level == 2)
    tables = []
    for labels in ("abcd", "cdab"):
        data["f"] = np.array(list(labels))[level]
        fit = glmm_lasso("y ~ X + f + (1 | g)", data, "gaussian", group_factors=True, **SHORT)
        assert set((fit.path().fixef.filter(like="f[") != 0).sum(axis=1)) == {0, 3}
        tables.append(fit.results_all["log_lik"])
    np.testing.assert_allclose(*tables, atol=0.02)


def test_selection_ignores_units():
    data = simulate()
    units = np.geomspace(1e-7, 1e7, 12)
    other = data | {"X": (data["X"] + 5) * units, "y": 1000 * data["y"]}
    one, two = (glmm_lasso(FORMULA, d, "gaussian", refit=None, **SHORT) for d in (data, other))
    np.testing.assert_allclose(two.fixef()[1:] * units / 1000, one.fixef()[1:], atol=1e-4)


def test_weights_count_as_repeated_rows_and_an_offset_shifts():
    data = simulate("poisson")
    weights = np.random.default_rng(1).integers(3, size=160)
    repeated = {name: np.repeat(value, weights, axis=0) for name, value in data.items()}
    options = SHORT | {"refit": None}
    one = glmm_lasso(FORMULA, data, "poisson", weights=weights, offset=np.ones(160), **options)
    two = glmm_lasso(FORMULA, repeated, "poisson", **options)
    np.testing.assert_allclose(one.fixef() + np.eye(13)[0], two.fixef(), atol=1e-4)


def sparse_data(n, p, density):
    rng = np.random.default_rng(0)
    places = tuple(rng.integers(length, size=int(n * p * density)) for length in (n, p))
    X, g = sparse.csr_array((np.ones(len(places[0])), places), (n, p)), np.arange(n) % 20
    y = X[:, :2] @ [4.0, -4.0] + rng.normal(size=20)[g] + rng.normal(size=n)
    return {"y": y, "X": X, "g": g}


def test_sparse_and_dense_columns_give_the_same_path():
    data = sparse_data(200, 20, 0.1)
    data["X"] = sparse.hstack([data["X"], sparse.csr_array(1.0 * (data["g"][:, None] < 4))])
    one = glmm_lasso(FORMULA, data, "gaussian", **SHORT)
    two = glmm_lasso(FORMULA, data | {"X": data["X"].toarray()}, "gaussian", **SHORT)
    np.testing.assert_allclose(one.path().fixef, two.path().fixef, atol=2e-3)


def test_sparse_matrix_is_never_made_dense():
    glmm_lasso(FORMULA, sparse_data(200, 20, 0.1), "gaussian", **SHORT)  # imports and compiles
    data = sparse_data(8000, 4000, 0.003)
    tracemalloc.start()
    fit = glmm_lasso(FORMULA, data, "gaussian", nlambda=3, lambda_min=0.3)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.selected().fixed == ["X1", "X2"]
    assert peak < 8 * 8000 * 4000 / 8


def test_gaussian_path_stops_before_saturation_and_says_so():
    fit = glmm_lasso(FORMULA, simulate(n=64, p=200, groups=8), "gaussian", nlambda=30)
    assert len(fit.results_all) < 30
    assert fit.results_all["n_fixed"].max() < 32
    assert "saturates" in " ".join(fit.summary().split())


def test_a_handful_of_rows_is_not_reproduced():
    data = simulate(n=8, p=300, groups=2)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fit = glmm_lasso(FORMULA, data, "gaussian", nlambda=30)
    assert fit.results_all["n_fixed"].max() < 4


def test_lambdas_that_saturate_are_cut_off_with_a_warning():
    with pytest.warns(ConvergenceWarning, match="2 of the 3 lambdas"):
        fit = glmm_lasso(FORMULA, simulate("binomial", p=300), lambdas=[0, 1e-4, 0.1])
    assert fit.results_all["lambda0"].tolist() == [0.1]


def test_separation_stops_the_path_and_names_the_column():
    data = simulate(p=4)
    data["y"] = data["X"][:, 0] > 0
    data["X"][:, 0] += data["y"]
    with (
        pytest.warns(ConvergenceWarning, match="separating"),
        pytest.warns(DataWarning, match="X1"),
    ):
        fit = glmm_lasso(FORMULA, data, nlambda=20)
    assert np.isfinite(fit.fixef()).all()


def test_pure_noise_gives_a_usable_empty_model():
    data = simulate(p=40)
    data["y"] = np.random.default_rng(5).normal(size=160)
    fit = glmm_lasso(FORMULA, data, "gaussian", adaptive=True, refit="threshold", lambdas=10)
    assert fit.selected().fixed == []
    np.testing.assert_allclose(fit.predict(data), data["y"].mean(), atol=1e-5)


def test_dependent_columns_are_refitted_at_full_rank():
    data = simulate(p=4)
    data["X"] = np.column_stack([data["X"], data["X"][:, 0] - data["X"][:, 1]])
    fit = glmm_lasso(FORMULA, data, "gaussian", alpha=0.3, lambdas=0.01)
    plain = glmm(FORMULA, data | {"X": data["X"][:, :4]}, "gaussian", engine="laplace")
    assert len(fit.selected().fixed) == 4
    assert fit.log_lik() == pytest.approx(plain.log_lik(), abs=1e-5)


@pytest.mark.parametrize("family", ["negative_binomial", pglmm.Binomial("probit")])
def test_other_families_find_the_effects_under_crossed_factors(family):
    data = simulate("poisson" if isinstance(family, str) else "binomial", n=320)
    data["h"] = np.arange(320) // 40
    fit = glmm_lasso(FORMULA + " + (1 | h)", data, family, penalty="MCP", **SHORT)
    assert fit.selected().fixed[:3] == ["X1", "X2", "X3"]
    assert len(fit.selected().fixed) <= 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"refit": "hybird"}, "hybrid"),
        ({"algorithm": "fast"}, "algorithm"),
        ({"criterion": "BICq"}, "criterion"),
        ({"lambdas": [-1]}, "lambdas"),
        ({"lambdas": []}, "empty"),
        ({"lambda_min": 2}, "lambda_min"),
        ({"adaptive": "yes"}, "adaptive"),
        ({"nlambdas": 5}, "nlambda"),
        ({"fixef_no_pen": "X"}, "No fixed effect is left"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        glmm_lasso(FORMULA, simulate(), "gaussian", **options)


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(REPOSITORY / "examples" / "epilepsy.py"))


def test_epilepsy_model_three_matches_the_papers_table(example):
    fit = example["model_three"](example["epilepsy"](seed=1, noise_columns=1))
    np.testing.assert_allclose(fit.fixef(), [1.58, 0.66, -0.47, 0.36, 0.11, -0.04], atol=0.01)
    np.testing.assert_allclose(fit.variances(), [0.21, 0.13], atol=0.01)


def test_balance_finds_the_epilepsy_effect_that_one_penalty_hides(example):
    data = example["epilepsy"](seed=1)
    fit = example["hybrid"](data)
    assert fit.selected().fixed == ["Base"]
    assert fit.fixef()["Base"] == pytest.approx(0.74, abs=0.01)
    np.testing.assert_allclose(fit.variances(), [0.25, 0.13], atol=0.01)
    plain = glmm_lasso(fit.formula(), data, "poisson", balance=False)
    assert "Base" not in plain.selected().fixed


def test_balanced_penalty_follows_the_scores_standard_deviation():
    data = simulate(p=4)
    data["X"][:, 3] = np.where(data["g"] % 2, 1, -1)
    data["y"] = data["y"] + 4 * data["X"][:, 3]
    null = glmm("y ~ 1 + (1 | g)", data, "gaussian", engine="laplace")
    V = null.variances().iloc[0] * (data["g"][:, None] == data["g"]) + null.dispersion() * np.eye(
        160
    )
    information = np.diag(data["X"].T @ np.linalg.solve(V, data["X"]))
    relief = np.array([1, 1, 1, np.sqrt(information[3] / information.max())])
    assert relief[3] < 0.5
    for lam, beta, variance in path_of(glmm_lasso(FORMULA, data, "gaussian", **SHORT)):
        assert_stationary(gaussian_pull(data, beta, variance), beta[1:], lam * relief, lam * relief)
