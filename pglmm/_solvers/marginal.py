"""What the Laplace objective and the M-step's objective have in common."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from pglmm._model.matrices import column_sums
from pglmm._model.problem import Problem
from pglmm._solvers.curvature import working_curvature
from pglmm._solvers.loadings import Part
from pglmm._solvers.modes import Mode
from pglmm._types import Array, Indices


class MarginalPoint(ABC):
    """An estimate of the marginal negative log-likelihood at one theta."""

    mode: Mode
    value: float

    def __init__(self, problem: Problem, theta: Array) -> None:
        self.problem = problem
        self.theta = theta

    @abstractmethod
    def _gradient(self) -> Array: ...

    @abstractmethod
    def at(self, theta: Array) -> "MarginalPoint":
        """The same loss at another theta."""

    @cached_property
    def gradient(self) -> Array:
        return self._gradient()

    def fall_to(self, other: Self) -> float:
        return self.value - other.value

    @property
    def penalty_scale(self) -> float:
        return self.problem.likelihood_at(self.theta).penalty_scale

    @property
    def variance_parameters(self) -> slice:
        return slice(self.problem.p, self.problem.extras.start)

    def curvature(self, index: Indices) -> Array:
        problem, gradient = self.problem, self.gradient
        return working_curvature(problem, self.theta, self.mode, gradient, self._row_slopes, index)

    def _chain_rule(
        self, by_eta: Array, by_loadings: list[tuple[Part, Array]], by_extras: Array
    ) -> Array:
        """The gradient in theta, from those in X beta, in each part's values and in the extras."""
        problem = self.problem
        gradient = np.zeros(problem.size)
        gradient[: problem.p] = column_sums(problem.X, by_eta)
        for part, by_values in by_loadings:
            term = problem.terms[part.term]
            by_parameters = term.covariance.pull_back(term.Z, by_values, part.columns)
            gradient[problem.slices[part.term]] = by_parameters
        gradient[problem.extras] = by_extras
        return gradient

    @cached_property
    def _row_slopes(self) -> Array:
        return self.problem.row_slopes(self.theta, self.mode.eta)
