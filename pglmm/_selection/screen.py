"""Pre-screening of the random slopes."""

import numpy as np

from pglmm._laplace.objective import LaplacePoint, require_finite_likelihood
from pglmm._model.multipliers import Penalties
from pglmm._types import Array

_SCREENING_VARIANCE = 0.01
_SCREENING_EVIDENCE = 8.0


def screened(penalties: Penalties, theta: Array) -> Array:
    """Theta without the slopes whose variance is below 0.01, unless the data are sure of them."""
    problem = penalties.problem
    point, kept = LaplacePoint(problem, theta), []
    require_finite_likelihood(point.value)
    each = zip(problem.terms, problem.slices, penalties.rows, penalties.leaders, strict=True)
    for term, where, rows, leader in each:
        variance = term.covariance.variances(theta[where])
        signal = term.groups.squares(term.Z, point.mode.weights) * variance
        evidence = (signal - np.log1p(signal)).sum(axis=0)  # the expected likelihood ratio
        passes = (rows == 0) | (variance >= _SCREENING_VARIANCE) | (evidence >= _SCREENING_EVIDENCE)
        kept.append(np.bincount(leader, passes)[leader] > 0)
    return problem.only(theta, kept)
