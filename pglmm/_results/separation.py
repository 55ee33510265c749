"""Finding fixed effects whose estimate is, in effect, infinite."""

import numpy as np
from scipy import sparse

from pglmm._data.design import Design
from pglmm._errors import listing
from pglmm._solvers.modes import Mode
from pglmm._types import Array

_LOST_INFORMATION = 1e-4


def separation_warning(design: Design, theta: Array, mode: Mode) -> str | None:
    """Name the columns along which the fitted rows have lost all their curvature."""
    problem, fixed = design.problem, design.fixed
    used = np.flatnonzero(theta[: len(fixed.names)])
    if problem.likelihood.is_normal or not 0 < len(used) <= 2000:
        return None
    X = problem.X[:, used]

    def variances(weights: Array) -> Array:
        gram = X.T @ (sparse.diags_array(weights) @ X)
        gram = gram.toarray() if sparse.issparse(gram) else gram
        return np.diag(np.linalg.inv(gram + 1e-10 * np.eye(len(used))))

    # Against the curvature that each row would have at the mean response, or at a count of one.
    overall = problem.mean_response
    typical = (
        overall * (1 - overall) if problem.likelihood.family == "binomial" else min(overall, 1)
    )
    lost = variances(problem.weights * typical) < _LOST_INFORMATION * variances(mode.weights)
    names = [fixed.names[j] for j in used[lost & ~fixed.is_intercept[used]]]
    if not names:
        return None
    return (
        f"Separation: the response is predicted perfectly along {listing(names)}, so the size of "
        "those estimates means nothing. Merge rare levels, drop the column, or use the lasso."
    )
