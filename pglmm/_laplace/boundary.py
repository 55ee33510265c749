"""Variances at zero.

The likelihood is even in each column of Gamma, so its gradient vanishes at zero whether or not
zero is best. These functions make a vanishing variance exactly zero, and test whether it belongs.
"""

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.problem import Problem, RandomTerm
from pglmm._types import Array, Mask

FAINT_SIGNAL = 1e-3  # a row of Gamma with less changes no digit of the log-likelihood that counts


def row_information(term: RandomTerm, weights: Array, rows: Mask) -> Array:
    """For these rows of Gamma, sum_i w_i z_i^2: a variance times this is its total signal."""
    Z = term.Z if rows.all() else term.Z[:, rows]
    return np.einsum("n,nq,nq->q", weights, Z, Z) + 1e-12


def snapped(problem: Problem, theta: Array, weights: Array, least_signal: float) -> Array:
    """Theta in canonical form, with the rows of Gamma that carry no signal set to zero."""
    kept = []
    for term, where in zip(problem.terms, problem.slices, strict=True):
        covariance = term.covariance
        signal = covariance.variances(theta[where])
        signal[signal > 0] *= row_information(term, weights, signal > 0)
        # Rows that share one parameter stay or go together.
        is_heard = np.bincount(covariance.parameter, signal[covariance.rows] >= least_signal) > 0
        kept.append(covariance.alive(is_heard))
    return problem.only(theta, kept)


def revived(point: LaplacePoint, candidates: Mask) -> Array | None:
    """A start with those diagonal entries lifted off zero that the likelihood wants larger.

    `candidates` marks the parameters to consider. Returns None if every zero is a minimum.
    """
    problem, theta = point.problem, point.theta
    unit = np.zeros(problem.size)  # the size at which an entry has a total signal of one
    groups = np.ones(problem.size)
    for term, where in zip(problem.terms, problem.slices, strict=True):
        covariance, own = term.covariance, candidates[where] & term.covariance.on_diagonal
        rows, information = covariance.alive(own), np.ones(covariance.shape[0])
        information[rows] = row_information(term, point.mode.weights, rows)
        unit[where] = own / np.sqrt(information[covariance.row_of])
        groups[where] = term.groups.count
    stuck = candidates & (np.abs(theta) < 0.03 * unit)
    if not stuck.any():
        return None
    probe = point.at(np.where(stuck, 0.03 * unit, theta))
    if not np.isfinite(probe.value):
        return None
    rising = stuck & (probe.gradient * unit < -1e-4)
    return np.where(rising, unit * groups**0.25 / 2, theta) if rising.any() else None
