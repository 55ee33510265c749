"""The covariance of the estimates of an unpenalised fit, from the observed information.

That matrix can span twenty orders of magnitude: separation leaves a direction with no information,
and huge counts give some far more than others. An error of rounding or of differencing in the
large part would swamp the small part. So it is formed only in coordinates in which the working
model's information, which is known in closed form, is the identity.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pglmm._laplace.engine import LaplaceEngine
from pglmm._laplace.objective import LaplacePoint
from pglmm._mcecm.e_step import Sample
from pglmm._mcecm.engine import Draws
from pglmm._mcecm.m_step import Expectation, QPoint
from pglmm._mcecm.quadrature import Quadrature, QuadraturePoint
from pglmm._mcecm.samplers.base import Chains
from pglmm._mcecm.whitening import Whitened
from pglmm._model.problem import Problem
from pglmm._solvers.curvature import marginal_root
from pglmm._solvers.factorise import factorise
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.modes import Mode
from pglmm._types import Array, Mask

# A step is this share of a standard error, or of a unit of the linear predictor if that is less.
_STEP = 2e-4
# Where one standard error moves a row's predictor by more, the score changes by less than its
# rounding. The working model's information stands there.
_FLAT_REACH = 1e3
_LEAST_ROOT = 1e-12  # of the largest singular value: below this they are rounding
_LEAST_SHARE = 1e-8  # of the working information: away from a maximum, errors are huge, not NaN
_FLAT_VARIANCE = 0.05  # a variance parameter with less information is held where it is

Score = Callable[[Array], Array]


def working_root(problem: Problem, mode: Mode, estimated: Mask) -> Array:
    """`covariance_root` for the fixed effects of the working model, with all else held."""
    fixed = np.flatnonzero(estimated[: problem.p])
    root = np.zeros((problem.size, len(fixed)))
    if len(fixed):
        _, sizes, directions = np.linalg.svd(marginal_root(mode, problem.X[:, fixed]))
        root[fixed] = directions.T / np.maximum(sizes, _LEAST_ROOT * sizes[0])
    return root


def root_under(point: LaplacePoint, theta: Array, estimated: Mask) -> Array:
    """`working_root` at this point's linear predictor, under another theta's variances."""
    problem, loadings = point.problem, Loadings(point.problem, theta)
    weights = problem.likelihood_at(theta).working_weights(problem.y, point.mode.eta)
    weights = problem.weights * weights
    precision = factorise(loadings, weights)
    mode = replace(point.mode, loadings=loadings, precision=precision, weights=weights)
    return working_root(problem, mode, estimated)


def covariance_root(
    point: LaplacePoint, estimated: Mask, draws: Callable[[], Draws | None], may_integrate: bool
) -> Array:
    """(size, m) R, where R R' is the covariance of theta.

    Change the scale of R before squaring it, or a huge variance cancels the digits of the others.
    Variances at zero are held there. For a Gaussian response the information is X'V^-1 X, as in
    lme4, and all the variances are held.
    """
    root = working_root(point.problem, point.mode, estimated)
    if point.problem.likelihood.is_normal:
        return root
    fixed = np.flatnonzero(estimated[: point.problem.p])
    X = point.problem.X[:, fixed]
    reach = np.array([np.abs(X @ each).max() for each in root[fixed].T])
    firm = reach < _FLAT_REACH
    score = (may_integrate and _exact_score(point)) or _score_function(point, draws())
    information, others, cross = _information(
        point, score, root[:, firm], _STEP / np.maximum(reach[firm], 1)
    )
    shares, turn = np.linalg.eigh(information - cross @ cross.T)
    following = root[:, firm] - others @ cross.T
    root[:, firm] = following @ turn / np.sqrt(np.maximum(shares, _LEAST_SHARE))
    return np.hstack([root, others])


def _information(
    point: LaplacePoint, score: Score, basis: Array, steps: Array
) -> tuple[Array, Array, Array]:
    """That along `basis`; a basis in which the other parameters' is I; and the cross one."""
    problem, theta, here = point.problem, point.theta, score(point.theta)

    def slopes(directions: Array, lengths: Array) -> Array:
        changes = np.zeros_like(directions)
        for j, move in enumerate((directions * lengths).T):
            changes[:, j] = score(theta + move) - here
        return changes / lengths

    own = basis.T @ slopes(basis, steps)
    others = problem.p + np.flatnonzero(theta[problem.p :])
    axes = (np.arange(problem.size)[:, None] == others).astype(float)
    by_others = slopes(axes, _STEP / np.sqrt(np.maximum(np.diag(point.curvature(others)), 1)))
    values, vectors = np.linalg.eigh((by_others[others] + by_others[others].T) / 2)
    informative = values > _FLAT_VARIANCE
    whitening = vectors[:, informative] / np.sqrt(values[informative])
    return (own + own.T) / 2, axes @ whitening, basis.T @ by_others @ whitening


def _exact_score(point: LaplacePoint) -> Score | None:
    """Minus the score of the rule that is nearest to the exact one, unless draws do better."""
    if point.mode.loadings.size == 0:
        return None
    target = Whitened.at_mode(point.problem, point.theta, point.mode)
    if (choice := Quadrature().unless_drawn(target, point.has_broken_down)) is None:
        return None
    return lambda theta: QuadraturePoint(point.problem, theta, point.mode, choice.rule).gradient


def _score_function(point: LaplacePoint, draws: Draws | None) -> Score:
    """Minus the score. Under MCECM it is the mean complete-data score over reweighted draws.

    The derivative of that is Louis's identity: the mean complete-data information, less the
    variance of the complete-data score, which comes from the change of the weights.
    """
    problem = point.problem
    if draws is None or draws.effects.size == 0:
        return lambda theta: LaplaceEngine(problem, last=point).point(theta).gradient
    target = Whitened.at_mode(problem, point.theta, point.mode)
    u = target.whiten(draws.effects)
    sample = Sample(Chains(u), draws.columns, target.energies(u))

    def score(theta: Array) -> Array:
        mode = point.at(theta).mode
        weights = sample.weights_at(Whitened.at_mode(problem, theta, mode))
        return QPoint(problem, theta, Expectation(mode, u, weights)).gradient

    return score
