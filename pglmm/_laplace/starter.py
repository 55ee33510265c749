"""The first model of a fit or a search, on the Laplace likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pglmm._laplace.engine import LAX, LaplaceEngine
from pglmm._laplace.factors import factor_start
from pglmm._laplace.separation import near_separation, too_many_effects
from pglmm._laplace.start import (
    VarianceMoments,
    fit_glm,
    glm_point,
    recommended_variance,
    with_variances,
)
from pglmm._model.engine import Model
from pglmm._model.multipliers import Penalties
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._solvers.newton import Stopping
from pglmm._types import Array, Indices, Mask

_LEAST_RESIDUAL = 0.25  # of the GLM's; moments can overstate the variances


@dataclass(frozen=True, eq=False)
class Starter:
    """Makes starting values as the paper does: a GLM, and a diagonal covariance."""

    penalties: Penalties
    uncompressed: Problem
    variance: float | None = None  # None: recommended
    only_with_fixed_effect: list[Indices] | None = None  # each row's fixed effect, or -1
    stopping: Stopping = LAX
    most_slopes: int | None = None  # of each term's penalised ones; the others start at zero

    def values(self, penalty: Penalty, free: Mask) -> tuple[Array, Mask]:
        """Theta, and which of it may move."""
        problem = self.penalties.problem
        theta = fit_glm(problem, penalty, free).theta
        if self.only_with_fixed_effect is not None:
            pairs = zip(self.only_with_fixed_effect, self.penalties.rows, strict=True)
            kept = np.append(theta[: problem.p] != 0, True)  # -1 finds the True
            free = free & problem.free([kept[own] | (rows == 0) for own, rows in pairs])
        glm = glm_point(problem, theta)
        if not np.isfinite(glm.value):
            return theta, free
        moments = [VarianceMoments(term, glm) for term in problem.terms]
        if self.most_slopes is not None:
            each = zip(moments, self.penalties.rows, self.penalties.leaders, strict=True)
            likeliest = [own.likeliest(self.most_slopes, rows, by) for own, rows, by in each]
            free = free & problem.free(likeliest)
        variances: Sequence[Array | float]
        if self.variance:
            variances = [self.variance] * len(moments)
        elif self.penalties.n_slopes:
            terms = zip(moments, self._recommended, problem.alive(free), strict=True)
            variances = [own.tempered(variance, rows) for own, variance, rows in terms]
        else:
            variances = [own.plain for own in moments]
            if problem.likelihood.is_normal:  # they explain a part of the GLM's residual
                share = sum(map(np.sum, variances)) / problem.dispersion(theta)
                theta[-1] += np.log(max(1 - share, _LEAST_RESIDUAL))
        theta = with_variances(problem, theta, variances, free)
        return factor_start(problem, theta, free, self.penalties.rows), free

    @cached_property
    def _recommended(self) -> list[float]:
        whole = self.uncompressed
        return [recommended_variance(whole, term) for term in whole.terms]

    def first_model(self, lambda0: float, lambda1: float, guard: bool) -> Model | None:
        """A lax fit from those values. With `guard`, None if the model saturates."""
        problem, penalty = self.penalties.problem, self.penalties.at(lambda0, lambda1)
        everything = np.ones(problem.size, dtype=bool)
        if guard and too_many_effects(problem, fit_glm(problem, penalty, everything).theta, 0.25):
            return None

        engine = LaplaceEngine(problem, self.stopping)
        theta, free = self.values(penalty, everything)
        model = engine.approach(penalty, theta, free, lambda at: guard and near_separation(at, 10))
        return None if guard and engine.last and near_separation(engine.last, 1.5) else model
