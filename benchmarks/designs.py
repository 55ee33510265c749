"""Simulated designs for joint selection, each with its truth."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import planted

import pglmm

TWO = ("x1", "x2")


@dataclass
class Case:
    data: pd.DataFrame
    fixed: tuple
    random: tuple
    formula: str = "y ~ . + (. | group)"
    options: dict = field(default_factory=dict)

    @property
    def candidates(self):
        return sum(name.startswith("x") for name in self.data)

    def fit(self, seed, **options):
        fitter = pglmm.phmm_pen if self.formula.startswith("Surv") else pglmm.glmm_pen
        return fitter(self.formula, self.data, seed=seed, progress=False, **self.options | options)


def paper(seed, n=500, p=10, groups=5, sd=1.0, family="binomial", effect=1.0, **more):
    """The design of the paper's Table 3: two predictors with fixed and random effects."""
    more = {"imbalance": 1} | more
    data = pglmm.sim_data(n, p, 2, groups, sd, family, [0, effect, effect], seed=seed, **more)
    return Case(data, TWO, TWO, options={"family": family})


def mixed(seed, beta, slopes):
    """Ten predictors and ten groups; the first `slopes` predictors have a random slope."""
    full = [0, *beta, *[0] * (10 - len(beta))]
    data = pglmm.sim_data(500, 10, slopes, 10, 1.0, beta=full, imbalance=1, seed=seed)
    fixed = tuple(f"x{j + 1}" for j, value in enumerate(beta) if value)
    return Case(data, fixed, tuple(f"x{j + 1}" for j in range(slopes)))


def _frame(X, **columns):
    return pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(X.shape[1])]).assign(**columns)


def _binary(rng, eta):
    return (rng.logistic(size=len(eta)) < eta).astype(int)


def group_level(seed):
    """Five of the eight noise predictors are constant within each of 20 groups."""
    case = paper(seed, groups=20, imbalance=0)
    noise = np.random.default_rng(seed + 10**6).normal(size=(21, 5))
    case.data[["x6", "x7", "x8", "x9", "x10"]] = noise[case.data["group"]]
    return case


def crossed(seed, n=2000, p=10):
    """Two crossed factors: x1's slope varies by the first, and x2's by the second."""
    rng = np.random.default_rng(seed)
    X, a, b = rng.normal(size=(n, p)), rng.integers(20, size=n), rng.integers(15, size=n)
    by_a, by_b = rng.normal(size=(20, 2))[a], rng.normal(size=(15, 2))[b]
    eta = by_a[:, 0] + by_b[:, 0] + (1 + by_a[:, 1]) * X[:, 0] + (1 + by_b[:, 1]) * X[:, 1]
    return Case(_frame(X, y=_binary(rng, eta), a=a, b=b), TWO, TWO, "y ~ . + (. | a) + (. | b)")


def survival(seed, n=500, p=10, groups=10):
    """Weibull times, about a third censored; effects of 0.5 with a standard deviation of 0.5."""
    rng = np.random.default_rng(seed)
    X, group = rng.normal(size=(n, p)), np.arange(n) % groups
    own = 0.5 * rng.normal(size=(groups, 3))[group]
    eta = own[:, 0] + ((0.5 + own[:, 1:]) * X[:, :2]).sum(axis=1)
    time, censor = (rng.exponential(size=n) * np.exp(-eta)) ** (1 / 1.5), rng.uniform(0, 3, n)
    data = _frame(X, time=np.minimum(time, censor), event=time < censor, group=group)
    return Case(data, TWO, TWO, "Surv(time, event) ~ . + (. | group)")


def factor(seed, p=100, n=2500, groups=25):
    """Ten fixed effects of one, whose slopes and the intercept load on three factors."""
    rng = np.random.default_rng(seed)
    X, group = rng.normal(size=(n, p)), np.arange(n) % groups
    rows = np.arange(11)
    loadings = 0.6 * np.column_stack([np.ones(11), np.where(rows < 5, -1, 1), (-1.0) ** rows])
    own = (rng.normal(size=(groups, 3)) @ loadings.T)[group]
    eta = own[:, 0] + ((1 + own[:, 1:]) * X[:, :10]).sum(axis=1)
    truth = tuple(f"x{j}" for j in range(1, 11))
    return Case(
        _frame(X, y=_binary(rng, eta), group=group), truth, truth, options={"covar": "factor"}
    )


def on_real_covariates(seed, table, family, **size):
    data, truth = planted.planted(table, planted.TABLES[table], family, seed, **size)
    fixed = tuple(truth.fixef.index[truth.fixef != 0])
    return Case(data, fixed, tuple(truth.slopes), options={"family": family})


OTHER = {
    "Poisson": partial(paper, groups=10, family="poisson", sd=0.5, effect=0.5),
    "Gaussian": partial(paper, groups=10, family="gaussian"),
    "correlation 0.5": partial(paper, groups=10, corr=0.5),
    "100 groups of 5": partial(paper, groups=100, imbalance=0),
    "fixed effects with no slope": partial(mixed, beta=[1, 1], slopes=0),
    "a slope with mean zero": partial(mixed, beta=[1, 0], slopes=2),
    "no signal": partial(mixed, beta=[], slopes=0),
    "noise constant within groups": group_level,
    "p 200, K 10": partial(paper, p=200, groups=10),
    "N 500, K 20, p 50": partial(paper, p=50, groups=20),
    "N 5000, K 20, p 50": partial(paper, n=5000, p=50, groups=20),
    "two crossed factors": crossed,
    "survival": survival,
}
# Table 3's design with K = 10 and p = 50. The thresholds and the inflation are sim_data's.
FAMILIES = {
    name: partial(paper, p=50, groups=10, family=family, dispersion=dispersion)
    for name, family, dispersion in [
        ("ordinal, logit", "ordinal", 1),
        ("ordinal, probit", pglmm.Ordinal("probit"), 1),
        ("gamma of shape 2", "gamma", 2),
        ("beta of precision 5", "beta", 5),
        ("zero-inflated Poisson", "zero_inflated_poisson", 1),
        ("zero-inflated negative binomial of size 2", "zero_inflated_negative_binomial", 2),
    ]
}
