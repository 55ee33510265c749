"""Expectation propagation: a Gaussian site stands in for each row's likelihood.

Laplace's sites are the likelihood's expansion at the mode. These instead match the mean and the
variance that the true likelihood would give the row, so they also serve tiny binary groups, where
Laplace's hide a random slope with a log Bayes factor of 20.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from pglmm._compiled import compiled
from pglmm._model.elementary import exp
from pglmm._model.problem import Problem
from pglmm._solvers.joint import JointNormal
from pglmm._threads import ordered_map
from pglmm._types import Array

_MOST_NODES, _NODE_ERROR = 10, 0.01  # fewer are taken where the rows' errors sum to less
_OFF_CENTRE = 1.5  # standard deviations, beyond which those nodes do not measure a mean
_LEAST_VARIANCE = 1e-12  # a row whose covariates are all zero has none
_CHUNK_ROWS = 8_192  # so that the rows at their nodes stay in the processor's cache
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

    The nodes are placed by the likelihood's expansion at `eta`.
    """

    def __init__(
        self, problem: Problem, normal: JointNormal, sites: Sites, eta: Array, dispersion: float
    ) -> None:
        self.problem, self.dispersion, self._eta = problem, dispersion, eta
        variances = np.maximum(normal.fitted_variances(), _LEAST_VARIANCE)
        self._rows = (problem.offset, normal.fitted, variances, sites.weights, sites.weighted_z)
        self._nodes, self._powers = _rule(_node_count(variances))
        self.log_likelihood, self._matched = self._integrals(dispersion)

    def _integrals(self, dispersion: float) -> tuple[float, Sites]:
        problem, likelihood, nodes = self.problem, self.problem.likelihood, self._nodes
        matched = Sites(*np.empty((2, len(problem.y))))

        def of_chunk(rows: slice) -> float:
            y, eta, prior = problem.y[rows], self._eta[rows], problem.weights[rows]
            score = prior * likelihood.loss_and_score(y, eta, self.dispersion)[1]
            second = prior * likelihood.curvature(y, eta, self.dispersion)[0]
            offset, fitted, variances, weights, weighted_z = (each[rows] for each in self._rows)
            cavities, at = np.empty((5, len(y))), np.empty((len(nodes), len(y)))
            _place(
                eta,
                score,
                second,
                offset,
                fitted,
                variances,
                weights,
                weighted_z,
                nodes,
                cavities,
                at,
            )
            logs = likelihood.loss(y, at, dispersion)
            top = _tilt(logs, nodes, prior, cavities)
            moments = self._powers @ exp(logs)
            _match(moments, cavities, fitted, matched.weights[rows], matched.weighted_z[rows])
            return float(top + np.log(moments[0] * cavities[_JACOBIAN]).sum())

        chunks = [slice(low, low + _CHUNK_ROWS) for low in range(0, len(problem.y), _CHUNK_ROWS)]
        total = sum(ordered_map(of_chunk, chunks, parallel=len(chunks) > 2))
        return total + problem.constant(dispersion), matched

    def improved(self, used: float) -> tuple[Sites, float]:
        """The sites that match these moments, and the next dispersion."""
        return self._matched, self._next_dispersion()

    def _next_dispersion(self) -> float:
        """One Newton step in its logarithm, of at most one."""
        if not self.problem.likelihood.has_dispersion:
            return self.dispersion
        sides = self.dispersion * np.exp([-_DIFFERENCE, _DIFFERENCE])
        below, above = (self._integrals(side)[0] - self.log_likelihood for side in sides)
        slope, curvature = (above - below) / (2 * _DIFFERENCE), -(above + below) / _DIFFERENCE**2
        return float(self.dispersion * np.exp(slope / max(curvature, abs(slope), 1e-6)))


@cache
def _rule(count: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes, and their weights times the powers 0, 1 and 2 of them."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum() * nodes ** np.arange(3)[:, None]


def _node_count(variances: Array) -> int:
    """With n nodes a logistic row's error is at most about (n - 1)! (sd / pi)^(2n)."""
    square = np.square(variances / np.pi**2)
    sums = {4: square @ square, 6: (square * square) @ square}
    enough = (n for n, total in sums.items() if math.factorial(n - 1) * total < _NODE_ERROR)
    return next(enough, _MOST_NODES)


# The rows of `cavities`, all relative to the fitted f: the precision without the site, the site's
# score, the nodes' centre and spread, and that spread over the posterior's.
_PRECISION, _SCORE, _CENTRE, _SD, _JACOBIAN = range(5)


@compiled
def _place(
    eta: Array, score: Array, second: Array, offset: Array, fitted: Array, variances: Array,
    weights: Array, weighted_z: Array, nodes: Array, cavities: Array, at: Array,
) -> None:  # fmt: skip
    """Fill `cavities`, and `at` with the linear predictor at each node of each row."""
    for n in range(len(eta)):
        precision = max(1 / variances[n] - weights[n], _LEAST_VARIANCE / variances[n])
        own, variance = weighted_z[n] - weights[n] * fitted[n], 1 / (precision + second[n])
        cavities[_PRECISION, n], cavities[_SCORE, n] = precision, own
        pull = score[n] + second[n] * (eta[n] - offset[n] - fitted[n])
        cavities[_CENTRE, n], cavities[_SD, n] = (pull - own) * variance, np.sqrt(variance)
        cavities[_JACOBIAN, n] = np.sqrt(variance / variances[n])
    for m in range(len(nodes)):
        for n in range(len(eta)):
            at[m, n] = offset[n] + fitted[n] + cavities[_CENTRE, n] + cavities[_SD, n] * nodes[m]


@compiled
def _tilt(losses: Array, nodes: Array, weights: Array, cavities: Array) -> float:
    """Turn (nodes, rows) losses into log densities less each row's largest, and sum those."""
    top = np.full(len(weights), -np.inf)
    for m in range(len(nodes)):
        for n in range(len(top)):
            shift = cavities[_CENTRE, n] + cavities[_SD, n] * nodes[m]
            cavity = shift * (cavities[_PRECISION, n] / 2 * shift + cavities[_SCORE, n])
            losses[m, n] = own = nodes[m] ** 2 / 2 - cavity - weights[n] * losses[m, n]
            top[n] = own if own > top[n] else top[n]
    total = 0.0
    for n in range(len(top)):
        total += top[n]
    for m in range(len(nodes)):
        for n in range(len(top)):
            losses[m, n] -= top[n]
    return total


@compiled
def _match(
    moments: Array, cavities: Array, fitted: Array, weights: Array, weighted_z: Array
) -> None:
    """Fill the sites that would give these moments of the nodes."""
    for n in range(len(fitted)):
        mean = moments[1, n] / moments[0, n]
        variance, sd = moments[2, n] / moments[0, n] - mean**2, cavities[_SD, n]
        if not (abs(mean) < _OFF_CENTRE and variance > _LEAST_VARIANCE):
            mean, variance = 0.0, 1.0
        weights[n] = max(1 / (variance * sd**2) - cavities[_PRECISION, n], 0.0)
        shift = (cavities[_CENTRE, n] + mean * sd) * (cavities[_PRECISION, n] + weights[n])
        weighted_z[n] = cavities[_SCORE, n] + shift + weights[n] * fitted[n]
