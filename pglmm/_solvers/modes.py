"""The conditional modes of the random effects, by Newton's method."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pglmm._model.problem import Problem
from pglmm._solvers.factorise import factorise
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.precision import Precision
from pglmm._types import Array

_TOLERANCE = 1e-8  # on eta: the log-determinant is sensitive to it in the first order
_STALE = 0.1  # in eta: within it, each step on old weights gains a digit, if none cancel
_MAX_ITERATIONS = 100
# Where the joint density is not concave, a step keeps as much of the negative weights as it can.
# With none of them it would crawl along the ridge.
_NEGATIVE_SHARES = (1.0, 0.99, 0.9, 0.5)


@dataclass(frozen=True, eq=False)
class Mode:
    """The mode u at one theta, and the normal approximation around it.

    A row whose curvature is negative has no weight here, so this is always a Gaussian model.
    """

    loadings: Loadings
    precision: Precision
    u: Array
    eta: Array  # (N,) the whole linear predictor
    score: Array  # (N,) d log-likelihood / d eta
    weights: Array  # (N,) minus the second derivative
    weight_slopes: Array  # (N,) d weights / d eta
    loss: float  # -log f(y | u) + u'u / 2, without constants
    observed: "Mode | None" = None  # with those rows' own curvatures, if there are any


def find_mode(problem: Problem, theta: Array, guess: Array | None = None) -> Mode:
    """Maximise the joint density in u.

    `guess` is a linear predictor near the mode's. It is a better start than an earlier u, since
    the data pin eta down while u moves with every change of theta. Raises `LinAlgError` where
    theta is so wild that the numbers overflow.
    """
    likelihood, y, prior = problem.likelihood_at(theta), problem.y, problem.weights
    fixed, loadings = problem.fixed_part(theta), Loadings(problem, theta)

    def convex(weights: Array, slopes: Array) -> tuple[Array, Array, Precision]:
        if not likelihood.is_log_concave:
            weights, slopes = np.maximum(weights, 0.0), np.where(weights > 0, slopes, 0.0)
        return weights, slopes, factorise(loadings, weights)

    def expand(eta: Array, exactly: bool = True) -> tuple[Array, Array, Precision]:
        weights, slopes = (prior * each for each in likelihood.curvature(y, eta))
        if exactly and not likelihood.is_log_concave:
            for share in _NEGATIVE_SHARES:
                kept = np.where(weights < 0, share, 1.0)
                with suppress(np.linalg.LinAlgError):
                    return kept * weights, kept * slopes, factorise(loadings, kept * weights)
        return convex(weights, slopes)

    def evaluate(u: Array) -> tuple[Array, Array, float]:
        eta = fixed + loadings.dot(u)
        loss, score = likelihood.loss_and_score(y, eta)
        return eta, prior * score, float(prior @ loss + u @ u / 2)

    if loadings.size == 0:  # a GLM
        eta, score, loss = evaluate(u := np.zeros(0))
        weights, slopes, precision = expand(eta, exactly=False)
        if not np.isfinite(loss):
            raise np.linalg.LinAlgError("the likelihood overflows")
        return Mode(loadings, precision, u, eta, score, weights, slopes, loss)
    is_warm, guess = guess is not None, likelihood.starting_eta(y) if guess is None else guess
    weights, slopes, precision = expand(guess, exactly=is_warm)
    score = prior * likelihood.loss_and_score(y, guess)[1]
    u = precision.solve(loadings.transposed_dot(score + weights * (guess - fixed)))
    eta, score, loss = evaluate(u)
    if likelihood.is_normal:
        return Mode(loadings, precision, u, eta, score, weights, slopes, loss)
    if not np.abs(eta - guess).max() < 3 and not loss < evaluate(0 * u)[2]:
        u = 0 * u
        eta, score, loss = evaluate(u)

    expanded_at, stale = guess, _STALE * likelihood.is_log_concave
    for _ in range(_MAX_ITERATIONS):
        # Near the mode, the last factorisation serves for further steps.
        if np.abs(eta - expanded_at).max() > stale:
            expanded_at = eta
            weights, slopes, precision = expand(eta)
        step = precision.solve(loadings.transposed_dot(score) - u)
        for _ in range(60):
            trial = evaluate(u + step)
            if trial[2] <= loss + 1e-12 * abs(loss) + 1e-10:
                break
            step = step / 2
        else:
            break
        moved = np.abs(trial[0] - eta).max()
        u, (eta, score, loss) = u + step, trial
        # A weight changes by about its own size for a unit of eta, which bounds the next step.
        shrinkage = min(np.abs(eta - expanded_at).max(), 1.0) if likelihood.is_log_concave else 1.0
        if moved * shrinkage < _TOLERANCE:
            weights, slopes, precision = expand(eta)
            # Huge weights magnify what error is left in eta, even its rounding. A last step, taken
            # in the score itself, makes A'score = u, on which the gradient in theta relies.
            step = precision.solve(loadings.transposed_dot(score) - u)
            score = score - weights * loadings.dot(step)
            mode = Mode(loadings, precision, u + step, eta, score, weights, slopes, loss)
            if likelihood.is_log_concave or weights.min() >= 0:
                return mode
            weights, slopes, precision = convex(weights, slopes)
            return replace(
                mode, precision=precision, weights=weights, weight_slopes=slopes, observed=mode
            )
    raise np.linalg.LinAlgError("the conditional modes did not converge")
