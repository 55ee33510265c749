"""Variances at zero.

The likelihood is even in each column of Gamma, so its gradient vanishes at zero whether or not
zero is best. These functions make a vanishing variance exactly zero, and test whether it belongs.
"""

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.problem import Problem
from pglmm._types import Array, Mask

FAINT_SIGNAL = 1e-3  # a row of Gamma with less changes no digit of the log-likelihood that counts


def row_information(problem: Problem, weights: Array) -> list[Array]:
    """For each row of each Gamma, sum_i w_i z_i^2: a variance times this is its total signal."""
    return [np.einsum("n,nq,nq->q", weights, term.Z, term.Z) + 1e-12 for term in problem.terms]


def snapped(problem: Problem, theta: Array, weights: Array, least_signal: float) -> Array:
    """Theta in canonical form, with the rows of Gamma that carry no signal set to zero."""
    gammas = problem.gammas(theta)
    informations = row_information(problem, weights)
    for term, gamma, information in zip(problem.terms, gammas, informations, strict=True):
        faint = (gamma**2).sum(axis=1) * information < least_signal
        for block, (rows, _) in zip(term.covariance.blocks, term.covariance.spans, strict=True):
            if block.kind == "identity":
                faint[rows] = faint[rows].all()
        gamma[faint] = 0
    return problem.with_gammas(theta, gammas)


def revived(point: LaplacePoint, candidates: Mask) -> Array | None:
    """A start with those diagonal entries lifted off zero that the likelihood wants larger.

    `candidates` marks the parameters to consider. Returns None if every zero is a minimum.
    """
    problem, theta = point.problem, point.theta
    unit = np.zeros(problem.size)  # the size at which an entry has a total signal of one
    groups = np.ones(problem.size)
    informations = row_information(problem, point.mode.weights)
    for term, where, information in zip(problem.terms, problem.slices, informations, strict=True):
        covariance = term.covariance
        diagonal = (covariance.rows == covariance.columns)[covariance.first_entry]
        unit[where] = diagonal / np.sqrt(information[covariance.row_of])
        groups[where] = term.groups.count
    stuck = candidates & (np.abs(theta) < 0.03 * unit)
    if not stuck.any():
        return None
    probe = point.at(np.where(stuck, 0.03 * unit, theta))
    if not np.isfinite(probe.value):
        return None
    rising = stuck & (probe.gradient * unit < -1e-4)
    return np.where(rising, unit * groups**0.25 / 2, theta) if rising.any() else None
