"""Simulated data, as in the simulations of Heiling and others."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._errors import InputError
from pglmm._families import Family, likelihood_of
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
        The Gaussian residual variance, or the negative binomial size.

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
    likelihood, rng = likelihood_of(family), check.generator(seed)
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
    y = likelihood.sample(eta, np.ones(n), dispersion, rng)
    frame = pd.DataFrame(X, columns=[f"x{j + 1}" for j in range(ptot)])
    frame.insert(0, "group", group + 1)
    frame.insert(0, "y", y if likelihood.is_normal else y.astype(np.int64))
    return frame
