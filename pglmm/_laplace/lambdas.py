"""Default sequences of penalties."""

import numpy as np

from pglmm._laplace.objective import LaplacePoint, require_finite_likelihood
from pglmm._laplace.start import fit_glm, glm_point
from pglmm._model.groups import sum_by
from pglmm._model.multipliers import Penalties
from pglmm._model.penalties import Penalty
from pglmm._types import Array, Mask


def default_lambda_min(multipliers: Array) -> float:
    predictors = np.count_nonzero(multipliers)
    return 0.01 if predictors <= 50 else 0.05 if predictors <= 200 else 0.1


def entry_lambda(point: LaplacePoint, penalties: Penalties, free: Mask | None = None) -> float:
    """The least lambda0 at which the penalised fixed effects, zero at `point`, all stay zero."""
    p, multipliers = point.problem.p, penalties.fixed
    gradient = point.gradient[:p] * (True if free is None else free[:p])
    pull = np.sqrt(sum_by(penalties.together, gradient**2, len(multipliers)))
    largest = np.max(pull[multipliers > 0] / multipliers[multipliers > 0], initial=0.0)
    return float(
        largest / (point.penalty_scale * point.problem.sample_size * penalties.shape.alpha)
    )


def largest_lambdas(penalties: Penalties) -> tuple[float, float]:
    """The top of each default sequence, from the model without random effects, as in ncvreg."""
    problem = penalties.problem
    free = ~penalties.at(1.0, 0.0).penalised
    null = glm_point(problem, fit_glm(problem, Penalty.none(problem.size), free).theta)
    require_finite_likelihood(null.value)
    fixed, score = entry_lambda(null, penalties), null.mode.score
    unit = null.penalty_scale * problem.sample_size * penalties.shape.alpha
    noise = float(np.sqrt(np.sum(score**2 / np.maximum(problem.weights, 1e-300)))) / unit
    # A slope need not have a penalised fixed effect, so its own column counts too.
    pulls = [
        float(np.max(np.abs(score @ term.Z)[rows > 0], initial=0.0)) / unit
        for term, rows in zip(problem.terms, penalties.rows, strict=True)
    ]
    if fixed > 1e-6 * noise:
        return fixed, max([fixed, *pulls])
    return noise, max([3 * noise, *pulls])
