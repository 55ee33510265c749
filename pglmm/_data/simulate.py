"""Simulated data, as in the simulations of Heiling and others."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from pglmm import _checks as check
from pglmm._errors import InputError
from pglmm._families import Family, likelihood_of
from pglmm._model.likelihoods import Likelihood, Ordinal
from pglmm._types import Seed


@check.known_keywords
def sim_data(
    n: int,
    ptot: int,
    pnonzero: int,
    nstudies: int,
    sd_raneff: float = 1.0,
    family: Family = "binomial",
    beta: Sequence[float] | None = None,
    imbalance: float = 0,
    corr: float | None = None,
    seed: Seed = None,
    *,
    dispersion: float = 1.0,
    thresholds: Sequence[float] = (-1.5, -0.5, 0.5, 1.5),
    inflation: float = 0.25,
) -> pd.DataFrame:
    """Simulate grouped data in which the first predictors have fixed and random effects.

    Parameters
    ----------
    n, ptot, pnonzero, nstudies : int
        The numbers of rows, of standard normal predictors, of those that matter, and of groups.
    sd_raneff : float
        The standard deviation of the independent random intercept and `pnonzero` random slopes.
    family : str or family object
    beta : sequence of float, optional
        The intercept and then `pnonzero` slopes, or `ptot` slopes. By default 0 and then ones.
    imbalance : {0, 1}
        With 1, the first group has a third of the rows. The other groups are of equal size.
    corr : float, optional
        The correlation between any two predictors.
    seed : int, numpy.random.Generator or None
    dispersion : float
        As `Fit.dispersion` gives it.
    thresholds : sequence of float
        For an ordinal response, whose categories are 1, 2, ...
    inflation : float
        The probability of an extra zero, in a zero-inflated family.

    Returns
    -------
    pandas.DataFrame
        Columns ``y``, ``group`` (from 1), ``x1``, ``x2``, ...

    Examples
    --------
    >>> sim_data(n=60, ptot=3, pnonzero=2, nstudies=4, seed=1).columns.tolist()
    ['y', 'group', 'x1', 'x2', 'x3']
    """
    n, ptot = check.integer("n", n, 1, 10**9), check.integer("ptot", ptot, 0)
    pnonzero = check.integer("pnonzero", pnonzero, 0, ptot)
    nstudies = check.integer("nstudies", nstudies, 1, n)
    sd_raneff = check.number("sd_raneff", sd_raneff, 0, closed="low")
    dispersion = check.number("dispersion", dispersion, 0)
    shared = check.number("corr", corr or 0, -1 / max(ptot - 1, 1), 1)
    likelihood = _with_parameters(likelihood_of(family), dispersion, thresholds, inflation)
    rng = check.generator(seed)
    given = [0.0, *[1.0] * pnonzero] if beta is None else np.ravel(beta).tolist()
    effects = np.array([check.number("Each of beta", value, -np.inf) for value in given])
    if len(effects) not in (pnonzero + 1, ptot + 1):
        raise InputError(
            f"beta has {len(effects)} values. Give the intercept and then {pnonzero} (pnonzero) "
            f"or {ptot} (ptot) slopes."
        )
    if imbalance not in (0, 1):
        raise InputError(f"imbalance must be 0 or 1, not {imbalance!r}.")

    group = np.arange(n) * nstudies // n
    if imbalance and nstudies > 1:
        rest = max(n - max(round(n / 3), 1), nstudies - 1)
        group = np.concatenate(
            [np.zeros(n - rest, int), 1 + np.arange(rest) * (nstudies - 1) // rest]
        )
    X = rng.standard_normal((n, ptot))
    if shared and ptot > 1:
        common = X.mean(axis=1, keepdims=True)
        X = np.sqrt(1 - shared) * (X - common) + np.sqrt(1 + (ptot - 1) * shared) * common
    design = np.column_stack([np.ones(n), X])
    deviations = sd_raneff * rng.standard_normal((nstudies, pnonzero + 1))
    eta = design[:, : len(effects)] @ effects
    eta += (design[:, : pnonzero + 1] * deviations[group]).sum(axis=1)
    y = likelihood.sample(eta, np.ones(n), rng) + isinstance(likelihood, Ordinal)
    frame = pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(ptot)])
    frame.insert(0, "group", group + 1)
    frame.insert(0, "y", y.astype(np.int64) if likelihood.is_discrete else y)
    return frame


def _with_parameters(
    likelihood: Likelihood, dispersion: float, thresholds: Sequence[float], inflation: float
) -> Likelihood:
    cuts = [
        check.number("Each of thresholds", each, -np.inf) for each in np.ravel(thresholds).tolist()
    ]
    if not cuts or (np.diff(cuts) <= 0).any():
        raise InputError(f"thresholds must be increasing, not {thresholds!r}.")
    logit = special.logit([check.number("inflation", inflation, 0, 1, closed="low")])
    if isinstance(likelihood, Ordinal):
        return likelihood.with_cuts(np.array(cuts))
    return likelihood.for_rows(np.ones((1, 1))).given(dispersion, logit)
