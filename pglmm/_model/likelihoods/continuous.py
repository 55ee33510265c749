"""Measurements: normal, positive and skewed, or shares of a whole."""

from typing import Self

import numpy as np
from scipy import special

from pglmm._model.elementary import exp, expm1, gamma_slopes, logistic_slopes, softplus
from pglmm._model.likelihoods.base import MAX_ETA, Likelihood
from pglmm._types import Array

_TINY = float(np.finfo(float).tiny)  # a simulated response must not round to the edge of its range
_SATURATING_STEPS = 8  # of Newton's method, which starts within a unit of the answer


class Normal(Likelihood):
    """Gaussian with variance dispersion / weight."""

    family, link, stan_code = "gaussian", "identity", 0
    effect_scale = 0.5  # the response is standardised
    support, is_normal = "numbers", True
    dispersion_name, start = "Residual variance", np.zeros(1)

    @property
    def penalty_scale(self) -> float:
        return 1 / self.dispersion

    is_discrete, mean_range = False, (-np.inf, np.inf)

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def starting_eta(self, y: Array) -> Array:
        return y

    def loss(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2 * (0.5 / self.dispersion)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.loss(y, eta), (y - eta) / self.dispersion

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return np.full_like(eta, 1 / self.dispersion), np.zeros_like(eta)

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        logs = np.log(weights, out=np.zeros(len(y)), where=(weights > 0) & (weights != 1))
        return (logs - np.log(2 * np.pi * self.dispersion) * (weights > 0)) / 2

    def variance(self, eta: Array) -> Array:
        return np.full_like(eta, self.dispersion)

    def deviance(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        return rng.normal(eta, np.sqrt(self.dispersion / weights))

    def latent_variance(self, mean: float) -> float:
        return self.dispersion


def _spread(values: Array, weights: Array) -> float:
    mean = np.average(values, weights=weights)
    return float(np.average((values - mean) ** 2, weights=weights))


class GammaLog(Likelihood):
    """Gamma with the log link. The dispersion is the shape: the variance is mean^2 / shape."""

    family, link, stan_code = "gamma", "log", 6
    effect_scale = 0.5
    support, is_discrete = "positive", False
    dispersion_name, start = "Shape", np.zeros(1)

    @property
    def penalty_scale(self) -> float:
        return self.dispersion

    def for_data(self, y: Array, weights: Array, W: Array | None = None) -> Self:
        return self._with(start=np.log([0.5 + 1 / _spread(np.log(y), weights)]))

    def mean(self, eta: Array) -> Array:
        return exp(np.minimum(eta, MAX_ETA))

    def mean_slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def starting_eta(self, y: Array) -> Array:
        return np.log(y)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        distance = np.log(y) - eta
        excess = expm1(np.minimum(distance, MAX_ETA))
        return self.dispersion * (excess - distance), self.dispersion * excess

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        second = self.dispersion * self.mean(np.log(y) - eta)
        return second, -second

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        shape = self.dispersion
        return weights * (shape * (np.log(shape) - 1) - special.gammaln(shape) - np.log(y))

    def variance(self, eta: Array) -> Array:
        return self.mean(eta) ** 2 / self.dispersion

    def deviance(self, y: Array, eta: Array) -> Array:
        return 2 * self.loss(y, eta) / self.dispersion

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        return np.maximum(rng.gamma(self.dispersion, self.mean(eta) / self.dispersion), _TINY)

    def latent_variance(self, mean: float) -> float:
        return float(special.polygamma(1, self.dispersion))

    def stan_values(self, y: Array) -> tuple[Array, Array]:
        return np.log(y), y


class BetaLogit(Likelihood):
    """Beta with the logit link. The dispersion is the precision, the sum of the shapes a and b.

    Each log Gamma(a) is taken as log Gamma(a + 1) - log a, which has no pole as a vanishes.
    """

    family, link, stan_code = "beta", "logit", 7
    effect_scale = 0.5  # a share's logit is measured, and moves less than that of a 0/1 outcome
    support, is_discrete, is_log_concave, mean_range = "shares", False, False, (0.0, 1.0)
    dispersion_name, start = "Precision", np.zeros(1)
    _mean = 0.5  # of the data

    @property
    def penalty_scale(self) -> float:
        """A row's information over `typical_curvature`: the precision, unless a shape is small."""
        mean, precision = self._mean, self.dispersion
        trigammas = special.zeta(2, [precision * mean, precision * (1 - mean)])
        return float(precision**2 * mean * (1 - mean) * trigammas.sum())

    def for_data(self, y: Array, weights: Array, W: Array | None = None) -> Self:
        mean = float(np.average(y, weights=weights))
        return self._with(start=np.log([mean * (1 - mean) / _spread(y, weights)]), _mean=mean)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def mean_slope(self, eta: Array) -> Array:
        return logistic_slopes(eta)[0]

    def starting_eta(self, y: Array) -> Array:
        return _nearly_likeliest(y, float(np.exp(self.start[-1])))

    def _loss(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The loss, and the mean."""
        rise, mean = softplus(eta)
        a = self.dispersion * mean
        gammas = special.gammaln(a + 1) + special.gammaln(self.dispersion - a + 1)
        return gammas + 2 * rise - eta - a * special.logit(y), mean

    def _slopes(self, y: Array, mean: Array) -> Array:
        """The first three derivatives in a of the part of the loss that has a."""
        a = self.dispersion * mean
        slopes, other = gamma_slopes(a + 1), gamma_slopes(self.dispersion - a + 1)
        return np.array(
            [slopes[0] - other[0] - special.logit(y), slopes[1] + other[1], slopes[2] - other[2]]
        )

    def loss(self, y: Array, eta: Array) -> Array:
        return self._loss(y, eta)[0]

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        loss, mean = self._loss(y, eta)
        return loss, 1 - 2 * mean - self.dispersion * mean * (1 - mean) * self._slopes(y, mean)[0]

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        (first, second, third), (m, n) = self._slopes(y, self.mean(eta)), logistic_slopes(eta)
        slope, bend = self.dispersion * m, self.dispersion * n  # of a
        return (
            slope**2 * second + bend * first + 2 * m,
            slope * (slope**2 * third + 3 * bend * second + (1 - 6 * m) * first) + 2 * n,
        )

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        precision = self.dispersion
        shared = special.gammaln(precision) + 2 * np.log(precision)
        return weights * (shared + (precision - 1) * np.log1p(-y) - np.log(y))

    def variance(self, eta: Array) -> Array:
        return self.mean_slope(eta) / (1 + self.dispersion)

    def deviance(self, y: Array, eta: Array) -> Array:
        """From the mean that suits y best, which is not y itself."""
        best = _nearly_likeliest(y, self.dispersion)
        for _ in range(_SATURATING_STEPS):
            step = self.loss_and_score(y, best)[1] / self.curvature(y, best)[0]
            best = best + np.clip(step, -1, 1)
        return 2 * (self.loss(y, eta) - self.loss(y, best))

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        a, b = (np.maximum(self.dispersion * self.mean(each), _TINY) for each in (eta, -eta))
        return np.clip(rng.beta(a, b), _TINY, 1 - np.finfo(float).epsneg)

    def latent_variance(self, mean: float) -> float:
        return float(special.polygamma(1, self.dispersion * np.array([mean, 1 - mean])).sum())

    def typical_curvature(self, mean: float, variance: float) -> float:
        return mean * (1 - mean)

    def stan_values(self, y: Array) -> tuple[Array, Array]:
        return special.logit(y), y


def _nearly_likeliest(y: Array, precision: float) -> Array:
    """The logit of a mean. A tiny y is likeliest at a shape of about -1 / log y, far above it."""
    a, b = (precision * each + 1 / (2 - np.log(each + _TINY)) for each in (y, 1 - y))
    return np.log(a / b)
