"""Starting values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pglmm._laplace.engine import LAX, LaplaceEngine
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.covariance import Block, Covariance
from pglmm._model.engine import Model
from pglmm._model.matrices import dense, product, scaled_rows, times
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.compress import compressed
from pglmm._solvers.newton import minimise
from pglmm._solvers.quadratic import solve_positive
from pglmm._types import Array, Indices, Mask

_LEAST_STARTING_VARIANCE = 0.5
_TOTAL_STARTING_VARIANCE = 6.0


def _least_squares_start(glm: Problem, columns: Indices) -> Array:
    """Theta with these columns fitted to the linked response, less the offset."""
    theta = np.append(np.zeros(glm.p), glm.likelihood.start)
    if len(columns):
        X = glm.X[:, columns]
        X = dense(X) if len(columns) == 1 else X
        target = glm.likelihood.starting_eta(glm.y)
        weights = glm.weights * glm.likelihood_at(theta).working_weights(glm.y, target)
        weighted = scaled_rows(X, weights)
        theta[columns] = solve_positive(
            product(X, weighted), times(weighted.T, target - glm.offset)
        )
        if glm.likelihood.is_normal and len(columns) == glm.p:
            squares = float(glm.weights @ (glm.y - glm.fixed_part(theta)) ** 2)
            theta[-1] = np.log(max(squares / glm.sample_size, 1e-12))
    return theta


def fit_glm(problem: Problem, penalty: Penalty, free: Mask, start: Array | None = None) -> Model:
    """Fit the model without its random effects. All vectors have the mixed model's length."""
    glm = problem.without_random_effects()
    index = np.arange(glm.size)
    index[problem.p :] += problem.size - glm.size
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
    simple = compressed(replace(problem, X=ones, terms=(intercepts,)))
    penalty, free = Penalty.none(simple.size), np.ones(simple.size, dtype=bool)
    theta = fit_glm(simple, penalty, free).theta
    theta[1] = 0.7
    variance = LaplaceEngine(simple, LAX).approach(penalty, theta, free).theta[1] ** 2
    # Groups with no events can drive that variance far beyond any useful start.
    return float(np.clip(2 * variance, _LEAST_STARTING_VARIANCE, 25.0))


class VarianceMoments:
    """Each row's variance by the method of moments, from its groups' scores in a GLM."""

    def __init__(self, term: RandomTerm, glm: LaplacePoint) -> None:
        scores = term.groups.cross(glm.mode.score[:, None], term.Z)[:, 0]
        information = term.groups.squares(term.Z, glm.mode.weights)
        if (kinship := term.groups.kinship) is not None:
            scores, information = term.groups.unmixed(scores), kinship.squares.T @ information
        squares = (information**2).sum(axis=0) + 1e-300
        self.estimates = (scores**2 - information).sum(axis=0) / squares
        self.errors = np.sqrt(2 / squares)  # where the variance is zero

    @property
    def plain(self) -> Array:
        """A start for a fit without a penalty: clear of zero, where the gradient vanishes."""
        most = _TOTAL_STARTING_VARIANCE / len(self.errors) ** 0.5
        return np.minimum(np.maximum(self.estimates, 2 * self.errors), most)

    def tempered(self, variance: float, alive: Mask) -> Array:
        """A start under a penalty: `variance`, or less where many rows are `alive`.

        Hundreds of large variances explain any response, and the fit never leaves that basin. So a
        row starts at twice its estimate, or at its share of a total, whichever is larger.
        """
        share = _TOTAL_STARTING_VARIANCE / max(alive.sum(), 1)
        return np.minimum(np.maximum(2 * self.estimates, share), variance)

    def likeliest(self, count: int, multipliers: Array, leaders: Indices) -> Mask:
        """The unpenalised rows, and the terms of the `count` others that vary most surely."""
        kept, ranked = multipliers == 0, np.argsort(-self.estimates / self.errors, kind="stable")
        kept[ranked[~kept[ranked]][:count]] = True
        return np.isin(leaders, leaders[kept])


def glm_point(problem: Problem, theta: Array) -> LaplacePoint:
    """The model without its random effects, at the mixed model's theta."""
    glm = problem.without_random_effects()
    return LaplacePoint(glm, np.append(theta[: glm.p], theta[problem.size - glm.size + glm.p :]))


def with_variances(
    problem: Problem, theta: Array, variances: Sequence[Array | float], free: Mask
) -> Array:
    """Theta with each Gamma diagonal in its free rows. A term has one variance, or one a row."""
    theta = theta.copy()
    for term, where, variance in zip(problem.terms, problem.slices, variances, strict=True):
        covariance = term.covariance
        sd = np.sqrt(np.broadcast_to(variance, covariance.shape[0]))
        theta[where] = sd[covariance.row_of] * covariance.on_diagonal * free[where]
    return theta
