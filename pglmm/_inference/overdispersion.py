"""Whether counts vary more, given the random effects, than their family allows."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.likelihoods import Inflated

_LEAST_DEGREES = 3.0  # of freedom; with fewer, nothing can be said


@dataclass(frozen=True)
class Overdispersion:
    ratio: float  # Pearson's statistic over the residual degrees of freedom
    p_value: float


def overdispersion(point: LaplacePoint) -> Overdispersion | None:
    """For Poisson counts, or the binomial rows of several trials. None if there are too few."""
    problem, likelihood = point.problem, point.problem.likelihood_at(point.theta)
    if isinstance(likelihood, Inflated):  # each row counts by the chance that it is no extra zero
        weights = problem.weights * likelihood.chance_of_count(problem.y, point.mode.eta)
        problem, likelihood = replace(problem, weights=weights), likelihood.counts
    is_binomial = likelihood.family == "binomial"
    rows = (problem.weights > 0) & (problem.trials > is_binomial)
    trials, mean = problem.trials[rows], likelihood.mean(point.mode.eta)[rows]
    prior = problem.weights[rows] / trials
    # The share of a row's variance that the random effects leave, and then the fixed ones.
    left = 1 - (point.mode.weights * point.leverages)[rows] / np.maximum(prior, 1)
    degrees = left @ np.maximum(prior, 1) - np.count_nonzero(point.theta[: problem.p])
    if degrees < _LEAST_DEGREES:
        return None
    left *= degrees / (left @ np.maximum(prior, 1))
    residual, variance = (
        trials * (problem.y[rows] - mean),
        trials * likelihood.variance(point.mode.eta)[rows],
    )
    pearson = prior @ (residual**2 / np.maximum(variance, np.finfo(float).tiny))

    # Pearson's statistic is far from chi-squared for small means, where one event can make it. The
    # test takes out the part that is linear in the residual (Farrington), and weighs them less.
    skew = 1 - 2 * mean * is_binomial
    weight = prior / (variance + 1)
    excess = weight @ (residual**2 - skew * residual - left * variance)
    second = weight**2 @ (2 * left * variance**2 * (1 - is_binomial / trials))
    third = weight**3 @ (left * (8 * variance**3 + 4 * variance**2))
    if not third > 0:
        return None
    scale = third / (2 * second)  # of the gamma distribution with these cumulants
    shape = second / scale**2
    p_value = special.gammaincc(shape, np.maximum(shape + excess / scale, 0))
    return Overdispersion(float(pearson / (prior @ left)), float(p_value))
