"""Which slopes BICq may choose from.

BICq scores every model on draws that were fitted to the noise of the largest one, so it favours
that noise, and more so with more groups, rows or candidates. It therefore chooses only among the
models that the marginal likelihood supports. Without this it keeps twice the paper's false slopes.
"""

from collections.abc import Sequence

import numpy as np

from pglmm._model.multipliers import Penalties
from pglmm._model.path import Path

# The sizes up to which BICq keeps few false slopes by itself.
_MANY_ROWS, _MANY_CANDIDATES = 100, 50


def supported_slopes(path: Path, penalties: Penalties, among: Sequence[int]) -> Sequence[int]:
    """Of steps in order of lambda1, those from the marginal likelihood's own choice onward."""
    if path.criterion != "BICq":
        return among
    problem = penalties.problem
    price = np.log(max(problem.terms[0].groups.count / 2, problem.sample_size / _MANY_ROWS))
    price += 2 * np.log(max(penalties.n_slopes / _MANY_CANDIDATES, 1))
    scores = []
    for step in (path.steps[i] for i in among):
        # Fixed effects come in to stand for a dropped slope, so their penalty counts too.
        fixed = penalties.at(step.lambda0, 0.0, step.model.theta).value(step.model.theta)
        fixed *= problem.likelihood_at(step.model.theta).penalty_scale
        scores.append(price * step.size.random + 2 * (fixed - step.model.log_lik))
    return among[int(np.argmin(np.nan_to_num(scores, nan=np.inf))) :]
