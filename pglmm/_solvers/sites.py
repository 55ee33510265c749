"""Expectation propagation: a Gaussian site stands in for each row's likelihood.

Laplace's sites are the likelihood's expansion at the mode. These instead match the mean and the
variance that the true likelihood would give the row, so they also serve tiny binary groups, where
Laplace's hide a random slope with a log Bayes factor of 20.
"""

from dataclasses import dataclass

import numpy as np

from pglmm._model.problem import Problem
from pglmm._solvers.joint import JointNormal
from pglmm._types import Array

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_MOMENTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum() * _NODES ** np.arange(3)[:, None]
_OFF_CENTRE = 1.5  # standard deviations, beyond which those nodes do not measure a mean
_LEAST_VARIANCE = 1e-12  # a row whose covariates are all zero has none
_DIFFERENCE = 0.01  # in the log of the dispersion


@dataclass(frozen=True, eq=False)
class Sites:
    """Each is exp(weighted_z f - weights f^2 / 2), where f is eta less the offset."""

    weights: Array
    weighted_z: Array

    @classmethod
    def expanded(cls, problem: Problem, eta: Array, dispersion: float) -> "Sites":
        likelihood = problem.likelihood
        score = problem.weights * likelihood.loss_and_score(problem.y, eta, dispersion)[1]
        weights = problem.weights * likelihood.curvature(problem.y, eta, dispersion)[0]
        return cls(weights, score + weights * (eta - problem.offset))

    def score(self, f: Array) -> Array:
        return self.weighted_z - self.weights * f

    def towards(self, other: "Sites", share: float) -> "Sites":
        return Sites(
            self.weights + share * (other.weights - self.weights),
            self.weighted_z + share * (other.weighted_z - self.weighted_z),
        )


class ExactRows:
    """A Gaussian response is its own sites."""

    def __init__(self, problem: Problem, normal: JointNormal, dispersion: float) -> None:
        self.problem, self.eta = problem, problem.offset + normal.fitted
        loss = problem.likelihood.loss(problem.y, self.eta, dispersion)
        self.log_likelihood = float(problem.constant(dispersion) - problem.weights @ loss)

    def improved(self, used: float) -> tuple[Sites, float]:
        """The next sites and dispersion, where the fit has `used` degrees of freedom."""
        problem = self.problem
        squares = problem.weights @ (problem.y - self.eta) ** 2
        dispersion = max(float(squares / max(problem.sample_size - used, 1e-3)), 1e-14)
        return Sites.expanded(problem, self.eta, dispersion), dispersion


class TiltedRows:
    """Each row's posterior with its true likelihood in place of its site, by quadrature.

    The nodes are placed by the likelihood's expansion at `eta`. All is relative to the fitted f.
    """

    def __init__(
        self, problem: Problem, normal: JointNormal, sites: Sites, eta: Array, dispersion: float
    ) -> None:
        self.problem, self.dispersion, self._fitted = problem, dispersion, normal.fitted
        precision = 1 / np.maximum(normal.fitted_variances(), _LEAST_VARIANCE)
        self._cavity = np.maximum(precision - sites.weights, _LEAST_VARIANCE * precision)
        self._score, expanded = sites.score(normal.fitted), Sites.expanded(problem, eta, dispersion)
        self._sd = (self._cavity + expanded.weights) ** -0.5
        self._centre = (expanded.score(normal.fitted) - self._score) * self._sd**2
        shifts = self._centre + self._sd * _NODES[:, None]
        self._eta = problem.offset + normal.fitted + shifts
        self._others = _NODES[:, None] ** 2 / 2 - shifts * (self._cavity / 2 * shifts + self._score)
        self._jacobian = float(np.log(self._sd**2 * precision).sum() / 2)
        self.log_likelihood, self._moments = self._integrals(dispersion)

    def _integrals(self, dispersion: float) -> tuple[float, Array]:
        problem = self.problem
        logs = self._others - problem.weights * problem.likelihood.loss(
            problem.y, self._eta, dispersion
        )
        top = logs.max(axis=0)
        moments = _MOMENTS @ np.exp(logs - top)
        total = (top + np.log(moments[0])).sum() + self._jacobian + problem.constant(dispersion)
        return float(total), moments[1:] / moments[0]

    def improved(self, used: float) -> tuple[Sites, float]:
        """The sites that match these moments, and the next dispersion."""
        mean, variance = self._moments[0], self._moments[1] - self._moments[0] ** 2
        measured = (np.abs(mean) < _OFF_CENTRE) & (variance > _LEAST_VARIANCE)
        precision = 1 / (np.where(measured, variance, 1.0) * self._sd**2)
        shift = self._centre + np.where(measured, mean, 0.0) * self._sd
        weights = np.maximum(precision - self._cavity, 0.0)
        score = self._score + shift * (self._cavity + weights)
        return Sites(weights, score + weights * self._fitted), self._next_dispersion()

    def _next_dispersion(self) -> float:
        """One Newton step in its logarithm, of at most one."""
        if not self.problem.likelihood.has_dispersion:
            return self.dispersion
        sides = self.dispersion * np.exp([-_DIFFERENCE, _DIFFERENCE])
        below, above = (self._integrals(side)[0] - self.log_likelihood for side in sides)
        slope, curvature = (above - below) / (2 * _DIFFERENCE), -(above + below) / _DIFFERENCE**2
        return float(self.dispersion * np.exp(slope / max(curvature, abs(slope), 1e-6)))
