"""Finding estimates that are, in effect, infinite or arbitrary."""

import numpy as np
from scipy import sparse

from pglmm._data.design import Design
from pglmm._data.encode import side_by_side
from pglmm._data.identification import confounded_rows
from pglmm._errors import InputError, listing
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.likelihoods import Ordinal
from pglmm._model.matrices import product, scaled_rows
from pglmm._model.problem import LOG_DISPERSION_RANGE, Problem
from pglmm._results.scale import UserScale
from pglmm._types import Array, Mask

SEPARATION = "Separation"  # how its warning begins
_LOST_INFORMATION = 1e-4
_MOST_COLUMNS = 2000
_BYSTANDER = 0.02  # of the largest standardised coefficient
_NO_RESIDUAL = -30.0  # the log of a residual variance, as a share of the response's


def data_warnings(design: Design, point: LaplacePoint, estimated: Mask) -> list[str]:
    """What the data leave undetermined in this model."""
    refuse_exact_fit(design, point.theta)
    return _separation(design, point) + _confounding(design, point.theta, estimated)


def refuse_exact_fit(design: Design, theta: Array) -> None:
    """Refuse a model of measurements whose likelihood grows without bound."""
    problem, fixed = design.problem, design.fixed
    if not _has_no_residual(problem, theta):
        return
    used = np.flatnonzero((np.abs(theta[: len(fixed.names)]) > 1e-6) & ~fixed.is_intercept)
    columns = f"{listing(fixed.names[j] for j in used)} and " * bool(len(used))
    raise InputError(
        f"The response {design.response.label!r} is an exact function of {columns}the groups, so "
        "the residual variance is zero and the likelihood has no maximum. Leave out columns that "
        "it was computed from; if it is measured once for each group, use one row for each."
        + " A singular known_cov can do this too, and reml=True then helps."
        * bool(design.source.known)
    )


def _has_no_residual(problem: Problem, theta: Array) -> bool:
    if not problem.likelihood.is_normal:
        return not problem.likelihood.is_discrete and theta[-1] >= LOG_DISPERSION_RANGE[1] - 0.1
    if theta[-1] > _NO_RESIDUAL:
        return False
    # With as many effects as rows, the likelihood can be highest at zero and stay finite there.
    wider, narrower = (LaplacePoint(problem, np.append(theta[:-1], s)).value for s in (-15, -20))
    return not wider - narrower < 1


def _separation(design: Design, point: LaplacePoint) -> list[str]:
    """Name the columns along which the fitted rows have lost all their curvature."""
    problem, fixed, theta = design.problem, design.fixed, point.theta
    # A baseline hazard's columns count too, since they can take part in a separation.
    used = np.flatnonzero(theta[: problem.p])
    if problem.likelihood.is_normal or not 0 < len(used) <= _MOST_COLUMNS:
        return []
    X, prior, curvatures = problem.X[:, used], problem.weights, point.mode.weights
    if isinstance(likelihood := problem.likelihood_at(theta), Ordinal):  # so can thresholds
        rows, cuts, densities = likelihood.comparisons(problem.y, point.mode.eta)
        X, prior = side_by_side([X[rows], np.eye(len(likelihood.cuts))[cuts, 1:]]), prior[rows]
        used, curvatures = (
            np.append(used, problem.p + np.arange(likelihood.n_coefficients)),
            prior * densities,
        )

    def gram(weights: Array) -> Array:
        return product(X, scaled_rows(X, weights))

    # Against the curvature that each row would have at the mean response, or at a count of one.
    overall = problem.mean_response
    typical = (
        overall * (1 - overall) if problem.likelihood.family == "binomial" else min(overall, 1)
    )
    values, vectors = np.linalg.eigh(gram(prior * typical))
    spanned = values > 1e-10 * values[-1]  # a penalised fit can keep dependent columns
    root = vectors[:, spanned] / np.sqrt(values[spanned])
    shares, directions = np.linalg.eigh(root.T @ gram(curvatures) @ root)
    if shares[0] > _LOST_INFORMATION:
        return []
    # Our columns can be mixtures of the user's, and it is the user's that must be named.
    count = len(fixed.names)
    baseline = sparse.eye_array(problem.size - count)
    transform = sparse.csr_array(sparse.block_diag([fixed.transform, baseline]))[:, used]
    used = np.flatnonzero(np.diff(transform.indptr))
    parts = (transform[used] @ (root @ directions)) ** 2
    lost = parts.sum(axis=1) < _LOST_INFORMATION * (parts @ (1 / np.maximum(shares, 1e-14)))
    if lost.all():  # the whole response is separated, and not every column helps
        sizes = np.append(UserScale(design).standardized_beta(theta), theta[count:])
        sizes = np.abs(sizes[used])
        lost = sizes > _BYSTANDER * sizes.max()
    named = [j for j in used[lost] if j < count and not fixed.is_intercept[j]]
    if not named:
        return []
    return [
        f"{SEPARATION}: the response is predicted perfectly along "
        f"{listing(fixed.names[j] for j in named)}, so the size of those estimates means nothing. "
        "Merge rare levels, drop the column, or use the lasso."
    ]


def _confounding(design: Design, theta: Array, estimated: Mask) -> list[str]:
    problem, found = design.problem, []
    kept = problem.alive((theta != 0) | estimated)
    for own, term, rows, alive in zip(
        design.random, problem.terms, kept, problem.alive(theta), strict=True
    ):
        confounded = confounded_rows(term, rows, problem.weights)
        if alive[confounded].any():
            found.append(
                f"The variances of {listing(own.effects.names[j] for j in confounded)} by "
                f"{own.name!r} are not identified: other values fit exactly as well. Leave out "
                "slopes that are constant within groups, or that are combinations of the others."
            )
    return found
