"""Which models of a sweep BICq may choose from.

BICq scores every model on draws that were fitted to the noise of the largest one, so it favours
that noise, and more so with more groups, rows or candidates. It therefore chooses only among the
models that the marginal likelihood supports. The other criteria choose freely.
"""

from collections.abc import Sequence

import numpy as np

from pglmm._selection.path import Path
from pglmm._selection.penalties import Penalties

_DECISIVE = 10.0  # on the scale of the deviance
# The sizes up to which BICq keeps few false effects by itself.
_MANY_ROWS, MANY_CANDIDATES = 100, 50


def supported_slopes(path: Path, penalties: Penalties, among: Sequence[int]) -> Sequence[int]:
    """Of steps in order of lambda1, those from the marginal likelihood's own choice onward."""
    if path.criterion != "BICq":
        return among
    problem = penalties.problem
    price = np.log(max(problem.terms[0].groups.count / 2, problem.sample_size / _MANY_ROWS))
    price += 2 * np.log(max(penalties.n_slopes / MANY_CANDIDATES, 1))
    scores = []
    for step in (path.steps[i] for i in among):
        # Fixed effects come in to stand for a dropped slope, so their penalty counts too.
        fixed = penalties.at(step.lambda0, 0.0, step.model.theta).value(step.model.theta)
        fixed /= problem.dispersion(step.model.theta) if problem.likelihood.is_normal else 1
        scores.append(price * step.size.random + 2 * (fixed - step.model.log_lik))
    return among[_lowest(scores) :]


def supported_fixed(path: Path, penalties: Penalties, among: Sequence[int]) -> Sequence[int]:
    """Of steps in order of lambda0, all but the first ones that the extended BIC firmly rejects.

    Fixed effects with a random slope are not counted. With few groups the marginal likelihood
    says little about them, which is the reason to use BICq.
    """
    problem, candidates = penalties.problem, np.count_nonzero(penalties.fixed)
    if path.criterion != "BICq" or candidates <= MANY_CANDIDATES:
        return among
    price = np.log(problem.sample_size * candidates)
    scores = []
    for i in among:
        model = path.steps[i].model
        alone = np.delete(model.theta[: problem.p], penalties.with_slope(model.theta))
        scores.append(price * np.count_nonzero(alone) - 2 * model.log_lik)
    limit = scores[_lowest(scores)] + _DECISIVE
    return among[int(np.argmax(np.array(scores) <= limit)) :]


def _lowest(scores: list[float]) -> int:
    return int(np.argmin(np.nan_to_num(scores, nan=np.inf)))
