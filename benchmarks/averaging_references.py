"""Independent answers for `glmm_average`, from the priors as the manual states them.

The covariates must be standardised already. Nothing here uses pglmm's internals.
"""

import itertools
import json

import numpy as np
import pandas as pd
from scipy import special, stats

FAMILY_SCALE = {"gaussian": 0.5, "binomial": 1.0, "poisson": 0.5}
SCALES = (1.0, 0.5, 0.25)
_LOG_SDS = np.arange(-4.5, 2.1, 0.5)


def sd_prior(scale, rise):
    """Of sd^2 / (4 scale^2), and its unit."""
    return stats.betaprime(rise / 2, 2), 4 * scale**2


def _log_weights(log_sds, scale, rise):
    prior, unit = sd_prior(scale, rise)
    ratios = np.exp(2 * log_sds) / unit
    return prior.logpdf(ratios) + np.log(2 * ratios * (log_sds[1] - log_sds[0]))


def small_problem(family, seed, n=90, groups=6):
    """Three correlated candidates with weak effects, and a weak slope of the first."""
    rng, group = np.random.default_rng(seed), np.arange(n) % groups
    X = rng.normal(size=(n, 3)) + 0.7 * rng.normal(size=(n, 1))
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    size = {"gaussian": 0.45, "binomial": 1.0, "poisson": 0.3}[family]
    own = rng.normal(size=(groups, 2))[group]
    eta = size * (X @ [0.6, 0.4, 0] + 0.7 * own[:, 0] + 0.5 * own[:, 1] * X[:, 0])
    if family == "gaussian":
        y = stats.zscore(rng.normal(eta))
    else:
        y = (
            rng.poisson(np.exp(eta + 0.5))
            if family == "poisson"
            else rng.binomial(1, special.expit(eta))
        )
    return pd.DataFrame(X, columns=["x1", "x2", "x3"]).assign(y=y, group=group)


def _log_evidence(family, y, A, noise):
    """Of y given the predictor A u, with u standard normal: exact, or by importance sampling."""
    if family == "gaussian":
        log_sds = np.arange(-0.8, 0.5, 0.05)
        vectors, sizes, _ = np.linalg.svd(A)
        variances = np.pad(sizes**2, (0, len(y) - len(sizes))) + np.exp(2 * log_sds)[:, None]
        logs = stats.norm.logpdf(y @ vectors, 0, np.sqrt(variances)).sum(axis=1)
        return special.logsumexp(logs + _log_weights(log_sds, 1.0, 1))
    mean = special.expit if family == "binomial" else np.exp
    u = np.zeros(A.shape[1])
    for _ in range(8):
        mu = mean(A @ u)
        precision = A.T @ (A * (mu * (1 - mu * (family == "binomial")))[:, None]) + np.eye(len(u))
        u = u + np.linalg.solve(precision, A.T @ (y - mu) - u)
    root, z = np.linalg.cholesky(precision), noise[: len(u)]
    draws = u[:, None] + np.linalg.solve(root.T, z)
    eta = A @ draws
    logs = y @ eta - (np.logaddexp(0, eta) if family == "binomial" else np.exp(eta)).sum(axis=0)
    logs += ((z**2).sum(axis=0) - (draws**2).sum(axis=0)) / 2 - np.log(np.diag(root)).sum()
    return special.logsumexp(logs) - np.log(len(logs))


