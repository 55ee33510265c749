"""Predictions, residuals and survival curves, from encoded rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pglmm._data.design import Design, Rows
from pglmm._model.likelihoods import Likelihood
from pglmm._model.matrices import dense
from pglmm._results import hazards
from pglmm._results.scale import UserScale
from pglmm._types import Array, Indices

# The trapezoid rule converges faster here than Gauss-Hermite. It goes so many standard deviations
# out, by steps of at most so much in the linear predictor.
_REACH, _STEP, _MOST_STEPS = 7.0, 0.35, 200
_SIMULATIONS = 10_000


@dataclass(frozen=True, eq=False)
class Predictor:
    """At one value of all the parameters."""

    design: Design
    theta: Array
    modes: list[Array]  # each term's standardised effects, (groups, q)

    @property
    def scale(self) -> UserScale:
        return UserScale(self.design)

    @cached_property
    def likelihood(self) -> Likelihood:
        """Of the rows of the fit."""
        return self.scale.likelihood(self.theta, self.design.rows)

    def _effects(self, i: int) -> Array:
        """Of term i's levels, and then the conditional means of their relatives'."""
        effects, relatives = self.scale.effects(self.modes[i], i), self.design.random[i].relatives
        kinship = self.design.problem.terms[i].groups.kinship
        if relatives is None or kinship is None or not len(relatives.labels):
            return effects
        return np.vstack([effects, relatives.shared @ kinship.solve(effects)])

    def ranef(self, i: int) -> pd.DataFrame:
        own = self.design.random[i]
        index = own.levels.copy()
        if own.relatives is not None and len(own.relatives.labels):
            index = pd.Index([*own.levels, *own.relatives.labels], name=own.name)
        return pd.DataFrame(self._effects(i), index=index, columns=list(own.effects.names))

    def linear(self, rows: Rows, fixed_only: bool) -> Array:
        """The linear predictor; for survival, the log hazard relative to the baseline."""
        beta = self.scale.beta(self.theta)
        beta[: self.scale.shown.start] = 0
        eta = rows.offset + rows.X @ beta
        for i, (Z, codes) in enumerate([] if fixed_only else rows.random):
            effects = self._effects(i)
            if self.design.source.is_blocks:
                eta += Z @ effects[:, 0]
            else:
                eta += (dense(Z) * effects[codes]).sum(axis=1) * (codes >= 0)
        return eta

    def unknown_variances(self, rows: Rows, fixed_only: bool) -> Array:
        """(terms, rows): the variance of the random effects that `linear` leaves out."""
        variances = np.zeros((len(rows.random), len(rows.offset)))
        for i, (Z, codes) in enumerate(rows.random):
            gamma = self.scale.gamma(self.theta, i) * self.design.random[i].scale ** 0.5
            if self.design.source.is_blocks:
                variances[i] = (Z * Z).sum(axis=1, dtype=float) * gamma[0, 0] ** 2 * fixed_only
            else:
                variances[i] = ((dense(Z) @ gamma) ** 2).sum(axis=1) * (fixed_only | (codes < 0))
        return variances

    def expected(self, rows: Rows, eta: Array) -> Array:
        """The mean of the response, or the probability of each of its categories."""
        return self.scale.likelihood(self.theta, rows).expected(eta)

    def mean(self, rows: Rows, eta: Array, variance: Array) -> Array:
        """E[expected(eta + e)] with e ~ N(0, variance)."""
        likelihood = self.scale.likelihood(self.theta, rows)
        if likelihood.link in ("identity", "log"):
            return likelihood.expected(eta + variance / 2 * (likelihood.link == "log"))
        return _normal_average(likelihood.expected, eta, variance)

    def outcomes(self, rows: Rows, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        """Random responses; `weights` are binomial trials or Gaussian precisions."""
        return self.scale.likelihood(self.theta, rows).sample(eta, weights, rng)

    def replicates(self, eta: Array, rng: np.random.Generator) -> Array:
        """Random responses for the rows of the fit, and NaN for those with no weight."""
        response = self.design.response
        sizes = self.likelihood.sizes(response.weights, response.trials)
        return np.where(
            response.weights > 0, self.outcomes(self.design.rows, eta, sizes, rng), np.nan
        )

    def moments(self, eta: Array) -> tuple[Array, Array]:
        """The mean and the variance of each row of the fit."""
        response, likelihood = self.design.response, self.likelihood
        mean, sizes = likelihood.mean(eta), likelihood.sizes(response.weights, response.trials)
        return mean, np.maximum(likelihood.variance(eta) / sizes, 1e-300)

    def log_densities(self, eta: Array) -> Array:
        """Of each row of the fit, times its weight."""
        response, likelihood = self.design.response, self.likelihood
        if response.times is not None:
            baseline, strata = self.scale.baseline(self.theta), self.design.rows.strata
            return response.weights * baseline.log_likelihood(response, strata, eta)
        constants = likelihood.constants(response.y, response.weights, response.trials)
        return constants - response.weights * likelihood.loss(response.y, eta)

    def survival(self, eta: Array, strata: Indices, variance: Array, times: Array) -> Array:
        """(rows, times): the chance of no event yet, averaged over a normal log frailty."""
        total = eta[:, None] + self.scale.baseline(self.theta).log_cumulative(times)[strata]
        if variance.any():
            return _normal_average(hazards.survival, total, variance[:, None])
        return hazards.survival(total)

    def residuals(self, kind: str) -> Array:
        """Given the random effects. For survival, those of the event count against its hazard."""
        response, likelihood = self.design.response, self.likelihood
        eta = self.linear(self.design.rows, fixed_only=False)
        if response.times is not None:
            baseline = self.scale.baseline(self.theta)
            expected = baseline.expected_events(response, self.design.rows.strata, eta)
            eta = np.log(np.maximum(expected, 1e-300))
        mean = likelihood.mean(eta)
        raw = response.y - mean
        if kind == "response":
            return raw
        if kind == "working":
            return raw / np.maximum(likelihood.mean_slope(eta), 1e-300)
        if kind == "pearson":
            variance = 1.0 if likelihood.is_normal else np.maximum(likelihood.variance(eta), 1e-300)
            return raw * np.sqrt(response.weights / variance)
        deviance = response.weights * likelihood.deviance(response.y, eta)
        return np.sign(raw) * np.sqrt(np.maximum(deviance, 0))

    def interval(
        self,
        rows: Rows,
        kind: str,
        level: float,
        covariance: tuple[Indices, Array] | None,
        weights: Array,
        rng: np.random.Generator,
    ) -> Array:
        """(2, rows): bounds for a new group's linear predictor, mean or observation.

        Each variance is raised by K / (K - 1) for its bias, and the normal is widened to a t with
        Satterthwaite's degrees of freedom, since the variances are estimates from K groups.
        """
        eta = self.linear(rows, fixed_only=True)
        degrees = np.array([max(len(own.levels) - 1, 1) for own in self.design.random])[:, None]
        parts = self.unknown_variances(rows, fixed_only=True)
        if covariance is not None:
            X = dense(rows.X[:, covariance[0]])
            parts = np.vstack([parts, (X @ covariance[1] * X).sum(axis=1)])
            degrees = np.vstack([degrees, np.min(degrees, initial=len(self.design.rows.offset))])
        parts *= 1 + 1 / degrees
        variance, wobble = parts.sum(axis=0), (parts**2 / degrees).sum(axis=0)
        if kind == "observation" and self.likelihood.is_normal:
            variance, kind = variance + self.likelihood.dispersion / weights, "link"
        freedom = np.clip(variance**2 / np.maximum(wobble, 1e-300), 1, 1e7)
        tail = (1 - level) / 2
        if kind != "observation":
            bounds = eta + np.outer([1, -1], special.stdtrit(freedom, tail) * np.sqrt(variance))
            return bounds if kind == "link" else self.expected(rows, bounds)
        bounds, likelihood = np.empty((2, len(eta))), self.scale.likelihood(self.theta, rows)
        for block in np.array_split(np.arange(len(eta)), 1 + len(eta) // 100):
            spread = rng.standard_t(freedom[block], (_SIMULATIONS, len(block)))
            drawn = eta[block] + np.sqrt(variance[block]) * spread
            outcomes = likelihood.on(block).sample(drawn, weights[block], rng)
            bounds[:, block] = np.quantile(
                outcomes, [tail, 1 - tail], axis=0, method="inverted_cdf"
            )
        return bounds


def _normal_average(function: Callable[[Array], Array], centre: Array, variance: Array) -> Array:
    sd = np.sqrt(variance)
    if not sd.any():
        return function(centre)
    steps = int(min(_REACH * max(sd.max() / _STEP, 1.5), _MOST_STEPS))
    grid = np.linspace(-_REACH, _REACH, 2 * steps + 1)
    density = np.exp(-(grid**2) / 2)
    return np.asarray(
        sum(
            w * function(centre + sd * z)
            for z, w in zip(grid, density / density.sum(), strict=True)
        )
    )
