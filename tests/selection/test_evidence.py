"""The score of the default selection, against integrals that are taken here by other means."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import FAMILIES, central_differences, log_density, shared_file

import pglmm
from pglmm._model.priors import Prior
from pglmm._model.terms import FIXED, Effect, ModelSpace

SCALES = {"logit": 1.0, "poisson": 0.5, "negative_binomial": 0.5, "gaussian": 0.5}


def log_evidence(data, family, fixed, slope, size):
    """Quadrature over each group's effects, and Laplace's method over the few parameters.

    The groups are runs of `size` rows. The priors are those that the manual states.
    """
    scale, X = SCALES[family], stats.zscore(data[fixed].to_numpy())
    y = stats.zscore(data.y.to_numpy()) if family == "gaussian" else data.y.to_numpy()
    z = stats.zscore(data.x1.to_numpy()) * slope
    rules = [special.roots_hermitenorm(n) for n in (21, 9 if slope else 1)]
    a, b = (each.ravel() for each in np.meshgrid(rules[0][0], rules[1][0]))
    mass = np.outer(rules[1][1], rules[0][1]).ravel() / (2 * np.pi)
    k, rises = 1 + len(fixed), np.array([1, 2][: 1 + slope])
    has_dispersion = family in ("gaussian", "negative_binomial")

    def loss(theta):
        sd = np.exp(theta[k : k + len(rises)])
        eta = (theta[0] + X @ theta[1:k])[:, None] + sd[0] * a + sd[-1] * z[:, None] * b
        rows = log_density(family, y[:, None], eta, dispersion=np.exp(theta[-1]))
        groups = special.logsumexp(rows.reshape(-1, size, len(a)).sum(axis=1), axis=1, b=mass)
        ratio = sd**2 / (4 * scale**2)
        on_sd = stats.betaprime.logpdf(ratio, rises / 2, 2) + np.log(2 * ratio)
        return -groups.sum() - on_sd.sum() - stats.norm.logpdf(theta[1:k], 0, scale).sum()

    start = np.r_[np.zeros(k), np.full(len(rises), -0.5), [0.0] * has_dispersion]
    best = optimize.minimize(loss, start, method="BFGS", options={"gtol": 0.02})
    hessian = central_differences(lambda at: central_differences(loss, at, 1e-3), best.x, 1e-3)
    posterior = stats.multivariate_normal(best.x[1:k], np.linalg.inv(hessian)[1:k, 1:k])
    draws = posterior.rvs(20_000, random_state=1).reshape(-1, k - 1)
    shares = np.array([not (slope and name == "x1") for name in fixed])
    by_scale = [stats.norm.logpdf(draws, 0, scale / d**shares).sum(axis=1) for d in (1, 2, 4)]
    mixed = np.log(np.exp(by_scale - by_scale[0]).mean())
    return mixed - best.fun - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2


def grouped(family, groups, size, sd, slope_sd, seed):
    rng, scale = np.random.default_rng(seed), SCALES[family]
    group = np.repeat(np.arange(groups), size)
    x1, x2 = rng.normal(size=len(group)), rng.normal(size=groups)[group]
    own = rng.normal(size=(groups, 2))[group]
    eta = scale * (sd * own[:, 0] + (1 + slope_sd * own[:, 1]) * x1 + 0.2 * x2)
    y = {
        "logit": lambda: rng.binomial(1, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.negative_binomial(2, 2 / (2 + np.exp(eta + 1))),
        "gaussian": lambda: rng.normal(eta),
    }[family]()
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "g": group})


def selection(data, family):
    formula = "y ~ x1 + x2 + (x1 | g)"
    return pglmm.glmm_pen(formula, data, FAMILIES[family], covar="independent", engine="laplace")


@pytest.mark.parametrize("family", SCALES)
def test_bayes_factors_agree_with_quadrature(family):
    data = grouped(family, 50, 6, 0.8, 0.6, seed=2)
    fit = selection(data, family)
    fixed, slope = fit.selected().fixed, bool(fit.selected().random)

    def exact(fixed, slope):
        return log_evidence(data, family, fixed, slope, 6)

    of_x2 = exact(["x1", "x2"], slope) - exact(["x1"], slope)
    assert fit.evidence().fixed["x2"] == pytest.approx(of_x2, abs=0.25)
    of_slope = exact(fixed, True) - exact(fixed, False)
    assert fit.evidence().random["x1"] == pytest.approx(of_slope, abs=0.5)


def test_a_slope_shows_in_tiny_binary_groups():
    data = grouped("logit", 600, 4, 2.0, 1.0, seed=1)
    fit = selection(data, "logit")
    with_it, without = (log_evidence(data, "logit", fit.selected().fixed, s, 4) for s in (1, 0))
    assert with_it - without > 5
    assert fit.selected().random == ["x1"]
    assert with_it - without - 2 < fit.evidence().random["x1"] < with_it - without


@pytest.mark.parametrize("expected", [None, 1.5])
def test_the_prior_sums_to_one_over_the_models(expected):
    fixed = [Effect(FIXED, np.array([j])) for j in range(4)]
    space = ModelSpace([*fixed, *(Effect(0, np.array([j]), partner=j) for j in range(3))], [])
    models = [frozenset(m) for n in range(8) for m in itertools.combinations(range(7), n)]
    prior = Prior(1.0, 100, expected_terms=expected)
    chances = np.exp([prior.log_probability(space, members) for members in models])
    assert chances.sum() == pytest.approx(1)
    assert chances @ [len(m & {0, 1, 2, 3}) for m in models] == pytest.approx(expected or 0.9)


def test_a_noise_term_is_not_kept_for_the_company_of_true_ones():
    for seed in range(5):
        data = pglmm.sim_data(400, 7, 0, 20, 0.5, "gaussian", [0, *[0.15] * 6, 0], seed=seed)
        fit = pglmm.glmm_pen("y ~ . + (1 | group)", data, "gaussian")
        assert (fit.evidence().fixed[fit.selected().fixed] > 0).all()


@pytest.mark.filterwarnings("ignore::pglmm.DataWarning")
@pytest.mark.parametrize("family", ["logit", "cloglog", "poisson"])
@pytest.mark.parametrize("exempt", [None, "rare"])
def test_the_evidence_settles_where_a_level_has_only_zeros(family, exempt):
    data = pglmm.sim_data(400, 2, 0, 20, 0.5, FAMILIES[family], [0, 0.8, 0], seed=1)
    data["rare"] = 1 * (np.arange(400) % 16 == 0)
    data.loc[data.rare == 1, "y"] = 0
    options = {"engine": "laplace", "fixef_no_pen": exempt}
    fit = pglmm.glmm_pen("y ~ . + (1 | group)", data, FAMILIES[family], **options)
    assert fit.selected().fixed == ["x1", "rare"]
    assert exempt or -10 < fit.fixef()["rare"] < -1


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_huge_counts_give_the_truth(family):
    data = pglmm.sim_data(300, 4, 1, 15, 0.5, family, [12, 1.0, 0.3, 0, 0], seed=1, dispersion=5)
    fit = pglmm.glmm_pen("y ~ . + (. | group)", data, family, engine="laplace")
    assert fit.selected() == (["x1", "x2"], ["x1"])


def test_the_pancreatic_data_give_a_few_fixed_effects_and_at_most_one_slope():
    data = pd.read_csv(shared_file("pdac.csv"))
    fixed, random = pglmm.glmm_pen("subtype ~ . + (. | study)", data, seed=1).selected()
    assert 4 <= len(fixed) <= 10 and len(random) <= 1


def test_a_slope_with_mean_zero_stands_alone_unless_the_hierarchy_forbids_it():
    data = pglmm.sim_data(8000, 5, 2, 1000, 1.0, "gaussian", [0, 1, 0], seed=1)
    free, held = (
        pglmm.glmm_pen("y ~ . + (. | group)", data, "gaussian", hierarchy=rule).selected()
        for rule in (False, True)
    )
    assert free == (["x1"], ["x1", "x2"]) and held == (["x1", "x2"], ["x1", "x2"])
