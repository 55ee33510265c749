"""The family-wise error and the power of `split_inference` at 0.05, with 20 splits.

Eight covariates have correlations of 0.5 to the power of their distance. x1 to x4 vary within
groups of 15 rows, and x5 to x8 are constant within them. x1 and x5 have effects, and x1 has a
random slope. x1 and x2 are the candidates for one.
"""

import numpy as np
import pandas as pd
from runner import markdown, run_study, study_arguments
from scipy import linalg, special, stats

import pglmm

DESIGNS = {f"{family} {K}": 40 for family in ("gaussian", "binomial") for K in (20, 50)}
FORMULA = "y ~ . + (x1 + x2 | group)"
ROWS, SPLITS = 15, 20
BETA = pd.Series([0.5, 0, 0, 0, 0.5, 0, 0, 0], [f"x{j}" for j in range(1, 9)])
SDS = [0.5, 0.3]  # of the intercept and of x1's slope
LOGITS = 2  # a binary response has effects and standard deviations this many times as large


def simulate(rng, family, groups):
    group = np.repeat(np.arange(groups), ROWS)
    X = np.hstack([rng.normal(size=(len(group), 4)), rng.normal(size=(groups, 4))[group]])
    # From the last column back, so that the constant ones take nothing from those that vary.
    X = (X[:, ::-1] @ linalg.cholesky(linalg.toeplitz(0.5 ** np.arange(8))))[:, ::-1]
    own = (SDS * rng.normal(size=(groups, 2)))[group]
    eta = X @ BETA.to_numpy() + own[:, 0] + own[:, 1] * X[:, 0]
    y = rng.normal(eta) if family == "gaussian" else rng.binomial(1, special.expit(LOGITS * eta))
    return pd.DataFrame(X, columns=BETA.index).assign(y=y, group=group)


def replicate(design, seed):
    family, groups = design.split()
    data = simulate(np.random.default_rng([seed, list(DESIGNS).index(design)]), family, int(groups))
    table = pglmm.split_inference(
        pglmm.glmm_pen, FORMULA, data, family=family, n_splits=SPLITS, n_jobs=1, seed=seed
    )
    found, truth = table.p_value <= 0.05, BETA * (1 if family == "gaussian" else LOGITS)
    return {
        "any false": bool(found[BETA == 0].any()),
        "power, within": bool(found["x1"]),
        "power, between": bool(found["x5"]),
        "all covered": bool(truth.between(table.lower, table.upper).all()),
    }


def share(outcomes):
    """With the exact 95% interval, which a count of zero has too."""
    low, high = stats.binomtest(int(outcomes.sum()), len(outcomes)).proportion_ci()
    return f"{outcomes.mean():.1%} ({100 * low:.1f} to {100 * high:.1f})"


if __name__ == "__main__":
    results = run_study("splitting", replicate, DESIGNS, study_arguments(__doc__))
    pooled = pd.concat([results, results.assign(design="all")])
    grouped = pooled.groupby("design", sort=False)
    table = grouped[["any false", "power, within", "power, between", "all covered"]].agg(share)
    table = table.assign(sets=grouped.size(), **{"CPU s": grouped.cpu_seconds.median()})
    print(markdown(table.reset_index(names="family and groups")))
