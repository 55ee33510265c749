"""MCECM against a maximum likelihood by quadrature, where R has no reference fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from support import FAMILIES, central_differences, likelihood, log_density, normal_grid

import pglmm

GROUPS, ROWS = 60, 4


def tiny_groups(family, weighted):
    rng, n = np.random.default_rng(3), GROUPS * ROWS
    data = pd.DataFrame({"g": np.arange(n) // ROWS, "x": rng.normal(1, 2, n)})
    data["exposure"] = rng.normal(0, 0.3, n)
    data["w"] = rng.uniform(0.4, 2, n) if weighted else 1.0
    spread = 1.5 if FAMILIES[family].name == "binomial" else 1.0
    eta = -0.6 + 0.3 * data.x + data.exposure + rng.normal(0, spread, GROUPS)[data.g]
    data["y"] = likelihood(family, 1.5).sample(eta.to_numpy(), np.ones(n), rng)
    return data


def maximum_likelihood(family, data):
    """(intercept, slope, sd, log size), their standard errors, and the log-likelihood."""
    nodes, log_weights = normal_grid(1, 61)
    y, x, offset, w = (data[[name]].to_numpy() for name in ("y", "x", "exposure", "w"))

    def loss(theta):
        eta = offset + theta[0] + theta[1] * x + theta[2] * nodes
        rows = log_density(family, y, eta, w, dispersion=np.exp(theta[-1]))
        groups = rows.reshape(GROUPS, ROWS, -1).sum(axis=1)
        return -special.logsumexp(groups + log_weights, axis=1).sum()

    start = [-0.6, 0.3, 1.0, 0.4][: 3 + (family == "negative_binomial")]
    best = optimize.minimize(loss, start, method="L-BFGS-B")
    hessian = central_differences(lambda t: central_differences(loss, t, 1e-3), best.x, 1e-3)
    return best.x, np.sqrt(np.diag(np.linalg.inv(hessian))), -best.fun


@pytest.mark.parametrize(
    ("family", "weighted"),
    [
        ("probit", False),
        ("cloglog", False),
        ("negative_binomial", False),
        ("logit", True),
        ("poisson", True),
        ("negative_binomial", True),
    ],
)
@pytest.mark.parametrize("sampler", ["stan", "auto"])
def test_mcecm_reaches_the_maximum_of_the_exact_likelihood(family, weighted, sampler):
    data = tiny_groups(family, weighted)
    theta, se, log_lik = maximum_likelihood(family, data)
    options = {"weights": "w", "optim_options": pglmm.OptimControl(sampler=sampler), "seed": 1}
    fit = pglmm.glmm("y ~ x + offset(exposure) + (1 | g)", data, FAMILIES[family], **options)
    assert_allclose((fit.fixef() - theta[:2]) / se[:2], 0, atol=0.15)
    assert_allclose(np.sqrt(fit.variances()), theta[2], rtol=0.05)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), se[:2], rtol=0.05)
    assert fit.log_lik() == pytest.approx(log_lik, abs=0.2)
    if family == "negative_binomial":
        assert abs(np.log(fit.dispersion()) - theta[3]) < 0.15 * se[3]
