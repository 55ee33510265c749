"""The last stage of a selection: from the path's models to the most probable one."""

from dataclasses import dataclass, replace

import numpy as np

from pglmm._laplace.evidence import Posterior
from pglmm._laplace.factors import factor_start
from pglmm._laplace.objective import require_finite_likelihood
from pglmm._laplace.start import with_variances
from pglmm._model.penalties import Penalty
from pglmm._model.priors import E, Prior
from pglmm._model.problem import Problem
from pglmm._model.terms import FIXED, Members, ModelSpace
from pglmm._selection.climb import Climber
from pglmm._selection.path import Path
from pglmm._types import Array

_PATH_STARTS = int(E("ST", 2))


@dataclass(frozen=True, eq=False)
class Winner:
    """The most probable model that was found, and how to fit it."""

    trail: list[Members]  # the climb that ends in it
    scores: list[float]  # their log posteriors
    bayes_factors: Array  # for each effect
    converged: bool
    start: Array
    free: Array
    penalty: Penalty


class EvidenceStage:
    def __init__(self, problem: Problem, space: ModelSpace, prior: Prior) -> None:
        self.problem, self.space, self.prior = problem, space, prior
        self.climber = Climber(problem, space, prior)

    def log_posterior(self, theta: Array) -> float:
        """Of the model that has the effects that are not zero in theta."""
        return self.climber.score(self._members(theta))

    def winner(self, path: Path) -> Winner:
        climber = self.climber
        proposed = dict.fromkeys(self._members(step.model.theta) for step in path.steps)
        starts = sorted(proposed, key=lambda members: -climber.score(members))[:_PATH_STARTS]
        trail = climber.best([*starts, self.space.always])
        model = climber.fit(trail[-1])
        require_finite_likelihood(np.inf if model is None else model.log_evidence)
        assert model is not None
        return Winner(
            trail,
            [climber.score(members) for members in trail],
            climber.bayes_factors(model),
            model.converged,
            *self._start(model),
            self._penalty(model),
        )

    def _members(self, theta: Array) -> Members:
        problem, effects = self.problem, self.space.effects
        present = dict(enumerate(problem.alive(theta))) | {FIXED: theta[: problem.p] != 0}
        found = (i for i, own in enumerate(effects) if present[own.factor][own.columns].any())
        return self.space.always | self.space.with_needs(found)

    def _start(self, model: Posterior) -> tuple[Array, Array]:
        """Theta at the model's mode, and which of it the model has."""
        problem, layout = self.problem, model.layout
        variances = [np.zeros(term.Z.shape[1]) for term in problem.terms]
        for own, effects in zip(variances, layout.random, strict=True):
            for i in effects:
                rows = self.space.effects[i].columns
                own[rows] = model.variances[i] / len(rows)
        free = problem.free([own > 0 for own in variances])
        free[: problem.p] = np.isin(np.arange(problem.p), layout.fixed_columns)
        theta = np.zeros(problem.size)
        theta[layout.fixed_columns] = model.beta
        if problem.likelihood.has_dispersion:
            theta[-1] = np.log(model.dispersion)
        theta = with_variances(problem, theta, variances, free)
        return factor_start(problem, theta, free, [1.0 * (own == 0) for own in variances]), free

    def _penalty(self, model: Posterior) -> Penalty:
        """The priors under which the model is fitted: see `Prior.final_variances`."""
        problem, layout, space = self.problem, model.layout, self.space
        variances = self.prior.final_variances(model.beta, layout.fixed_sizes)
        # A Gaussian penalty is divided by the dispersion.
        unit = model.dispersion if problem.likelihood.is_normal else 1.0
        ridge, barrier = np.zeros((2, problem.size))
        ridge[layout.fixed_columns] = layout.is_candidate * unit / variances
        group = np.arange(problem.size)
        for i in layout.owners:
            effect = space.effects[i]
            rows = problem.terms[effect.factor].covariance.row_of
            own = problem.slices[effect.factor].start + np.flatnonzero(np.isin(rows, effect.columns))
            group[own], barrier[own[0]] = own[0], E("BC", 2) if space.is_candidate[i] else E("BG", 0)
        return replace(Penalty.none(problem.size), group=group, ridge=ridge, barrier=barrier)
