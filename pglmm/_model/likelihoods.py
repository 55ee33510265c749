"""Each family and link, as functions of the linear predictor.

`loss` is the negative log-likelihood of a row of weight one, less the terms that do not depend on
eta; `constant` supplies those. A binomial `y` is a proportion, with its trials in the weights.
They are split so that the loss stays small for huge counts, whose terms would otherwise cancel.
Arguments broadcast, so one call serves a matrix of draws.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from pglmm._model.elementary import exp, expm1, logistic_slopes, softplus
from pglmm._types import Array

_MAX_ETA = 300.0  # exp(2 * 300) is still finite
_STIRLING = 100.0  # from here, two terms of the series for log-gamma reach rounding


class Likelihood(ABC):
    """A response distribution with its link."""

    family: str
    link: str
    stan_code: int  # the branch of stan/random_effects.stan
    effect_scale: float  # of a large effect of a standardised covariate, for priors
    has_dispersion = False
    is_normal = False  # then the Laplace approximation is exact
    is_discrete = True
    mean_range = (0.0, np.inf)
    # A warm start takes log(dispersion) no higher, since its gradient can vanish above.
    restart_log_dispersion = np.inf

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The inverse link."""

    @abstractmethod
    def mean_slope(self, eta: Array) -> Array:
        """d mean / d eta."""

    @abstractmethod
    def starting_eta(self, y: Array) -> Array:
        """The link of `y`, pulled in from the edge of its range."""

    @abstractmethod
    def loss(self, y: Array, eta: Array, dispersion: float) -> Array:
        """The negative log-likelihood, without `constant`."""

    @abstractmethod
    def loss_and_score(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        """`loss`, and -d loss / d eta."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        """The second and third derivatives of `loss`."""

    @abstractmethod
    def constants(self, y: Array, weights: Array, trials: Array, dispersion: float) -> Array:
        """The rest of each row's log-likelihood."""

    def constant(self, y: Array, weights: Array, trials: Array, dispersion: float) -> float:
        return float(self.constants(y, weights, trials, dispersion).sum())

    @abstractmethod
    def variance(self, mean: Array, dispersion: float) -> Array:
        """The variance function of a GLM."""

    @abstractmethod
    def deviance(self, y: Array, eta: Array, dispersion: float) -> Array:
        """The unit deviance."""

    @abstractmethod
    def sample(
        self, eta: Array, weights: Array, dispersion: float, rng: np.random.Generator
    ) -> Array:
        """Random responses; `weights` are binomial trials or Gaussian precisions."""

    @abstractmethod
    def latent_variance(self, mean: float, dispersion: float) -> float:
        """A row's own noise at this mean response, as a variance on the link's scale."""

    def sizes(self, weights: Array, trials: Array) -> Array:
        """What `sample` takes as `weights`, for the rows of a fit."""
        return np.where(weights > 0, weights if self.is_normal else trials, 1.0)

    def limits_to(self, other: "Likelihood") -> int | None:
        """How many of its own parameters go to a boundary to make it the other, if that can be."""
        return 0 if other is self else None

    def typical_curvature(self, mean: float, variance: float) -> float:
        """The curvature by which MCP and SCAD are rescaled, from the response's moments."""
        return 1.0


class Normal(Likelihood):
    """Gaussian with variance dispersion / weight."""

    family, link, stan_code = "gaussian", "identity", 0
    effect_scale = 0.5  # the response is standardised
    has_dispersion = is_normal = True
    is_discrete, mean_range = False, (-np.inf, np.inf)

    def mean(self, eta: Array) -> Array:
        return eta

    def mean_slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def starting_eta(self, y: Array) -> Array:
        return y

    def loss(self, y: Array, eta: Array, dispersion: float) -> Array:
        return (y - eta) ** 2 * (0.5 / dispersion)

    def loss_and_score(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        return self.loss(y, eta, dispersion), (y - eta) / dispersion

    def curvature(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        return np.full_like(eta, 1 / dispersion), np.zeros_like(eta)

    def constants(self, y: Array, weights: Array, trials: Array, dispersion: float) -> Array:
        logs = np.log(weights, out=np.zeros(len(y)), where=(weights > 0) & (weights != 1))
        return (logs - np.log(2 * np.pi * dispersion) * (weights > 0)) / 2

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.ones_like(mean)

    def deviance(self, y: Array, eta: Array, dispersion: float) -> Array:
        return (y - eta) ** 2

    def sample(
        self, eta: Array, weights: Array, dispersion: float, rng: np.random.Generator
    ) -> Array:
        return rng.normal(eta, np.sqrt(dispersion / weights))

    def latent_variance(self, mean: float, dispersion: float) -> float:
        return dispersion


class _Binomial(Likelihood):
    family, mean_range = "binomial", (0.0, 1.0)
    threshold_variance: (
        float  # of the latent error, whose distribution function is the inverse link
    )

    def latent_variance(self, mean: float, dispersion: float) -> float:
        return self.threshold_variance

    def constants(self, y: Array, weights: Array, trials: Array, dispersion: float) -> Array:
        if trials.max() <= 1:
            return np.zeros(len(y))
        successes = y * trials
        log_choose = -np.log1p(trials) - special.betaln(successes + 1, trials - successes + 1)
        return weights / np.maximum(trials, 1) * log_choose

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean)

    def deviance(self, y: Array, eta: Array, dispersion: float) -> Array:
        return 2 * (self.loss(y, eta, dispersion) - special.entr(y) - special.entr(1 - y))

    def sample(
        self, eta: Array, weights: Array, dispersion: float, rng: np.random.Generator
    ) -> Array:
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

    def loss(self, y: Array, eta: Array, dispersion: float) -> Array:
        loss = softplus(eta)[0]
        loss -= y * eta
        return loss

    def loss_and_score(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        loss, mean = softplus(eta)
        loss -= y * eta
        return loss, np.subtract(y, mean, out=mean)

    def curvature(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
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

    def loss(self, y: Array, eta: Array, dispersion: float) -> Array:
        return -y * special.log_ndtr(eta) - (1 - y) * special.log_ndtr(-eta)

    def loss_and_score(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        return self.loss(y, eta, dispersion), y * _mills(eta) - (1 - y) * _mills(-eta)

    def curvature(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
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
        return exp(np.clip(eta, -_MAX_ETA, _MAX_ETA))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-self._hazard(eta))

    def mean_slope(self, eta: Array) -> Array:
        return np.exp(eta - self._hazard(eta))

    def starting_eta(self, y: Array) -> Array:
        return np.log(-np.log(0.9 - 0.8 * y))

    def loss(self, y: Array, eta: Array, dispersion: float) -> Array:
        hazard = self._hazard(eta)
        return (1 - y) * hazard - y * np.log(-expm1(-hazard))

    def loss_and_score(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        hazard = self._hazard(eta)
        return self.loss(y, eta, dispersion), y / special.exprel(hazard) - (1 - y) * hazard

    def curvature(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        hazard = self._hazard(eta)
        score = 1 / special.exprel(hazard)
        excess = np.maximum(hazard + score - 1, 0)
        second = score * excess
        third = score * (hazard - second) - second * excess
        return y * second + (1 - y) * hazard, y * third + (1 - y) * hazard

    def typical_curvature(self, mean: float, variance: float) -> float:
        return float(np.log(2) ** 2)  # the information where the mean is one half


class PoissonLog(Likelihood):
    """Poisson with the log link."""

    family, link, stan_code = "poisson", "log", 4
    effect_scale = 0.5

    def mean(self, eta: Array) -> Array:
        return exp(np.minimum(eta, _MAX_ETA))

    def mean_slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def starting_eta(self, y: Array) -> Array:
        return np.log(y + 0.5)

    def loss(self, y: Array, eta: Array, dispersion: float) -> Array:
        return self.loss_and_score(y, eta, dispersion)[0]

    def loss_and_score(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        # mean - y eta, measured from where the mean is the count, or one for a count of zero.
        anchor = np.maximum(y, 1)
        distance = eta - np.log(anchor)
        excess = anchor * expm1(np.minimum(distance, _MAX_ETA))
        return excess - y * distance, (y - anchor) - excess

    def curvature(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return mean, mean

    def constants(self, y: Array, weights: Array, trials: Array, dispersion: float) -> Array:
        anchor = np.maximum(y, 1)
        return weights * (y * np.log(anchor) - anchor - special.gammaln(y + 1))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean

    def deviance(self, y: Array, eta: Array, dispersion: float) -> Array:
        return 2 * special.kl_div(y, self.mean(eta))

    def sample(
        self, eta: Array, weights: Array, dispersion: float, rng: np.random.Generator
    ) -> Array:
        return rng.poisson(np.minimum(self.mean(eta), 1e18)).astype(float)

    def latent_variance(self, mean: float, dispersion: float) -> float:
        """That of a log-normal response with this mean and variance."""
        return float(np.log1p(self.variance(np.array(mean), dispersion) / mean**2))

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
    has_dispersion = True
    restart_log_dispersion = float(np.log(1e3))

    def loss(self, y: Array, eta: Array, dispersion: float) -> Array:
        # y log(1 + size / mean) + size log(1 + mean / size): both parts are positive.
        odds = eta - np.log(dispersion)
        shared = (y + dispersion) * softplus(-np.abs(odds))[0]
        return shared + np.maximum(dispersion * odds, -y * odds)

    def loss_and_score(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        mean = self.mean(eta)
        return self.loss(y, eta, dispersion), (y - mean) / (1 + mean / dispersion)

    def curvature(self, y: Array, eta: Array, dispersion: float) -> tuple[Array, Array]:
        ratio = self.mean(eta) / dispersion
        second = (y + dispersion) * ratio / (1 + ratio) ** 2
        return second, second * (1 - ratio) / (1 + ratio)

    def constants(self, y: Array, weights: Array, trials: Array, dispersion: float) -> Array:
        # log Gamma(y + size) / (Gamma(size) y!). The two largest log-gammas would cancel.
        large, small = np.maximum(y + 1, dispersion), np.minimum(y + 1, dispersion)
        rising = special.gammaln(y + dispersion) - special.gammaln(large)
        far = large >= _STIRLING
        rising[far] = _log_rising(large[far], small[far] - 1)
        return weights * (rising - special.gammaln(small))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean + mean**2 / dispersion

    def deviance(self, y: Array, eta: Array, dispersion: float) -> Array:
        best = y * np.log1p(dispersion / np.maximum(y, 1)) + dispersion * np.log1p(y / dispersion)
        return 2 * (self.loss(y, eta, dispersion) - best)

    def sample(
        self, eta: Array, weights: Array, dispersion: float, rng: np.random.Generator
    ) -> Array:
        rate = self.mean(eta) * rng.gamma(dispersion, 1 / dispersion, np.shape(eta))
        return rng.poisson(np.minimum(rate, 1e18)).astype(float)

    def limits_to(self, other: Likelihood) -> int | None:
        return 1 if type(other) is PoissonLog else super().limits_to(other)

    def typical_curvature(self, mean: float, variance: float) -> float:
        return mean**2 / max(variance, mean)


LIKELIHOODS: dict[tuple[str, str], Likelihood] = {
    (each.family, each.link): each
    for each in (Logit(), Probit(), CLogLog(), Normal(), PoissonLog(), NegativeBinomialLog())
}
