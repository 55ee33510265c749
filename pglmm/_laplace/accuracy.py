"""How far the Laplace approximation has moved each variance.

Expectation propagation (EP) is close to quadrature where Laplace's approximation is not, and takes
any layout of random effects. Its likelihood is profiled over the fixed effects, and its slope at
two sizes of a term's variances says where it would peak.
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
# The working model's own step understates the shift, by up to four times in binary pairs. Below
# this, the shift cannot matter, and is not measured.
_LEAST_SHIFT = 0.02
_LEAST_ROUGHNESS = 0.05  # a term that leaves the predictor less uncertain is not checked
_MOST_TERMS = 3  # the roughest are checked, which bounds the cost for many blocks
_TOLERANCE = 1e-3  # on a step in the log of the variances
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
        replace(problem, offset=0 * mode.eta), mode.eta, point.theta[problem.extras]
    )
    terms = [term for term in terms if roughness[term] >= _LEAST_ROUGHNESS]
    (slopes, informations, sites), found = _propagated(point, point.theta, sites), []
    for term in terms:
        own = np.zeros(problem.size)
        own[problem.slices[term]] = point.theta[problem.slices[term]]
        # Laplace's own slope is what a penalty or a prior holds in balance.
        slope = slopes[term] - float(point.gradient @ own) / 2
        if abs(slope) > _LEAST_SHIFT * informations[term]:
            step = -np.sign(slope) * _STEP
            further = _propagated(point, point.theta + own * np.expm1(step / 2), sites)[0]
            curvature = max((further[term] - slopes[term]) / step, abs(slope) / _LONGEST_SHIFT)
            found.append(Bias(term, float(np.exp(slope / curvature)), abs(slope) / curvature**0.5))
    return found


def _propagated(point: LaplacePoint, theta: Array, start: Sites) -> tuple[Array, Array, Sites]:
    """In the log of each term's variances: the slope of EP's loss, or NaN, and the information.

    These are at the best fixed effects. Those at zero stay there, and a penalty keeps the pull on
    the others that it has at `point`. The sites, given and returned, are for the whole predictor.
    """
    problem, used = point.problem, np.flatnonzero(point.theta[: point.problem.p])
    X, pull = dense(problem.X[:, used]) * _REACH, point.gradient[used] * _REACH
    problem, loadings = replace(problem, offset=problem.fixed_part(theta)), Loadings(problem, theta)
    extras, sites = theta[problem.extras], Sites(start.weights, start.score(problem.offset))
    slopes, informations, last = np.zeros((3, len(problem.terms)))
    for iteration in range(_MAX_ITERATIONS):
        try:
            joint = JointNormal(X, loadings, sites.weights, sites.weighted_z)
        except np.linalg.LinAlgError:
            break
        shift = X @ (joint.fixed + joint.covariance @ pull)
        problem = replace(problem, offset=problem.offset + shift)
        sites = Sites(sites.weights, sites.score(shift))
        normal = JointNormal(X[:, :0], loadings, sites.weights, sites.weighted_z, joint.precision)
        shares = 1 - normal.precision.variances()
        for part in loadings.parts:
            share, u = shares[part.where], normal.random[part.where]
            slopes[part.term], informations[part.term] = (
                (share.sum() - u @ u) / 2,
                share @ share / 2,
            )
        if iteration and (np.abs(slopes - last) <= _TOLERANCE * informations).all():
            return slopes, informations, Sites(sites.weights, sites.score(-problem.offset))
        rows = TiltedRows(problem, normal, sites, problem.offset + normal.fitted, extras)
        sites, last = sites.towards(rows.matched, _DAMPING), slopes.copy()
    return slopes * np.nan, informations, start