def enumerated(data, family):
    """P(x1), P(x2), P(x3) and P(slope) in `y ~ x1 + x2 + x3 + (x1 | group)`."""
    X, y, s = data[["x1", "x2", "x3"]].to_numpy(), data.y.to_numpy(), FAMILY_SCALE[family]
    groups, half = (
        np.eye(data.group.max() + 1)[data.group],
        np.random.default_rng(0).normal(size=(40, 100)),
    )
    noise, models, logs = (
        np.hstack([half, -half]),
        list(itertools.product([False, True], repeat=4)),
        [],
    )
    grid = _LOG_SDS + np.log(s)
    of_intercepts = list(zip(np.exp(grid), _log_weights(grid, s, 1), strict=True))
    of_intercepts[0] = 0.0, np.log(sd_prior(s, 1)[0].cdf(np.exp(2 * grid[0] + 0.5) / (4 * s**2)))
    for *fixed, has_slope in models:
        of_slopes = (
            list(zip(np.exp(grid), _log_weights(grid, s, 2), strict=True))[3:-1]
            if has_slope
            else [(0, 0)]
        )
        parts = []
        for scale, (a, wa), (b, wb) in itertools.product(SCALES, of_intercepts, of_slopes):
            columns = [
                np.full((len(y), 1), 100.0),
                (X * s * [1 if has_slope else scale, scale, scale])[:, fixed],
                groups * a,
                groups * X[:, :1] * b,
            ]
            parts.append(_log_evidence(family, y, np.hstack(columns), noise) + wa + wb)
        k = sum(fixed)
        any_share = special.beta(k + 1, 4 - k) * special.betainc(k + 1, 4 - k, 0.5) / 0.5
        of_terms = 0.1 * (k == 0) + 0.8 * 0.25**k * 0.75 ** (3 - k) + 0.1 * any_share
        of_slope = 0.5 if fixed[0] else 0.1 / 1.1
        logs.append(
            special.logsumexp(parts) + np.log(of_terms * (of_slope if has_slope else 1 - of_slope))
        )
    return special.softmax(logs) @ np.array(models)


_STAN = """
data {
  int N; int P; int K; int Q; real s;
  matrix[N, P] X; matrix[N, Q] Z; array[N] int group; %(response)s;
}
parameters { real a; vector[P] b; vector<lower=0>[Q] tau; matrix[K, Q] u; real<lower=0> sigma; }
model {
  vector[N] eta = a + X * b + (Z .* u[group]) * tau;
  a ~ normal(0, 100);
  b ~ normal(0, 4 * s);
  tau ~ student_t(4, 0, s);
  sigma ~ student_t(4, 0, 1);
  to_vector(u) ~ std_normal();
  y ~ %(density)s;
}
"""
_RESPONSES = {
    "gaussian": {"response": "vector[N] y", "density": "normal(eta, sigma)"},
    "binomial": {"response": "array[N] int y", "density": "bernoulli_logit(eta)"},
    "poisson": {"response": "array[N] int y", "density": "poisson_log(eta)"},
}


def by_stan(data, family, fixed, slopes, draws=2000):
    """Draws of the intercept, the fixed effects and the standard deviations, with all terms in."""
    import stanli

    Z = np.column_stack([np.ones(len(data)), data[slopes]])
    values = {
        "N": len(data), "P": len(fixed), "K": data.group.nunique(), "Q": Z.shape[1],
        "s": FAMILY_SCALE[family], "X": data[fixed].to_numpy().tolist(), "Z": Z.tolist(),
        "group": (pd.factorize(data.group)[0] + 1).tolist(), "y": data.y.tolist(),
    }  # fmt: skip
    program = stanli.stan_to_mir(_STAN % _RESPONSES[family])
    model = stanli.Model(mir=program, data=json.dumps(values))
    fit = model.sample(chains=4, seed=1, warmup=500, samples=draws, delta=0.9, refresh=0)
    return np.hstack([np.reshape(fit.draws(name), (4 * draws, -1)) for name in ("a", "b", "tau")])


def from_the_prior(family, seed, n=120, groups=8):
    """Data and truth for `y ~ 0 + x1 + x2 + x3 + x4 + (x1 + x2 | group)`, expecting two terms."""
    rng, s, group = np.random.default_rng(seed), FAMILY_SCALE[family], np.arange(n) % groups
    X = stats.zscore(rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)))
    is_in = rng.random(4) < rng.random()
    has_slope = rng.random(2) < np.where(is_in[:2], rng.beta(4, 4), rng.beta(0.1, 2))
    beta = is_in * rng.normal(0, s * np.where([*has_slope, False, False], 1, rng.choice(SCALES)))
    priors = (sd_prior(s, rise) for rise in (1, 2, 2))
    sd = np.sqrt([prior.rvs(random_state=rng) * unit for prior, unit in priors]) * [1, *has_slope]
    own = (rng.normal(size=(groups, 3)) * sd)[group]
    eta = X @ beta + own[:, 0] + (own[:, 1:] * X[:, :2]).sum(axis=1)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))
    return pd.DataFrame(X, columns=["x1", "x2", "x3", "x4"]).assign(y=y, group=group), [*beta, *sd]
