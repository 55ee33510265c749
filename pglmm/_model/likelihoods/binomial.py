"""Successes in trials, with three links."""

import numpy as np
from scipy import special

from pglmm._model.elementary import exp, expm1, logistic_slopes, softplus
from pglmm._model.likelihoods.base import MAX_ETA, Likelihood
from pglmm._types import Array


class _Binomial(Likelihood):
    family, support, mean_range = "binomial", "successes", (0.0, 1.0)
    threshold_variance: float  # of the latent error whose distribution function is the mean

    def informative_rows(self, y: Array, weights: Array) -> float:
        return float(min(weights @ y, weights @ (1 - y)))

    def latent_variance(self, mean: float) -> float:
        return self.threshold_variance

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        if trials.max() <= 1:
            return np.zeros(len(y))
        successes = y * trials
        log_choose = -np.log1p(trials) - special.betaln(successes + 1, trials - successes + 1)
        return weights / np.maximum(trials, 1) * log_choose

    def variance(self, eta: Array) -> Array:
        mean = self.mean(eta)
        return mean * (1 - mean)

    def deviance(self, y: Array, eta: Array) -> Array:
        return 2 * (self.loss(y, eta) - special.entr(y) - special.entr(1 - y))

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        return rng.binomial(np.rint(weights).astype(np.int64), self.mean(eta)) / weights


class Logit(_Binomial):
    """Binomial with the logit link."""

    link, stan_code = "logit", 1
    threshold_variance = np.pi**2 / 3
    effect_scale = 1.0

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def mean_slope(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def starting_eta(self, y: Array) -> Array:
        return special.logit(0.1 + 0.8 * y)

    def loss(self, y: Array, eta: Array) -> Array:
        loss = softplus(eta)[0]
        loss -= y * eta
        return loss

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        loss, mean = softplus(eta)
        loss -= y * eta
        return loss, np.subtract(y, mean, out=mean)

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return logistic_slopes(eta)

    def typical_curvature(self, mean: float, variance: float) -> float:
        return 0.25


def _mills(eta: Array) -> Array:
    """phi(eta) / Phi(eta), without underflow."""
    return np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))


class Probit(_Binomial):
    """Binomial with the probit link."""

    link, stan_code = "probit", 2
    threshold_variance = 1.0
    effect_scale = 0.6  # the logit's, by the ratio of the links' slopes at one half

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def mean_slope(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def starting_eta(self, y: Array) -> Array:
        return special.ndtri(0.1 + 0.8 * y)

    def loss(self, y: Array, eta: Array) -> Array:
        return -y * special.log_ndtr(eta) - (1 - y) * special.log_ndtr(-eta)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.loss(y, eta), y * _mills(eta) - (1 - y) * _mills(-eta)

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        def of_success(x: Array) -> tuple[Array, Array]:
            ratio = _mills(x)
            second = ratio * (ratio + x)
            return second, ratio - second * (2 * ratio + x)

        up, down = of_success(eta), of_success(-eta)
        return y * up[0] + (1 - y) * down[0], y * up[1] - (1 - y) * down[1]

    def typical_curvature(self, mean: float, variance: float) -> float:
        return 2 / np.pi


class CLogLog(_Binomial):
    """Binomial with the complementary log-log link."""

    link, stan_code = "cloglog", 3
    threshold_variance = np.pi**2 / 6
    effect_scale = 0.7  # the logit's, by the ratio of the links' slopes at one half

    @staticmethod
    def _hazard(eta: Array) -> Array:
        return exp(np.clip(eta, -MAX_ETA, MAX_ETA))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-self._hazard(eta))

    def mean_slope(self, eta: Array) -> Array:
        return np.exp(eta - self._hazard(eta))

    def starting_eta(self, y: Array) -> Array:
        return np.log(-np.log(0.9 - 0.8 * y))

    def loss(self, y: Array, eta: Array) -> Array:
        hazard = self._hazard(eta)
        return (1 - y) * hazard - y * np.log(-expm1(-hazard))

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        hazard = self._hazard(eta)
        return self.loss(y, eta), y / special.exprel(hazard) - (1 - y) * hazard

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        hazard = self._hazard(eta)
        score = 1 / special.exprel(hazard)
        excess = np.maximum(hazard + score - 1, 0)
        second = score * excess
        third = score * (hazard - second) - second * excess
        return y * second + (1 - y) * hazard, y * third + (1 - y) * hazard

    def typical_curvature(self, mean: float, variance: float) -> float:
        return float(np.log(2) ** 2)  # the information where the mean is one half
