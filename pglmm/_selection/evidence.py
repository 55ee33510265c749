"""The last stage of a selection: from the path's models to the most probable one."""

from dataclasses import dataclass, replace

import numpy as np

from pglmm._laplace.evidence import Posterior
from pglmm._laplace.factors import factor_start
from pglmm._laplace.objective import require_finite_likelihood
from pglmm._laplace.start import with_variances
from pglmm._model.path import Path
from pglmm._model.penalties import Penalty
from pglmm._model.priors import Prior
from pglmm._model.problem import Problem
from pglmm._model.terms import FIXED, Members, ModelSpace
from pglmm._selection.climb import Climber
from pglmm._types import Array, Mask

_PATH_STARTS = 2  # the path's models are nested, so more would mostly repeat these climbs


@dataclass(frozen=True, eq=False)
class Winner:
    """The most probable model that was found, and how to fit it."""

    trail: list[Members]  # the climb that ends in it
    scores: list[float]  # their log posteriors
    bayes_factors: Array  # for each effect
    converged: bool
    start: Array
    free: Mask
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
            climber.is_settled(model),
            *self._start(model),
            self._penalty(model),
        )

    def _members(self, theta: Array) -> Members:
        problem = self.problem
        present = dict(enumerate(problem.alive(theta))) | {FIXED: theta[: problem.p] != 0}
        found = (i for factor, own in present.items() for i in self.space.holding(factor, own))
        return self.space.always | self.space.with_needs(found)

    def _start(self, model: Posterior) -> tuple[Array, Mask]:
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
        theta[problem.extras] = model.extras
        theta = with_variances(problem, theta, variances, free)
        return factor_start(problem, theta, free, [1.0 * (own == 0) for own in variances]), free

    def _penalty(self, model: Posterior) -> Penalty:
        """The candidates' priors. With few groups a slope's variance often collapses without them.

        One more power of the standard deviation moves a log-normal posterior's peak to its mean,
        which is the variance that a new group is predicted with.
        """
        problem, layout, space = self.problem, model.layout, self.space
        group, (ridge, barrier) = np.arange(problem.size), np.zeros((2, problem.size))
        ridge[layout.fixed_columns] = layout.is_candidate / layout.fixed_sd**2
        on_slope = self.prior.of_variances(np.array(True))
        for i in set(layout.owners) - space.always:
            effect = space.effects[i]
            rows = np.isin(problem.terms[effect.factor].covariance.row_of, effect.columns)
            own = problem.slices[effect.factor].start + np.flatnonzero(rows)
            group[own], barrier[own[0]] = own[0], on_slope.rise + 1
            ridge[own[0]] = on_slope.precision(np.array(model.variances[i]))
        ridge /= problem.likelihood_at(model.extras).penalty_scale  # a prior is not scaled
        return replace(Penalty.none(problem.size), group=group, ridge=ridge, barrier=barrier)
