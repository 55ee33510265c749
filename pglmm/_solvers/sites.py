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
from pglmm._model.likelihoods import Likelihood
from pglmm._model.problem import Problem
from pglmm._solvers.joint import JointNormal
from pglmm._solvers.quadratic import solve_positive
from pglmm._threads import ordered_map
from pglmm._types import Array

_MOST_NODES, _NODE_ERROR = 10, 0.01  # fewer are taken where the rows' errors sum to less
_OFF_CENTRE = 1.5  # standard deviations, beyond which those nodes do not measure a mean
_LEAST_VARIANCE = 1e-12  # a row whose covariates are all zero has none
_CHUNK_ROWS = 8_192  # so that the rows at their nodes stay in the processor's cache
_SLIGHT_GAIN = 1e-3  # in the log-likelihood: a step in the extras that promises less is not checked
_DIFFERENCE = 0.01  # in each of the family's extras


@dataclass(frozen=True, eq=False)
class Sites:
    """Each is exp(weighted_z f - weights f^2 / 2), where f is eta less the offset."""

    weights: Array
    weighted_z: Array

    @classmethod
    def expanded(cls, problem: Problem, eta: Array, extras: Array) -> "Sites":
        likelihood = problem.likelihood_at(extras)
        score = problem.weights * likelihood.loss_and_score(problem.y, eta)[1]
        weights = problem.weights * likelihood.working_weights(problem.y, eta)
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

    def __init__(self, problem: Problem, normal: JointNormal, extras: Array) -> None:
        self.problem, self.eta = problem, problem.offset + normal.fitted
        likelihood = problem.likelihood_at(extras)
        loss = likelihood.loss(problem.y, self.eta)
        self.log_likelihood = float(problem.constant(likelihood) - problem.weights @ loss)

    def improved(self, used: float) -> tuple[Sites, Array]:
        """The next sites and extras, where the fit has `used` degrees of freedom."""
        problem = self.problem
        squares = problem.weights @ (problem.y - self.eta) ** 2
        extras = np.log([max(float(squares / max(problem.sample_size - used, 1e-3)), 1e-14)])
        return Sites.expanded(problem, self.eta, extras), extras


class TiltedRows:
    """Each row's posterior with its true likelihood in place of its site, by quadrature.

    The nodes are placed by the likelihood's expansion at `eta`.
    """

    def __init__(
        self, problem: Problem, normal: JointNormal, sites: Sites, eta: Array, extras: Array
    ) -> None:
        self.problem, self.extras, self._eta = problem, extras, eta
        variances = np.maximum(normal.fitted_variances(), _LEAST_VARIANCE)
        self._rows = (problem.offset, normal.fitted, variances, sites.weights, sites.weighted_z)
        self._nodes, self._powers = _rule(_node_count(variances))
        self._cavities: dict[int, tuple[Array, Array]] = {}  # and nodes, of each chunk
        self._placing, self.matched = problem.likelihood_at(extras), Sites(*np.empty((2, len(eta))))
        self._logs = self._integrals(self._placing, self.matched)
        self.log_likelihood = float(self._logs.sum()) + problem.constant(self._placing)

    def _placed(self, rows: slice) -> tuple[Array, Array]:
        """The rows' cavities, and the linear predictor at their nodes."""
        problem, likelihood = self.problem, self._placing.on(rows)
        y, eta, prior = problem.y[rows], self._eta[rows], problem.weights[rows]
        score = prior * likelihood.loss_and_score(y, eta)[1]
        second = prior * likelihood.working_weights(y, eta)
        offset, fitted, variances, weights, weighted_z = (each[rows] for each in self._rows)
        cavities, at = np.empty((5, len(y))), np.empty((len(self._nodes), len(y)))
        _place(
            eta, score, second, offset, fitted, variances, weights, weighted_z, self._nodes,
            cavities, at,
        )  # fmt: skip
        return cavities, at

    def _integrals(self, likelihood: Likelihood, matched: Sites | None = None) -> Array:
        """The log of each row's, without its constant. It fills `matched`."""
        problem, count = self.problem, len(self.problem.y)
        total = np.empty(count)

        def of_chunk(rows: slice) -> None:
            cavities, at = self._cavities.get(rows.start) or self._placed(rows)
            if len(self.extras):
                self._cavities[rows.start] = cavities, at
            logs = likelihood.on(rows).loss(problem.y[rows], at)
            _tilt(logs, self._nodes, problem.weights[rows], cavities, total[rows])
            moments = self._powers @ exp(logs)
            total[rows] += np.log(moments[0] * cavities[_JACOBIAN])
            if matched is not None:
                fitted = self._rows[1][rows]
                _match(moments, cavities, fitted, matched.weights[rows], matched.weighted_z[rows])

        chunks = [slice(low, low + _CHUNK_ROWS) for low in range(0, count, _CHUNK_ROWS)]
        list(ordered_map(of_chunk, chunks, parallel=len(chunks) > 2))
        return total

    def improved(self, used: float) -> tuple[Sites, Array]:
        """The sites that match these moments, and the next extras."""
        return self.matched, self.extras + self._step() if len(self.extras) else self.extras

    def _step(self) -> Array:
        """Newton's, up to one, and only uphill. The extras correlate as the rows' scores do."""
        problem = self.problem
        data = problem.y, problem.weights, problem.trials
        here = self._logs + self._placing.constants(*data)

        def rises(step: Array) -> Array:
            likelihood = problem.likelihood_at(self.extras + step)
            return self._integrals(likelihood) + likelihood.constants(*data) - here

        steps = _DIFFERENCE * np.eye(len(self.extras))
        below, above = (np.array([rises(side * step) for step in steps]) for side in (-1, 1))
        scores = (above - below) / (2 * _DIFFERENCE)
        slopes, curvatures = scores.sum(axis=1), -(above + below).sum(axis=1) / _DIFFERENCE**2
        scores *= (np.maximum(curvatures, 0) / (np.square(scores).sum(axis=1) + 1e-300))[
            :, None
        ] ** 0.5
        information = scores @ scores.T
        np.fill_diagonal(information, np.maximum(np.maximum(curvatures, np.abs(slopes)), 1e-6))
        step = solve_positive(information, slopes)
        step /= max(np.abs(step).max(), 1.0)
        while slopes @ step > _SLIGHT_GAIN and not rises(step).sum() > slopes @ step / 4:
            step /= 2
        return step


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
def _tilt(losses: Array, nodes: Array, weights: Array, cavities: Array, top: Array) -> None:
    """Turn (nodes, rows) losses into log densities less each row's largest, which is `top`."""
    top[:] = -np.inf
    for m in range(len(nodes)):
        for n in range(len(top)):
            shift = cavities[_CENTRE, n] + cavities[_SD, n] * nodes[m]
            cavity = shift * (cavities[_PRECISION, n] / 2 * shift + cavities[_SCORE, n])
            losses[m, n] = own = nodes[m] ** 2 / 2 - cavity - weights[n] * losses[m, n]
            top[n] = own if own > top[n] else top[n]
    for m in range(len(nodes)):
        for n in range(len(top)):
            losses[m, n] -= top[n]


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
