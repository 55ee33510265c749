"""A positive semi-definite stand-in for the Hessian of the marginal negative log-likelihood.

It is that of the Gaussian working model, with V = W^-1 + A A': X'V^-1 X for beta, and the average
information T'V^-1 T / 2 for the variance parameters, where column j of T is dV/dtheta_j V^-1 r.
Both need only solves with H.
"""

from typing import cast

import numpy as np

from pglmm._model.matrices import columns_of, dense, product, scaled_rows
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.loadings import Part
from pglmm._solvers.modes import Mode
from pglmm._solvers.precision import RowPrecision
from pglmm._types import Array, Indices, Operand

_ROTATION_STIFFNESS = 1.0
_LONGEST_SHIFT = 4.0  # of eta by a unit of a coefficient; a row with no curvature would ask any
_CHUNK_ENTRIES = 4_000_000  # bounds the memory that sparse columns take when made dense


def marginal_gram(mode: Mode, columns: Operand) -> Array:
    """columns' V^-1 columns."""
    if isinstance(mode.precision, RowPrecision):
        return product(columns, mode.precision.marginal_solve(dense(columns)))
    return gram_and_mimic(mode, columns)[0]


def gram_and_mimic(mode: Mode, columns: Operand) -> tuple[Array, Array]:
    """`marginal_gram`, and the random effects that best mimic each column."""
    weighted = scaled_rows(columns, mode.weights)
    gram, mimic = product(columns, weighted), np.zeros((mode.loadings.size, columns.shape[1]))
    if mimic.size:
        projected = mode.loadings.transposed_dot(weighted)
        mimic = mode.precision.solve(projected)
        gram -= projected.T @ mimic
    return gram, mimic


