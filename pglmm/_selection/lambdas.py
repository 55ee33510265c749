"""Default sequences of penalties."""

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._laplace.start import fit_glm
from pglmm._model.penalties import Penalty
from pglmm._selection.penalties import Penalties
from pglmm._types import Array


def default_lambda_min(predictors: int) -> float:
    return 0.01 if predictors <= 50 else 0.05 if predictors <= 200 else 0.1


def log_grid(smallest: float, largest: float, count: int) -> Array:
    return np.geomspace(smallest, largest, count)


def entry_lambda(point: LaplacePoint, penalties: Penalties, free: Array | None = None) -> float:
    """The least lambda0 at which the penalised fixed effects, zero at `point`, all stay zero."""
    p, multipliers = point.problem.p, penalties.fixed
    gradient = point.gradient[:p] * (True if free is None else free[:p])
    pull = np.sqrt(np.bincount(penalties.together, gradient**2, len(multipliers)))
    largest = np.max(pull[multipliers > 0] / multipliers[multipliers > 0], initial=0.0)
    return float(
        largest / (point.penalty_scale * point.problem.sample_size * penalties.shape.alpha)
    )


def largest_lambdas(penalties: Penalties) -> tuple[float, float]:
    """The top of each default sequence, from the model without random effects, as in ncvreg."""
    problem = penalties.problem
    glm = problem.without_random_effects()
    free = ~penalties.at(1.0, 0.0).penalised
    theta = fit_glm(problem, Penalty.none(problem.size), free).theta
    null = LaplacePoint(
        glm, np.append(theta[: problem.p], theta[problem.size - glm.size + glm.p :])
    )
    fixed = entry_lambda(null, penalties)
    # A slope need not have a penalised fixed effect, so its own column counts too.
    unit = null.penalty_scale * problem.sample_size * penalties.shape.alpha
    pulls = [
        np.abs(null.mode.score @ term.Z)[rows > 0] / unit
        for term, rows in zip(problem.terms, penalties.rows, strict=True)
    ]
    noise = (
        float(
            np.sqrt(problem.weights @ (null.mode.score / np.maximum(problem.weights, 1e-300)) ** 2)
        )
        / unit
    )
    random = max(fixed, noise, *(float(each.max(initial=0.0)) for each in pulls))
    return (fixed, max(random, fixed)) if fixed > 1e-6 * noise else (noise, random)
