"""The draws on which BICq scores a model."""

from dataclasses import dataclass

import numpy as np

from pglmm._mcecm.engine import Draws, McecmEngine
from pglmm._mcecm.sweep import Sweep
from pglmm._model.problem import Problem
from pglmm._types import Array


@dataclass(frozen=True, eq=False)
class QReference:
    """The minimal-penalty model and its draws, on which BICq scores every other model."""

    gamma: Array
    draws: Draws

    @classmethod
    def drawn(cls, engine: McecmEngine, theta: Array) -> "QReference":
        return cls(engine.problem.gammas(theta)[0], engine.draw(theta, 2 * engine.e_step.size))

    def deviance(self, problem: Problem, theta: Array) -> float:
        """-2 E[log f(y | alpha; theta) + log phi(alpha)] over the draws."""
        term, drawn = problem.terms[0], self.draws.effects
        gamma = problem.gammas(theta)[0]
        if not term.covariance.is_diagonal:
            # Gamma R is the same model for any rotation R: take the one nearest the reference.
            left, _, right = np.linalg.svd(gamma.T @ self.gamma)
            gamma = gamma @ left @ right
        used = np.flatnonzero(np.abs(gamma).max(axis=0) > 1e-10)
        effects = np.empty((len(drawn), len(used), drawn.shape[2]))
        position = {column: j for j, column in enumerate(self.draws.columns)}
        for j, column in enumerate(used):
            if column in position:
                effects[:, j] = drawn[:, position[column]]
            else:  # the reference has no such effect, so there the posterior is the prior
                effects[:, j] = np.random.default_rng(column).standard_normal(effects[:, j].shape)
        likelihood = problem.likelihood_at(theta)
        centre, loadings = problem.fixed_part(theta), term.Z @ gamma[:, used]
        losses = Sweep(problem, likelihood, centre, loadings, effects).losses()
        prior = np.vdot(drawn, drawn) / drawn.shape[2] + drawn[..., 0].size * np.log(2 * np.pi)
        return float(2 * (losses.mean(axis=1).sum() - problem.constant(likelihood)) + prior)
