"""Starting values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from scipy import sparse

from pglmm._laplace.engine import LAX, LaplaceEngine
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.covariance import Block, Covariance
from pglmm._model.engine import Model
from pglmm._model.matrices import dense, times
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.newton import minimise
from pglmm._solvers.quadratic import solve_positive
from pglmm._types import Array, Indices, Mask, Operand

_LEAST_STARTING_VARIANCE = 0.5
_TOTAL_STARTING_VARIANCE = 6.0


def _least_squares_start(glm: Problem, columns: Indices) -> Array:
    """Theta with these columns fitted to the linked response, less the offset."""
    theta = np.zeros(glm.size)
    if len(columns):
        X = glm.X[:, columns]
        X = dense(X) if len(columns) == 1 else X
        target = glm.likelihood.starting_eta(glm.y)
        weights = glm.weights * glm.likelihood.curvature(glm.y, target, 1.0)[0]
        weighted = cast(Operand, sparse.diags_array(weights) @ X)
        gram = X.T @ weighted
        gram = gram if isinstance(gram, np.ndarray) else gram.toarray()
        theta[columns] = solve_positive(gram, times(weighted.T, target - glm.offset))
    return theta


def fit_glm(problem: Problem, penalty: Penalty, free: Mask, start: Array | None = None) -> Model:
    """Fit the model without its random effects. All vectors have the mixed model's length."""
    glm = problem.without_random_effects()
    index = np.arange(glm.size)
    index[problem.p :] = problem.size - 1
    penalty, free = penalty.on(index), free[index]
    if start is None:
        theta = _least_squares_start(glm, np.flatnonzero((free & ~penalty.penalised)[: glm.p]))
    else:
        theta = start[index]
    solution = minimise(LaplacePoint(glm, theta), penalty, free, LAX)
    full = np.zeros(problem.size)
    full[index] = solution.point.theta
    return Model(full, -solution.point.value, solution.converged, solution.iterations)


def recommended_variance(problem: Problem, term: RandomTerm) -> float:
    """Twice the variance of the model with intercepts only, and at least 0.5."""
    ones = np.ones((len(problem.y), 1))
    intercepts = RandomTerm(ones, term.groups, Covariance([Block("independent", 1)]))
    simple = replace(problem, X=ones, terms=(intercepts,))
    penalty, free = Penalty.none(simple.size), np.ones(simple.size, dtype=bool)
    theta = fit_glm(simple, penalty, free).theta
    theta[1] = 0.7
    variance = LaplaceEngine(simple, LAX).approach(penalty, theta, free).theta[1] ** 2
    # Groups with no events can drive that variance far beyond any useful start.
    return float(np.clip(2 * variance, _LEAST_STARTING_VARIANCE, 25.0))


def tempered_variances(term: RandomTerm, variance: float, glm: LaplacePoint) -> Array:
    """A starting variance for each row: `variance`, or less where there are many rows.

    Hundreds of large variances explain any response, and the fit never leaves that basin. So a
    row starts at twice its moment estimate, or at its share of a total, whichever is larger.
    """
    scores = term.groups.sum(term.Z * glm.mode.score[:, None])
    information = term.groups.sum(term.Z**2 * glm.mode.weights[:, None])
    moment = (scores**2 - information).sum(axis=0) / ((information**2).sum(axis=0) + 1e-300)
    return np.minimum(np.maximum(2 * moment, _TOTAL_STARTING_VARIANCE / len(moment)), variance)


def glm_point(problem: Problem, theta: Array) -> LaplacePoint:
    """The model without its random effects, at the mixed model's theta."""
    glm = problem.without_random_effects()
    return LaplacePoint(glm, np.append(theta[: glm.p], theta[problem.size - glm.size + glm.p :]))


def with_variances(
    problem: Problem, theta: Array, variances: Sequence[Array | float], free: Mask
) -> Array:
    """Theta with each Gamma diagonal in its free rows. A term has one variance, or one a row."""
    gammas = [
        np.sqrt(np.reshape(variance, (-1, 1))) * np.eye(*term.covariance.shape)
        for term, variance in zip(problem.terms, variances, strict=True)
    ]
    theta = problem.with_gammas(theta, gammas)
    for where in problem.slices:
        theta[where] *= free[where]
    return theta
