"""When a model on a lasso path has used up the data."""

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._laplace.separation import near_separation

_ALWAYS_ALLOWED = 10  # fixed effects
# The share of the rows that effects may take. One that is not shrunk fits more of the noise.
_SHRUNK_SHARE, _UNSHRUNK_SHARE = 0.5, 0.25
_AMPLE_SHARE = 0.8  # with fewer columns than this share of the rows, even all of them leave room
_EFFECTS_PER_UNCERTAINTY = 1.5
_LEAST_UNCERTAINTY = 0.01  # of that at the mean response
_LEAST_DISPERSION = 1e-9  # of the response's variance


def saturation(point: LaplacePoint, is_shrunk: bool, slack: float = 1.0) -> str | None:
    """In words, why this model is saturated; None if it is not.

    Every criterion falls without bound as a model comes to reproduce the response, so a path must
    end well before. `slack` allows that many times more effects, for an unfinished fit.
    """
    problem = point.problem
    likelihood = problem.likelihood
    if likelihood.is_normal and problem.dispersion(point.theta) < _LEAST_DISPERSION:
        return "the residual variance falls to zero"
    if near_separation(point, slack * _EFFECTS_PER_UNCERTAINTY) or _separates(point):
        return "it comes close to separating the two outcomes"
    effects = np.count_nonzero(point.theta[: problem.p])
    if effects <= slack * min(_ALWAYS_ALLOWED, len(problem.y) / 4):
        return None
    room, share = _room(point), _SHRUNK_SHARE if is_shrunk else _UNSHRUNK_SHARE
    if problem.p < _AMPLE_SHARE * room or effects <= slack * share * room:
        return None
    if likelihood.is_normal:
        return f"its effects take {share:.0%} of the residual degrees of freedom"
    return f"its effects number {share:.0%} of the informative rows"


def _separates(point: LaplacePoint) -> bool:
    problem = point.problem
    if problem.likelihood.family != "binomial":
        return False
    mean, overall = problem.likelihood.mean(point.mode.eta), problem.mean_response
    left = problem.weights @ (mean * (1 - mean)) / problem.weights.sum()
    return bool(left < _LEAST_UNCERTAINTY * overall * (1 - overall))


def _room(point: LaplacePoint) -> float:
    """How many fixed effects would reproduce the response."""
    problem, mode = point.problem, point.mode
    rows = min(problem.information_count, float(np.count_nonzero(problem.weights)))
    if not problem.likelihood.is_normal:
        return float(rows)
    # The random effects take the trace of their hat matrix, which is at most their number.
    if problem.p < _AMPLE_SHARE * (rows - mode.loadings.size):
        return float(rows - mode.loadings.size)
    pairs = zip(mode.loadings.parts, mode.precision.spread(), strict=True)
    taken = sum(np.einsum("n,nr,nr->", mode.weights, part.values, each) for part, each in pairs)
    return float(rows - taken)
