"""The coverage of 95% prediction intervals for rows of new groups, in per cent."""

import numpy as np
import pandas as pd
from runner import markdown, run_study, study_arguments
from scipy import special

import pglmm

DESIGNS = [f"{family} {K}" for family in ("gaussian", "binomial", "poisson") for K in (6, 30)]
TRIALS = 10


def simulate(rng, family, groups, size):
    group = np.repeat(np.arange(groups), size)
    x, own = rng.normal(size=len(group)), 0.6 * rng.normal(size=(groups, 2))[group]
    eta = 0.5 + own[:, 0] + (0.5 + own[:, 1]) * x
    if family == "binomial":
        y = rng.binomial(TRIALS, special.expit(eta)) / TRIALS
    else:
        y = rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta))
    return pd.DataFrame({"y": y, "x": x, "group": group, "eta": eta})


def replicate(design, seed):
    family, groups = design.split()
    rng, size = np.random.default_rng(seed), TRIALS if family == "binomial" else 1
    train, new = simulate(rng, family, int(groups), 20), simulate(rng, family, 50, 1)
    weights = np.full(len(train), size)
    fit = pglmm.glmm("y ~ x + (x | group)", train, family, weights=weights, engine="laplace")
    link, outcome = (
        fit.predict_interval(new, kind, weights=size) for kind in ("link", "observation")
    )
    return {
        "group mean": 100 * new.eta.between(link.lower, link.upper).mean(),
        "observation": 100 * new.y.between(outcome.lower, outcome.upper).mean(),
    }


if __name__ == "__main__":
    results = run_study(
        "intervals", replicate, dict.fromkeys(DESIGNS, 100), study_arguments(__doc__)
    )
    grouped = results.groupby("design", observed=True)[["group mean", "observation"]]
    cells = grouped.mean().round(1).astype(str) + " (" + grouped.sem().round(1).astype(str) + ")"
    print(markdown(cells.reset_index(names="family and groups")))
