"""Updates of the likelihood's own parameters, such as a dispersion, given the linear predictor."""

import numpy as np

from pglmm._averaging.chain import State
from pglmm._model.priors import log_prior_of_extras
from pglmm._model.problem import Problem
from pglmm._types import Array

_ACCEPTANCE = 0.44  # the best for a random walk in one dimension
_STEPS = 2  # for each parameter, which together nearly forget the last value


class OwnParameters:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.rate = problem, 0.0
        count = len(problem.likelihood.start)
        self._log_steps = np.full(count, np.log(4 / problem.sample_size**0.5))

    def update(self, state: State, rng: np.random.Generator) -> None:
        for extras, f in zip(state.extras, state.f, strict=True):
            if len(extras):
                self._update(extras, self.problem.offset + f, rng)

    def _update(self, current: Array, eta: Array, rng: np.random.Generator) -> None:
        problem = self.problem

        def log_posterior(extras: Array) -> float:
            likelihood = problem.likelihood_at(extras)
            loss = float(problem.weights @ likelihood.loss(problem.y, eta))
            return problem.constant(likelihood) - loss + log_prior_of_extras(likelihood, extras)

        here = log_posterior(current)
        for j in [*range(len(current))] * _STEPS:
            new = current.copy()
            new[j] += np.exp(self._log_steps[j]) * rng.standard_normal()
            there = log_posterior(new)
            is_taken = bool(there - here > -rng.standard_exponential())
            self._log_steps[j] += self.rate * (is_taken - _ACCEPTANCE)
            if is_taken:
                current[:], here = new, there
