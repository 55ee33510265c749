"""Poisson and negative binomial counts."""

import numpy as np
from scipy import special

from pglmm._model.elementary import exp, expm1, softplus
from pglmm._model.likelihoods.base import MAX_ETA, Likelihood
from pglmm._types import Array

_STIRLING = 100.0  # from here, two terms of the series for log-gamma reach rounding
_RESTART_SIZE = 1e3  # the gradient in a larger one can vanish


class PoissonLog(Likelihood):
    """Poisson with the log link."""

    family, link, stan_code = "poisson", "log", 4
    effect_scale = 0.5

    def mean(self, eta: Array) -> Array:
        return exp(np.minimum(eta, MAX_ETA))

    def mean_slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def starting_eta(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        # mean - y eta, measured from where the mean is the count, or one for a count of zero.
        anchor = np.maximum(y, 1)
        distance = eta - np.log(anchor)
        excess = anchor * expm1(np.minimum(distance, MAX_ETA))
        return excess - y * distance, (y - anchor) - excess

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return mean, mean

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        anchor = np.maximum(y, 1)
        return weights * (y * np.log(anchor) - anchor - special.gammaln(y + 1))

    def variance(self, eta: Array) -> Array:
        return self.mean(eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        return 2 * special.kl_div(y, self.mean(eta))

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        return rng.poisson(np.minimum(self.mean(eta), 1e18)).astype(float)

    def latent_variance(self, mean: float) -> float:
        """That of a log-normal response with this mean and variance."""
        return float(np.log1p(self.variance(np.log(np.array(mean))) / mean**2))

    def typical_curvature(self, mean: float, variance: float) -> float:
        return mean


def _log_rising(start: Array, length: Array) -> Array:
    """log Gamma(start + length) - log Gamma(start), by Stirling's series."""
    end = start + length
    leading = (end - 0.5) * np.log1p(length / start) + length * (np.log(start) - 1)
    return leading - length / (12 * end * start) + (start**-3.0 - end**-3.0) / 360


class NegativeBinomialLog(PoissonLog):
    """Negative binomial with the log link; the dispersion is the size."""

    family, stan_code = "negative_binomial", 5
    dispersion_name, start = "Size", np.zeros(1)

    def restarted(self, extras: Array) -> Array:
        return np.minimum(extras, np.log(_RESTART_SIZE))

    def loss(self, y: Array, eta: Array) -> Array:
        # y log(1 + size / mean) + size log(1 + mean / size): both parts are positive.
        odds = eta - np.log(self.dispersion)
        shared = (y + self.dispersion) * softplus(-np.abs(odds))[0]
        return shared + np.maximum(self.dispersion * odds, -y * odds)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return self.loss(y, eta), (y - mean) / (1 + mean / self.dispersion)

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        ratio = self.mean(eta) / self.dispersion
        second = (y + self.dispersion) * ratio / (1 + ratio) ** 2
        return second, second * (1 - ratio) / (1 + ratio)

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        # log Gamma(y + size) / (Gamma(size) y!). The two largest log-gammas would cancel.
        large, small = np.maximum(y + 1, self.dispersion), np.minimum(y + 1, self.dispersion)
        rising = special.gammaln(y + self.dispersion) - special.gammaln(large)
        far = large >= _STIRLING
        rising[far] = _log_rising(large[far], small[far] - 1)
        return weights * (rising - special.gammaln(small))

    def variance(self, eta: Array) -> Array:
        mean = self.mean(eta)
        return mean + mean**2 / self.dispersion

    def deviance(self, y: Array, eta: Array) -> Array:
        best = y * np.log1p(self.dispersion / np.maximum(y, 1)) + self.dispersion * np.log1p(
            y / self.dispersion
        )
        return 2 * (self.loss(y, eta) - best)

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        rate = self.mean(eta) * rng.gamma(self.dispersion, 1 / self.dispersion, np.shape(eta))
        return rng.poisson(np.minimum(rate, 1e18)).astype(float)

    def limits_to(self, other: Likelihood) -> int | None:
        return 1 if type(other) is PoissonLog else super().limits_to(other)

    def typical_curvature(self, mean: float, variance: float) -> float:
        return mean**2 / max(variance, mean)