def marginal_root(mode: Mode, columns: Operand) -> Array:
    """A square R with R'R = `marginal_gram`, which keeps the digits of its small eigenvalues.

    With S the random effects that best mimic the columns, the Gram matrix is the sum of squares
    S'S + (columns - A S)'W (columns - A S), so nothing is subtracted after it is squared.
    """
    n, p = columns.shape
    mimic = np.zeros((0, p))
    if mode.loadings.size:
        mimic = mode.precision.solve(mode.loadings.transposed_dot(columns, mode.weights))
    root, length = np.vstack([np.zeros((p, p)), mimic]), max(_CHUNK_ENTRIES // p, p)
    mimic = mode.loadings.mixed(mimic)
    for start in range(0, n, length):
        rows = slice(start, start + length)
        left = np.asarray(columns[rows] - mode.loadings.sparse[rows] @ mimic)
        stacked = np.vstack([root, left * np.sqrt(mode.weights[rows, None])])
        root = cast(Array, np.linalg.qr(stacked, mode="r"))
    return root


def working_curvature(
    problem: Problem, theta: Array, mode: Mode, gradient: Array, row_slopes: Array, index: Indices
) -> Array:
    """The curvature in theta[index], given `Problem.row_slopes`."""
    first = problem.extras.start
    is_linear = (index < problem.p) | (
        (first <= index) & (index < first + problem.likelihood.n_coefficients)
    )
    own = index[is_linear & (index >= first)]
    columns = columns_of(problem.X, index[index < problem.p])
    if len(own):
        shifts, rest = _of_coefficients(problem, theta, mode, row_slopes[:2, :, own - first])
        columns = np.hstack([dense(columns), shifts])
    linear = marginal_gram(mode, columns)
    if len(own):  # the gradient keeps each step below one
        linear[-len(own) :, -len(own) :] += rest + np.diag(np.abs(gradient[own]))
    if is_linear.all():
        return linear
    gram, (left, right) = (
        np.zeros((len(index), len(index))),
        (is_linear.nonzero()[0], (~is_linear).nonzero()[0]),
    )
    gram[left[:, None], left] = linear
    gram[right[:, None], right] = _of_variances(
        problem, theta, mode, gradient, row_slopes, index[right]
    )
    return gram


def _of_variances(
    problem: Problem, theta: Array, mode: Mode, gradient: Array, row_slopes: Array, index: Indices
) -> Array:
    """The curvature in covariance parameters and the dispersion."""
    variates, variance = np.zeros((len(problem.y), len(index))), np.zeros((len(index), len(index)))
    for part in mode.loadings.parts:
        term, where = problem.terms[part.term], problem.slices[part.term]
        low, high = index.searchsorted([where.start, where.stop])
        if high > low:
            own = index[low:high] - where.start
            variates[:, low:high], variance[low:high, low:high] = _of_term(
                term, part, mode, own, theta[where], gradient[where]
            )
    if problem.likelihood.has_dispersion and index[-1] == problem.size - 1:
        variates[:, -1] = _of_dispersion(problem, mode, row_slopes)
        variance[-1, -1] = abs(gradient[-1])  # keeps a step in the log below one
    variance += marginal_gram(mode, variates) / 2
    # A parameter in a column of zeros has no gradient, and needs only to stay put.
    idle = (variance.diagonal() == 0).nonzero()[0]
    variance[idle, idle] = 1.0
    return variance


def _of_term(
    term: RandomTerm, part: Part, mode: Mode, own: Indices, parameters: Array, gradient: Array
) -> tuple[Array, Array]:
    """A term's columns of T, and the curvature that comes from Sigma being quadratic in Gamma."""
    covariance = term.covariance
    is_own = np.zeros(covariance.size, dtype=bool)
    is_own[own] = True
    entries = is_own[covariance.parameter].nonzero()[0]
    rows, columns = covariance.rows[entries], covariance.columns[entries]
    place = np.minimum(part.columns.searchsorted(columns), part.width - 1)
    live, codes = part.columns[place] == columns, part.groups.codes
    variates = (part.of(mode.u)[:, place] * live).take(codes, axis=0)
    variates *= columns_of(term.Z, rows)
    ratio = np.divide(
        gradient[own], parameters[own], out=np.zeros(len(own)), where=parameters[own] != 0
    )
    if covariance.is_diagonal:
        variates *= 2
        second = np.diag(np.maximum(ratio, 0))
    else:
        used, groups = np.bincount(rows).nonzero()[0], part.groups
        Z, row_place = columns_of(term.Z, used), used.searchsorted(rows)
        totals = groups.mixed(groups.unmixed(groups.cross(mode.score[:, None], Z)[:, 0]))
        variates += part.values.take(place, axis=1) * (totals[:, row_place] * live).take(
            codes, axis=0
        )
        if groups.kinship is None:
            rise = _positive_sigma_gradient(Z, totals, part, mode)
            second = rise[row_place[:, None], row_place] * (columns[:, None] == columns)
        else:  # that has no cheap form, so each column of Gamma has the rise along its diagonal
            along = np.maximum(ratio, 0)[own.searchsorted(covariance.parameter[entries])]
            along = np.bincount(
                columns, along * covariance.on_diagonal[covariance.parameter[entries]]
            )
            second = np.diag(along[columns])
        # Rotating the factors changes nothing, so Monte Carlo noise alone would steer along it.
        for turn in covariance.rotations(parameters):
            second += _ROTATION_STIFFNESS * len(Z) * np.outer(turn[entries], turn[entries])
    if len(entries) > len(own):  # tied entries
        tie = (covariance.parameter[entries, None] == own).astype(float)
        variates = variates @ tie
        if not covariance.is_diagonal:
            second = tie.T @ second @ tie
    return variates, second


def _positive_sigma_gradient(Z: Array, totals: Array, part: Part, mode: Mode) -> Array:
    """The positive part of twice the gradient in Sigma, as if this were the only term."""
    weighted, root = Z * mode.weights[:, None], mode.precision.of_part(part).blocks.root
    explained = root.transpose(0, 2, 1) @ part.groups.cross(part.values, weighted)
    explained = explained.reshape(-1, Z.shape[1])
    values, vectors = np.linalg.eigh(Z.T @ weighted - explained.T @ explained - totals.T @ totals)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def _of_dispersion(problem: Problem, mode: Mode, row_slopes: Array) -> Array:
    """The change of the working residual with the log of the dispersion.

    A row's information in it is at most about one more than its slope, as for a Gaussian row. One
    with almost no curvature, such as a tiny gamma response, would claim any, and halt the descent.
    """
    if problem.likelihood.is_normal:
        return problem.y - mode.eta
    variances = _row_variances(problem, mode)
    most = np.sqrt(2 * (1 + np.abs(row_slopes[0, :, -1])) * variances)
    return np.clip(-row_slopes[1, :, -1] * variances, -most, most)


def _row_variances(problem: Problem, mode: Mode) -> Array:
    """Of the working response, for a row of weight one. Zero where it has no curvature."""
    return np.divide(problem.weights, mode.weights, out=0 * mode.eta, where=mode.weights > 1e-300)


def _of_coefficients(
    problem: Problem, theta: Array, mode: Mode, row_slopes: Array
) -> tuple[Array, Array]:
    """A family's coefficients act in part as shifts of each row's eta, and so as columns of X.

    Returns those columns, and the information in what they leave of the rows' scores.
    """
    shifts = -row_slopes[1] * _row_variances(problem, mode)[:, None]
    shifts = shifts.clip(-_LONGEST_SHIFT, _LONGEST_SHIFT)
    score = problem.likelihood_at(theta).loss_and_score(problem.y, mode.eta)[1]
    rest = row_slopes[0] - shifts * score[:, None]
    return shifts, rest.T @ (rest * problem.weights[:, None])
