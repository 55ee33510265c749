"""The covariance of the fixed effects of an unpenalised fit, from the observed information."""

from collections.abc import Callable

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._mcecm.e_step import Sample
from pglmm._mcecm.engine import Draws
from pglmm._mcecm.m_step import Expectation, QPoint
from pglmm._mcecm.samplers.base import Chains
from pglmm._mcecm.whitening import Whitened
from pglmm._model.problem import Problem
from pglmm._types import Array, Indices, Mask

_STEP = 2e-3  # of a standard error


def fixed_covariance(
    problem: Problem, theta: Array, estimated: Mask, draws: Draws | None
) -> tuple[Indices, Array]:
    """The fixed effects that were estimated, and their covariance on the standardised scale.

    The information is the derivative of the score, taken by differences. Variances at zero are
    held there. For a Gaussian response it is X'V^-1 X, as in lme4.
    """
    point = LaplacePoint(problem, theta)
    fixed = np.flatnonzero(estimated[: problem.p])
    if len(fixed) == 0:
        return fixed, np.zeros((0, 0))
    if problem.likelihood.is_normal:
        information = point.curvature(fixed)
    else:
        index = np.append(fixed, problem.p + np.flatnonzero(theta[problem.p :]))
        score = _score_function(point, draws)
        steps = np.minimum(_STEP / np.sqrt(np.diag(point.curvature(index)) + 1e-300), 1e-2)
        here, columns = score(theta)[index], []
        for j, step in zip(index, steps, strict=True):
            moved = theta.copy()
            moved[j] += step
            columns.append((score(moved)[index] - here) / step)
        information = _profiled((np.array(columns) + np.array(columns).T) / 2, len(fixed))
    scale = np.sqrt(np.abs(np.diag(information)) + 1e-300)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    inverse = (vectors / np.maximum(values, 1e-14)) @ vectors.T
    return fixed, inverse / np.outer(scale, scale)


def _score_function(point: LaplacePoint, draws: Draws | None) -> Callable[[Array], Array]:
    """Minus the score. Under MCECM it is the mean complete-data score over reweighted draws.

    The derivative of that is Louis's identity: the mean complete-data information, less the
    variance of the complete-data score, which comes from the change of the weights.
    """
    problem = point.problem
    if draws is None or draws.effects.size == 0:
        return lambda theta: point.at(theta).gradient
    target = Whitened.at_mode(problem, point.theta, point.mode)
    u = target.whiten(draws.effects)
    sample = Sample(Chains(u), draws.columns, target.energies(u))

    def score(theta: Array) -> Array:
        mode = point.at(theta).mode
        weights = sample.weights_at(Whitened.at_mode(problem, theta, mode))
        return QPoint(problem, theta, Expectation(mode, u, weights)).gradient

    return score


def _profiled(information: Array, n_fixed: int) -> Array:
    """The Schur complement for the fixed effects, leaving out flat directions of the others."""
    own, cross = information[:n_fixed, :n_fixed], information[:n_fixed, n_fixed:]
    values, vectors = np.linalg.eigh(information[n_fixed:, n_fixed:])
    informative = values > 0.05
    projected = cross @ vectors[:, informative]
    return own - (projected / values[informative]) @ projected.T
