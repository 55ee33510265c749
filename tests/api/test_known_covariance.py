"""Effects with a known covariance, against dense likelihoods that are written out here."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special, stats

import pglmm
from pglmm import InputError, glmm

pytestmark = pytest.mark.filterwarnings("ignore:The Laplace approximation is unreliable")
ONE = "y ~ x + (1 | id)"


def kinship(families=20, twins=False):
    """Families of two parents and three children, of whom two may be identical twins."""
    one = np.full((5, 5), 0.5) + 0.5 * np.eye(5)
    one[0, 1] = one[1, 0] = 0
    one[3, 4] = one[4, 3] = 1 if twins else 0.5
    labels = [f"p{i}" for i in range(5 * families)]
    return pd.DataFrame(1.7 * np.kron(np.eye(families), one), labels, labels)


def related(K, repeats=1, family="gaussian", seed=1, slope=0.0):
    rng = np.random.default_rng(seed)
    own = rng.permutation(np.arange(len(K)).repeat(repeats))
    effects = rng.multivariate_normal(np.zeros(len(K)), K.to_numpy(), 2, method="eigh")
    x = rng.normal(size=len(own))
    eta = 0.3 + 0.6 * x + 0.7 * effects[0, own] + slope * effects[1, own] * x
    y = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
    }[family]()
    columns = {"y": y, "x": x, "id": K.index[own], "site": rng.integers(6, size=len(y))}
    return pd.DataFrame(columns | {"w": rng.uniform(0.5, 2, len(y))})


def among_rows(K, data):
    return K.loc[data["id"], data["id"]].to_numpy()


def gaussian_maximum(data, covariance, start, reml=False):
    """The log-likelihood, the fixed effects, their errors, and the parameters of V."""
    X, y = np.column_stack([np.ones(len(data)), data["x"]]), data["y"].to_numpy()

    def at(parameters):
        V = covariance(parameters)
        solved = np.linalg.solve(V, X)
        beta = np.linalg.solve(X.T @ solved, solved.T @ y)
        value = stats.multivariate_normal.logpdf(y, X @ beta, V)
        value -= reml * np.linalg.slogdet(X.T @ solved / (2 * np.pi))[1] / 2
        return value, beta, np.sqrt(np.diag(np.linalg.inv(X.T @ solved)))

    best = optimize.minimize(lambda each: -at(each)[0], start, method="BFGS").x
    return *at(best), best


def assert_is_maximum(fit, found):
    assert fit.converged and fit.log_lik() == pytest.approx(found[0], abs=1e-5)
    assert_allclose(fit.fixef(), found[1], atol=1e-4)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), found[2], rtol=1e-3)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(("twins", "repeats"), [(False, 1), (True, 1), (True, 2)])
def test_a_gaussian_fit_maximises_the_dense_likelihood(twins, repeats, reml):
    data = related(K := kinship(twins=twins), repeats)
    G, R = among_rows(K, data), np.diag(1 / data["w"])
    found = gaussian_maximum(data, lambda s: s[0] ** 2 * G + s[1] ** 2 * R, [1, 1], reml)
    fit = glmm(ONE, data, "gaussian", known_cov={"id": K}, weights="w", reml=reml)
    assert_is_maximum(fit, found)
    assert_allclose([*fit.variances(), fit.dispersion()], found[3] ** 2, rtol=2e-3)


@pytest.mark.parametrize("repeats", [3, 7])  # in the space of the rows, and of the columns
@pytest.mark.parametrize("reml", [False, True])
def test_so_does_one_with_a_slope_and_another_factor(repeats, reml):
    data = related(K := kinship(6), repeats, slope=0.6)
    data["y"] += np.sin(2 * data["site"])
    G, Z = among_rows(K, data), np.column_stack([np.ones(len(data)), data["x"]])
    same = data[["site"]].to_numpy() == data["site"].to_numpy()

    def covariance(s):
        loadings = Z @ [[s[0], 0], [s[1], s[2]]]
        return G * (loadings @ loadings.T) + s[3] ** 2 * same + s[4] ** 2 * np.eye(len(G))

    fit = glmm("y ~ x + (x | id) + (1 | site)", data, "gaussian", known_cov={"id": K}, reml=reml)
    assert_is_maximum(fit, gaussian_maximum(data, covariance, [1, 0, 1, 1, 1], reml))


@pytest.mark.parametrize(("family", "repeats"), [("poisson", 1), ("binomial", 1), ("binomial", 3)])
def test_other_families_maximise_the_dense_laplace_likelihood(family, repeats):
    data = related(K := kinship(twins=True), repeats, family)
    G, y, x = among_rows(K, data), data["y"].to_numpy(), data["x"].to_numpy()

    def log_likelihood(theta):
        fixed, V, b = theta[0] + theta[1] * x, theta[2] ** 2 * G, np.log(y + 0.5) / 2
        for _ in range(12):
            mean = np.exp(fixed + b) if family == "poisson" else special.expit(fixed + b)
            w = mean if family == "poisson" else mean * (1 - mean)
            a = np.linalg.solve(B := np.eye(len(y)) + w[:, None] * V, y - mean + w * b)
            b = V @ a
        own = stats.poisson if family == "poisson" else stats.bernoulli
        return own.logpmf(y, mean).sum() - a @ b / 2 - np.linalg.slogdet(B)[1] / 2

    fit = glmm(ONE, data, family, known_cov={"id": K})
    theta = np.array([*fit.fixef(), fit.variances().iloc[0] ** 0.5])
    assert theta[2] > 0.1 and fit.log_lik() == pytest.approx(log_likelihood(theta), abs=1e-6)
    assert_allclose(optimize.approx_fprime(theta, log_likelihood, 1e-6), 0, atol=2e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_identity_gives_the_ordinary_fit_and_selection(family):
    data = related(K := kinship(4), 15, family, slope=0.6)
    known = {"id": (sparse.eye_array(len(K)), K.index)}
    for fitter in (glmm, pglmm.glmm_pen):
        ours, plain = (
            fitter("y ~ x + w + (x | id)", data, family, engine="laplace", known_cov=each)
            for each in (known, None)
        )
        assert ours.selected() == plain.selected()
        assert ours.log_lik() == pytest.approx(plain.log_lik(), abs=0.01)
        assert_allclose(ours.ranef(), plain.ranef(), atol=0.01)
    assert_allclose(ours.evidence(), plain.evidence(), atol=0.1)


def test_relatives_with_no_response_get_their_best_linear_predictions(tmp_path):
    data = related(K := kinship(twins=True))
    seen, unseen = data.iloc[:75], data.iloc[75:]
    fit = glmm(ONE, seen, "gaussian", known_cov={"id": K})
    variance, left = fit.variances().iloc[0], seen["y"] - fit.predict(seen)
    V = variance * among_rows(K, seen) + fit.dispersion() * np.eye(len(seen))
    expected = variance * K[seen["id"]] @ np.linalg.solve(V, left)
    assert_allclose(fit.ranef()["Intercept"][K.index], expected, atol=1e-7)
    assert fit.ngrps() == 75 and "25 more levels" in fit.summary()
    fit.save(tmp_path / "fit.pglmm")
    for own in (fit, pglmm.load(tmp_path / "fit.pglmm")):
        added = own.predict(unseen, fixed_only=False) - own.predict(unseen)
        assert_allclose(added, expected[unseen["id"]], atol=1e-7)
    stranger = unseen.assign(id="nobody")
    assert_allclose(fit.predict(stranger, fixed_only=False), fit.predict(stranger))
    assert fit.icc().iloc[0] == pytest.approx(1.7 * variance / (1.7 * variance + fit.dispersion()))


def test_the_matrix_is_matched_by_label_in_any_form():
    data, rng = related(K := kinship()), np.random.default_rng(0)
    before, numbers = K.copy(), {label: i for i, label in enumerate(K.index)}
    forms = [
        (data, K.iloc[rng.permutation(100), rng.permutation(100)]),
        (data, (sparse.csr_array(K.to_numpy()), list(K.index))),
        (
            data.assign(id=data["id"].map(numbers)),
            K.rename(numbers).rename(columns=lambda s: s[1:]),
        ),
    ]
    expected = glmm(ONE, data, "gaussian", known_cov={"id": K}).log_lik()
    for rows, form in forms:
        assert glmm(ONE, rows, "gaussian", known_cov={"id": form}).log_lik() == pytest.approx(
            expected
        )
    assert K.equals(before)


def test_simulated_responses_have_the_covariance():
    data = related(K := kinship(8))
    fit = glmm(ONE, data, "gaussian", known_cov={"id": K})
    V = fit.variances().iloc[0] * among_rows(K, data) + fit.dispersion() * np.eye(len(data))
    assert_allclose(np.cov(fit.simulate(3000, seed=1)), V, atol=0.1 * V[0, 0])


@pytest.mark.parametrize("fitter", [pglmm.glmm_pen, pglmm.glmm_lasso])
def test_a_selection_among_relatives_finds_the_effect_and_reports(fitter):
    data = related(K := kinship(40))
    noise = np.random.default_rng(2).multivariate_normal(np.zeros(200), among_rows(K, data), 8)
    data = data.drop(columns=["w", "site"]).assign(**{f"z{j}": z for j, z in enumerate(noise)})
    fit = fitter("y ~ . + (1 | id)", data, "gaussian", known_cov={"id": K})
    kept = fit.selected().fixed
    assert kept[0] == "x" and len(kept) <= 2
    formula = f"y ~ {' + '.join(kept)} + (1 | id)"
    plain = glmm(formula, data, "gaussian", known_cov={"id": K}, reml=True)
    assert_allclose(
        fit.refit(reml=True).coefficients().iloc[:, :3], plain.coefficients().iloc[:, :3], rtol=1e-3
    )
    assert plain.conf_int(variances=True).notna().all(axis=None)
    assert plain.plot_ranef().axes and plain.plot_checks().axes


def test_cross_validation_predicts_from_relatives():
    data = related(K := kinship(40))
    data["y"] = 0.1 * data["y"] + data["id"].str[1:].astype(int) // 5 % 3
    errors = [
        pglmm.cross_validate(
            glmm, ONE, data, family="gaussian", known_cov={"id": K}, by_group=whole, seed=1
        )["rmse"].mean()
        for whole in (False, True)
    ]
    assert errors[0] < 0.6 * errors[1]


def changed(K, row, column, value):
    K = K.copy()
    K.loc[row, column] = value
    return K


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda K: changed(K, "p0", "p1", 0.3), "not symmetric: it is 0.3 for 'p0' with 'p1'"),
        (lambda K: changed(K, "p3", "p3", 0.1), "not positive semi-definite.*is -0.[0-9]"),
        (lambda K: changed(K, "p3", "p3", np.nan), "must be finite, but is nan for 'p3'"),
        (lambda K: K.drop(index="p7", columns="p7"), "lacks 1 of the data's 20 levels: 'p7'"),
        (lambda K: K.drop(columns="p7"), "must be square.* 20 by 19"),
        (lambda K: K.rename(columns={"p7": "q"}), "no column for its rows 'p7'"),
        (lambda K: K.rename(index={"p7": "p6"}), "'p6' twice"),
        (lambda K: K.to_numpy(), "needs labels"),
        (lambda K: (K.to_numpy(), K.index[1:]), "with 19 labels"),
        (lambda K: (np.eye(20), K.index), "one row for each group"),
        (lambda K: (sparse.eye_array(10**5), np.arange(10**5)), "the limit is 10,000"),
    ],
)
def test_a_matrix_that_cannot_serve_is_refused_with_the_cause(change, message):
    with pytest.raises(InputError, match=message):
        glmm(ONE, related(K := kinship(4)), "gaussian", known_cov={"id": change(K)})


def test_what_needs_independent_groups_says_so():
    data = related(K := kinship(4))
    known = {"known_cov": {"id": K}, "family": "gaussian"}
    with pytest.raises(InputError, match="no grouping factor of the formula"):
        glmm(ONE, data, "gaussian", known_cov={"ids": K})
    with pytest.raises(InputError, match="MCECM needs independent groups"):
        glmm(ONE, data, engine="mcecm", **known)
    with pytest.raises(InputError, match="takes no known_cov"):
        pglmm.glmm_average(ONE, data, **known)
    with pytest.raises(InputError, match="takes no known_cov"):
        pglmm.split_inference(pglmm.glmm_pen, ONE, data, **known)
