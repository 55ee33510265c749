"""What the Laplace objective and the M-step's objective have in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from pglmm._model.matrices import times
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

    @cached_property
    def gradient(self) -> Array:
        return self._gradient()

    @property
    def ignored_gradient(self) -> Array | None:
        return None

    @property
    def penalty_scale(self) -> float:
        # A Gaussian penalty stands against the residual sum of squares, as in the plain lasso.
        is_normal = self.problem.likelihood.is_normal
        return 1 / self.problem.dispersion(self.theta) if is_normal else 1.0

    @property
    def variance_parameters(self) -> slice:
        return slice(self.problem.p, self.problem.size - self.problem.likelihood.has_dispersion)

    def curvature(self, index: Indices) -> Array:
        return working_curvature(self.problem, self.theta, self.mode, self.gradient, index)

    def _chain_rule(
        self,
        by_eta: Array,
        by_loadings: list[tuple[Part, Array]],
        of_dispersion: Callable[[float], float],
    ) -> Array:
        """The gradient in theta, from those in X beta and in each part's values.

        `of_dispersion` is differenced, which spares each family a set of derivatives.
        """
        problem = self.problem
        gradient = np.zeros(problem.size)
        gradient[: problem.p] = times(problem.X.T, by_eta)
        for part, by_values in by_loadings:
            term = problem.terms[part.term]
            by_gamma = np.zeros(term.covariance.shape)
            if term.covariance.is_diagonal:
                diagonal = np.einsum("nr,nr->r", term.Z[:, part.columns], by_values)
                by_gamma[part.columns, part.columns] = diagonal
            else:
                by_gamma[:, part.columns] = term.Z.T @ by_values
            gradient[problem.slices[part.term]] = term.covariance.pull_back(by_gamma)
        if problem.likelihood.has_dispersion:
            step = np.zeros(problem.size)
            step[-1] = 1e-4
            below, above = (problem.dispersion(self.theta + each) for each in (-step, step))
            rise = of_dispersion(above) - of_dispersion(below)
            gradient[-1] = (rise - problem.constant(above) + problem.constant(below)) / 2e-4
        return gradient
