"""Information criteria."""

import math
from dataclasses import dataclass

import numpy as np

from pglmm._mcecm.engine import Draws, McecmEngine
from pglmm._mcecm.whitening import batch_losses
from pglmm._model.problem import Problem
from pglmm._types import Array


@dataclass(frozen=True)
class Size:
    """A model's degrees of freedom. The dispersion counts with the fixed effects."""

    fixed: int
    random: int

    @classmethod
    def of(cls, problem: Problem, theta: Array, estimated: Array) -> "Size":
        """Count what is not zero, and what is `estimated` without a penalty even if it is."""
        counted = (theta != 0) | estimated
        alive = problem.alive(counted.astype(float))
        random = sum(
            term.covariance.degrees_of_freedom(rows)
            for term, rows in zip(problem.terms, alive, strict=True)
        )
        return cls(int(counted[: problem.p].sum()) + problem.likelihood.has_dispersion, random)

    @property
    def total(self) -> int:
        return self.fixed + self.random


def criteria(
    problem: Problem, log_lik: float, size: Size, n: float, q_deviance: float | None = None
) -> dict[str, float]:
    """Every criterion, for a sample of `n`. Several factors count as the one with most groups."""
    deviance, rows = -2 * log_lik, np.log(n)
    # A dense block is one group in the engine, but does not group the rows.
    counts = [term.groups.count for term in problem.terms if term.groups.count > 1]
    groups = np.log(max(counts, default=n))
    values = {
        "BIC": deviance + size.total * rows,
        "BICh": deviance + size.fixed * rows + size.random * groups,
        "BICNgrp": deviance + size.total * groups,
    }
    if q_deviance is not None:
        values["BICq"] = q_deviance + size.total * rows
    return {name: float(value) for name, value in values.items()} | {
        "AIC": deviance + 2 * size.total
    }


def search_price(problem: Problem, size: Size) -> float:
    """What the extended BIC adds to BIC: twice the log of the number of models of this size."""
    p, k = problem.p, size.fixed - problem.likelihood.has_dispersion
    return 2 * (math.lgamma(p + 1) - math.lgamma(k + 1) - math.lgamma(p - k + 1))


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
        dispersion = problem.dispersion(theta)
        losses = batch_losses(
            problem, dispersion, problem.fixed_part(theta), term.Z @ gamma[:, used], effects
        )
        prior = np.vdot(drawn, drawn) / drawn.shape[2] + drawn[..., 0].size * np.log(2 * np.pi)
        return float(2 * (losses.mean(axis=1).sum() - problem.constant(dispersion)) + prior)
