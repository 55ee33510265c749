"""A fair penalty for covariates that vary mostly between groups.

The random effects absorb most of such a column, so its score is on a smaller scale than the
others'. Under one lambda for all, noise within groups enters long before a strong effect between
them. Scaling its penalty by the score's standard deviation makes columns enter by their z values.
"""

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.groups import sum_by
from pglmm._model.multipliers import Penalties
from pglmm._solvers.factorise import factorise
from pglmm._threads import ordered_map
from pglmm._types import Array

_CHUNK_ENTRIES = 4_000_000
_REFERENCE_QUANTILE = 0.9


def retained_information(null: LaplacePoint) -> Array:
    """For each column x, about its mean: x'V^-1 x / x'W x, the share left by the random effects.

    W is held at its mean, so that the share tells how a column lies across the groups.
    """
    problem, loadings = null.problem, null.mode.loadings
    if loadings.size == 0:
        return np.ones(problem.p)
    weights = problem.weights * null.mode.weights.sum() / problem.weights.sum()
    precision = factorise(loadings, weights)
    of_ones = loadings.transposed_dot(weights)
    solved_ones = precision.solve(of_ones)
    rows = max(loadings.size, len(weights) * isinstance(problem.X, np.ndarray))
    width = max(_CHUNK_ENTRIES // rows, 1)

    def of_chunk(low: int) -> Array:
        X = problem.X[:, low : low + width]
        mean, projected = X.T @ weights / weights.sum(), loadings.transposed_dot(X, weights)
        total = (X * X).T @ weights - mean**2 * weights.sum()
        absorbed = np.einsum("kj,kj->j", projected, precision.solve(projected))
        absorbed += mean * (mean * (of_ones @ solved_ones) - 2 * solved_ones @ projected)
        return np.asarray(1 - absorbed / np.maximum(total, 1e-9 * weights.sum()))

    shares = np.concatenate(
        list(ordered_map(of_chunk, range(0, problem.p, width), loadings.has_kinship))
    )
    return np.clip(shares, 1e-12, 1)


def reliefs(penalties: Penalties, null: LaplacePoint) -> Array:
    """What each group's penalty is multiplied by.

    It is the root of the information, relative to the well-informed columns, where that is below
    a quarter. From a half up it is exactly one, so most designs get the plain penalty.
    """
    together, penalised = penalties.together, penalties.fixed > 0
    shares = sum_by(together, retained_information(null)) / np.bincount(together)
    relative = shares / np.quantile(shares[penalised], _REFERENCE_QUANTILE, method="higher")
    factors = np.where(relative < 0.25, np.sqrt(relative), np.minimum(2 * relative, 1.0))
    return np.where(penalised, factors, 1.0)
