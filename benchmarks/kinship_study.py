"""glmm_lasso among 2,000 relatives with 50,000 markers, beside a lasso that ignores the kinship.

There are 200 families of ten full siblings, in four populations. Ten markers have an effect. So do
all the others, a little, and so does the population. The kinship is estimated from the markers. The
plain lasso is scikit-learn's, on the squared error. False markers are counted where each path
first holds as many true ones as glmm_lasso chose.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from runner import markdown, measure
from sklearn.linear_model import lasso_path

import pglmm

FAMILIES, SIBLINGS, POPULATIONS, MARKERS, TRUE = 200, 10, 4, 50_000, 10
DRIFT = 0.05  # Wright's F_ST
CHUNK = 1000
EFFECTS = {"gaussian": 0.2, "binomial": 0.45}  # of a standardised marker


def simulate(seed, family, families=FAMILIES, markers=MARKERS):
    """The data, and the kinship."""
    rng, n = np.random.default_rng(seed), families * SIBLINGS
    home, X = np.arange(n) // SIBLINGS, np.empty((n, markers))
    K, polygenic = np.zeros((n, n)), np.zeros(n)
    for low in range(0, markers, CHUNK):
        shared = rng.uniform(0.1, 0.9, CHUNK)
        own = rng.beta(*np.array([shared, 1 - shared]) * (1 / DRIFT - 1), (POPULATIONS, CHUNK))
        parents = rng.random((2, 2, families, CHUNK)) < own[np.arange(families) % POPULATIONS]
        inherited = np.where(rng.random((2, n, CHUNK)) < 0.5, *parents[:, :, home])
        X[:, low : low + CHUNK] = counts = inherited.sum(axis=0)
        Z = (counts - counts.mean(axis=0)) / counts.std(axis=0)
        K += Z @ Z.T / markers
        polygenic += Z @ rng.normal(0, markers**-0.5, CHUNK)
    eta = polygenic + np.linspace(-1, 1, POPULATIONS)[home % POPULATIONS]
    causal = X[:, :TRUE]
    eta += EFFECTS[family] * ((causal - causal.mean(axis=0)) / causal.std(axis=0)).sum(axis=1)
    y = rng.normal(eta) if family == "gaussian" else rng.logistic(eta) > 0
    return {"y": y, "X": X, "id": np.arange(n)}, (K, np.arange(n))


def fit(data, K, family):
    return pglmm.glmm_lasso("y ~ X + (1 | id)", data, family, known_cov={"id": K})


def false_at(kept, true):
    """`kept` is models by markers."""
    reached = kept[:, :TRUE].sum(axis=1) >= true
    false = kept[:, TRUE:].sum(axis=1)
    return str(false[reached.argmax()]) if reached.any() else f"over {false.max()}"


def described(data, result):
    chosen = result.fixef().to_numpy()[1:] != 0
    true, X, y = chosen[:TRUE].sum(), data["X"].astype(np.float32, order="F"), 1.0 * data["y"]
    X -= X.mean(axis=0)
    X /= X.std(axis=0)
    plain = lasso_path(X, y - y.mean(), eps=0.08, alphas=60, copy_X=False, tol=1e-3)[1].T != 0
    ours = result.path().fixef.to_numpy()[:, 1:] != 0
    return (
        f"{true} true and {chosen[TRUE:].sum()} false; on the way to {true} true, "
        f"{false_at(ours, true)} false, and the plain lasso {false_at(plain, true)}"
    )


def prepare(family, seed):
    data, K = simulate(seed, family)
    return (
        partial(fit, data, K, family),
        partial(described, data),
        lambda: fit(*simulate(seed, family, 20, CHUNK), family),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2, help="data sets for each family")
    rows = [
        {"family": family} | measure(prepare, family, seed, repeats=1)
        for family in EFFECTS
        for seed in range(parser.parse_args().seeds)
    ]
    print(markdown(pd.DataFrame(rows)))
