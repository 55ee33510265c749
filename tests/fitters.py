"""Every fitting function and engine behind one call, on one small table."""

from functools import cache

import numpy as np
import pandas as pd

import pglmm

SHORT = {"tuning_options": pglmm.SelectControl(nlambda=4), "covar": "independent"}
# name -> (function, options)
FITTERS = {
    "glmm mcecm": (pglmm.glmm, {"optim_options": pglmm.OptimControl(nmc_max=400, nmc_report=500)}),
    "glmm laplace": (pglmm.glmm, {"engine": "laplace"}),
    "glmm_pen mcecm": (
        pglmm.glmm_pen,
        SHORT | {"optim_options": pglmm.OptimControl(nmc_report=500)},
    ),
    "glmm_pen laplace": (pglmm.glmm_pen, SHORT | {"engine": "laplace"}),
    "glmm_lasso": (pglmm.glmm_lasso, {"nlambda": 12}),
    "phmm": (pglmm.phmm, {"engine": "laplace"}),
    "phmm_pen": (pglmm.phmm_pen, SHORT | {"engine": "laplace"}),
}
WITH_A_FAMILY = [name for name in FITTERS if not name.startswith("phmm")]
RIGHT = "x1 + x2 + x3 + (x1 | g)"


def table(seed=3, n=240, groups=8):
    """x1 has a fixed effect and a slope, x2 a fixed effect, and x3 nothing."""
    rng = np.random.default_rng(seed)
    X, g = rng.normal(size=(n, 3)), rng.integers(groups, size=n)
    own = rng.normal(size=(groups, 2))[g]
    eta = own[:, 0] + (1.2 + own[:, 1]) * X[:, 0] - 1.2 * X[:, 1]
    return pd.DataFrame(X, columns=["x1", "x2", "x3"]).assign(
        g=g,
        y=(rng.logistic(size=n) < eta).astype(int),
        count=rng.poisson(np.exp(eta / 2)),
        size=eta + rng.normal(size=n),
        time=rng.exponential(np.exp(-eta / 2)),
    )


def fit(name, data, right=RIGHT, response="y", **options):
    function, own = FITTERS[name]
    response = f"Surv(time, {response})" if name.startswith("phmm") else response
    return function(f"{response} ~ {right}", data, seed=1, **own | options)


@cache
def clean(name, response="y", family=None):
    return fit(name, table(), response=response, **({"family": family} if family else {}))


def assert_same_fit(ours, expected, tolerance=1e-4):
    """The same estimates, with the same zeros."""
    for method in ("fixef", "variances"):
        a, b = (getattr(each, method)().to_numpy() for each in (ours, expected))
        np.testing.assert_array_equal(a == 0, b == 0)
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)
