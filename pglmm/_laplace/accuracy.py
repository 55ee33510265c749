"""How far the Laplace approximation has moved each variance.

Expectation propagation (EP) is close to quadrature where Laplace's approximation is not, and takes
any layout of random effects. Its likelihood is profiled over the fixed effects at three sizes of a
term's variances, and a parabola through them says where it would peak.
"""

from dataclasses import dataclass, replace

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.matrices import dense
from pglmm._solvers.joint import JointNormal
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.sites import Sites, TiltedRows
from pglmm._types import Array

_STEP = 0.25  # in the log of the variances: about the size of error that matters
_LONGEST_SHIFT = 1.0  # a parabola holds no further
_LEAST_ROUGHNESS = 0.05  # a term that leaves the predictor less uncertain is not checked
_MOST_TERMS = 3  # the roughest are checked, which bounds the cost for many blocks
_TOLERANCE = 1e-3  # on EP's log-likelihood
_MAX_ITERATIONS = 60
_DAMPING = 0.8  # the sites of one group overshoot if all move the whole way
_REACH = 3.0  # a prior on each step of a fixed effect, which holds separated and dependent ones


@dataclass(frozen=True)
class Bias:
    """The error in one term's variances."""

    term: int
    ratio: float  # of Laplace's to the better ones
    standard_errors: float  # the same error, in those


def variance_biases(point: LaplacePoint) -> list[Bias]:
    """For the terms that could have one, at a fit's estimates."""
    problem, mode = point.problem, point.mode
    if point.roughness < _LEAST_ROUGHNESS:
        return []
    roughness = {
        part.term: np.average((part.values * spread).sum(axis=1), weights=problem.weights)
        for part, spread in zip(mode.loadings.parts, mode.precision.spread(), strict=True)
    }
    terms = sorted(roughness, key=lambda term: -roughness[term])[:_MOST_TERMS]
    sites = Sites.expanded(
        replace(problem, offset=0 * mode.eta), mode.eta, problem.dispersion(point.theta)
    )
    (centre, sites), found = _propagated_loss(point, point.theta, sites), []
    for term in (each for each in terms if roughness[each] >= _LEAST_ROUGHNESS):
        own = np.zeros(problem.size)
        own[problem.slices[term]] = point.theta[problem.slices[term]]
        below, above = (
            _propagated_loss(point, point.theta + own * np.expm1(step / 2), sites)[0]
            for step in (-_STEP, _STEP)
        )
        # Laplace's own slope is what a penalty or a prior holds in balance.
        slope = (above - below) / (2 * _STEP) - float(point.gradient @ own) / 2
        curvature = max((above + below - 2 * centre) / _STEP**2, abs(slope) / _LONGEST_SHIFT)
        if curvature > 0:
            found.append(Bias(term, float(np.exp(slope / curvature)), abs(slope) / curvature**0.5))
    return found


def _propagated_loss(point: LaplacePoint, theta: Array, start: Sites) -> tuple[float, Sites]:
    """Minus EP's log-likelihood at theta's variances and the best fixed effects, or NaN.

    Fixed effects at zero stay there, and a penalty keeps the pull on the others that it has at
    `point`. The sites, given and returned, are for the whole linear predictor.
    """
    problem, used = point.problem, np.flatnonzero(point.theta[: point.problem.p])
    X, pull = dense(problem.X[:, used]) * _REACH, point.gradient[used] * _REACH
    problem, loadings = replace(problem, offset=problem.fixed_part(theta)), Loadings(problem, theta)
    dispersion = problem.dispersion(theta)
    sites, penalty, last = Sites(start.weights, start.score(problem.offset)), 0.0, np.inf
    for _ in range(_MAX_ITERATIONS):
        try:
            joint = JointNormal(X, loadings, sites.weights, sites.weighted_z)
            step = joint.fixed + joint.covariance @ pull
            problem, penalty = (
                replace(problem, offset=problem.offset + X @ step),
                penalty - pull @ step,
            )
            sites = Sites(sites.weights, sites.score(X @ step))
            normal = JointNormal(X[:, :0], loadings, sites.weights, sites.weighted_z)
        except np.linalg.LinAlgError:
            break
        rows = TiltedRows(problem, normal, sites, problem.offset + normal.fitted, dispersion)
        loss = (normal.mean @ normal.mean + normal.log_determinant) / 2 - rows.log_likelihood
        if abs(loss + penalty - last) < _TOLERANCE:
            return float(loss + penalty), Sites(sites.weights, sites.score(-problem.offset))
        sites, last = sites.towards(rows.improved(0.0)[0], _DAMPING), loss + penalty
    return np.nan, start
