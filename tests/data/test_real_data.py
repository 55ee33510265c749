"""Public data sets that are hard in some way. benchmarks/real_data.py runs many more."""

import numpy as np
import pytest
from scipy import optimize, special
from support import rdataset

import pglmm


@pytest.fixture(scope="module")
def children():
    """At most three binary outcomes for each child, and very large differences between them."""
    data = rdataset("geepack/muscatine").dropna(subset="obese")
    return data[data["id"] % 16 == 0]


def test_mcecm_finds_the_maximum_where_the_laplace_approximation_breaks_down(children):
    counts = (children["obese"] == "yes").groupby(children["id"]).agg(["sum", "count"])
    yes, no = counts["sum"].to_numpy(), (counts["count"] - counts["sum"]).to_numpy()
    z = np.linspace(-6, 6, 201)

    def loss(theta):
        eta = theta[0] + theta[1] * z
        rows = np.outer(yes, special.log_expit(eta)) + np.outer(no, special.log_expit(-eta))
        return -special.logsumexp(rows + special.log_softmax(-(z**2) / 2), axis=1).sum()

    exact = optimize.minimize(loss, [-2, 2])
    fit = pglmm.glmm("obese ~ (1 | id)", children, seed=1)
    assert fit.variances().iloc[0] ** 0.5 == pytest.approx(exact.x[1], rel=0.05)
    assert fit.log_lik() == pytest.approx(-exact.fun, abs=0.2)
    with pytest.warns(pglmm.DataWarning, match="Laplace approximation is unreliable"):
        rough = pglmm.glmm("obese ~ (1 | id)", children, engine="laplace")
    assert rough.variances().iloc[0] ** 0.5 > 2 * exact.x[1]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hierarchy": True},
        {"engine": "laplace"},
        {"tuning_options": pglmm.SelectControl(search="full_grid", nlambda=10)},
    ],
    ids=["default", "hierarchy", "laplace", "full grid"],
)
def test_a_small_precise_slope_outlives_those_of_the_schools_own_covariates(options):
    terms = "standLRT + sex + schgend + schavg"
    formula = f"normexam ~ {terms} + ({terms} | school)"
    fit = pglmm.glmm_pen(formula, rdataset("mlmRev/Exam"), "gaussian", seed=1, **options)
    assert fit.selected().random == ["standLRT"]
    # The prior that keeps a selected slope off zero lifts its variance a little.
    assert fit.variances()["school", "standLRT"] == pytest.approx(0.0147, abs=0.003)
    assert fit.refit().variances()["school", "standLRT"] == pytest.approx(0.0147, abs=0.001)
    assert fit.evidence().loc["standLRT", "random"] > 3
    assert fit.results_all["chosen"].sum() == 1


def test_a_users_own_penalty_is_not_overruled():
    control = pglmm.SelectControl(lambda1_seq=[0.5])
    formula = "normexam ~ standLRT + (standLRT | school)"
    fit = pglmm.glmm_pen(formula, rdataset("mlmRev/Exam"), "gaussian", tuning_options=control)
    assert fit.selected().random == []


def test_covariates_in_the_thousands_reach_the_maximum():
    # lmer(inv ~ value + capital + year + (value | firm), REML = FALSE) gets there only with
    # `value` divided by 1000, and otherwise stops 0.2 lower.
    formula = "inv ~ value + capital + year + (value | firm)"
    fit = pglmm.glmm(formula, rdataset("plm/Grunfeld"), "gaussian")
    assert fit.log_lik() == pytest.approx(-1079.621, abs=0.005)
