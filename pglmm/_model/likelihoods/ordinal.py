"""Ordered categories 0, 1, ...: P(y <= j) = F(cut j - eta).

The coefficients are the logs of the gaps between the cuts, so they stay in order. The cuts are
centred where the rows are, and the intercept places them, which keeps the two nearly independent.
"""

from abc import abstractmethod
from typing import Self

import numpy as np
from scipy import special

from pglmm._model.elementary import exp, logistic_slopes, softplus
from pglmm._model.likelihoods.base import Likelihood
from pglmm._types import Array, Indices

_FAR = 1e4  # stands for an infinite cut, so that its product with a density is zero
_LARGEST_LOG_GAP = 5.0  # so that the most categories stay well within that


class Ordinal(Likelihood):
    family, support = "ordinal", "categories"
    coefficients_name = "thresholds"
    coefficients_prior = "The log of each gap between thresholds: standard logistic."
    mean_range = (0.0, 1.0)  # of what is predicted
    threshold_variance: float
    cuts: Array
    _padded: Array
    _shares: Array  # of the categories
    _steps: Array  # from the gaps to the cuts

    @abstractmethod
    def _below(self, x: Array) -> Array:
        """F, which is symmetric."""

    @abstractmethod
    def _density(self, x: Array) -> Array: ...

    @abstractmethod
    def quantile(self, share: Array) -> Array:
        """The inverse of F."""

    def for_data(self, y: Array, weights: Array, W: Array | None = None) -> Self:
        shares = np.bincount(y.astype(np.intp), weights) / weights.sum()
        start = np.log(np.diff(self.quantile(np.cumsum(shares)[:-1])))
        beside = shares[1:] + shares[:-1]
        steps = np.tri(len(beside), len(start), -1)
        steps -= beside @ steps / beside.sum()
        return self._with(start=start, _shares=shares, _steps=steps).given(1.0, start)

    def given(self, dispersion: float, coefficients: Array) -> Self:
        return self.with_cuts(self._steps @ np.exp(np.minimum(coefficients, _LARGEST_LOG_GAP)))

    def with_cuts(self, cuts: Array) -> Self:
        return self._with(cuts=cuts, _padded=np.concatenate([[-_FAR], cuts, [_FAR]]))

    def _ends(self, y: Array) -> tuple[Array, Array]:
        """The cuts below and above each row's category."""
        codes = y.astype(np.intp)
        return self._padded[codes], self._padded[1:][codes]

    def expected(self, eta: Array) -> Array:
        """Each category's probability, from the tail in which it keeps its digits."""
        low, high = (end - eta[..., None] for end in self._ends(np.arange(len(self.cuts) + 1.0)))
        side = np.where(low + high > 0, -1.0, 1.0)
        return side * (self._below(side * high) - self._below(side * low))

    def mean(self, eta: Array) -> Array:
        """Of the category's number."""
        return self._below(eta[..., None] - self.cuts).sum(axis=-1)

    def mean_slope(self, eta: Array) -> Array:
        return self._density(eta[..., None] - self.cuts).sum(axis=-1)

    def variance(self, eta: Array) -> Array:
        distances = np.arange(len(self.cuts) + 1) - self.mean(eta)[..., None]
        return (self.expected(eta) * distances**2).sum(axis=-1)

    def starting_eta(self, y: Array) -> Array:
        padded = np.concatenate([self.cuts[:1] - 2, self.cuts, self.cuts[-1:] + 2])
        return ((padded[1:] + padded[:-1]) / 2)[y.astype(np.intp)]

    def deviance(self, y: Array, eta: Array) -> Array:
        ones = np.ones(len(y))
        return 2 * (self.loss(y, eta) - self.constants(y, ones, ones))

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        return self.cuts.searchsorted(eta + self.quantile(rng.random(np.shape(eta)))).astype(float)

    def latent_variance(self, mean: float) -> float:
        return self.threshold_variance

    def informative_rows(self, y: Array, weights: Array) -> float:
        return float(weights.sum() * (1 - self._shares.max()))

    def typical_curvature(self, mean: float, variance: float) -> float:
        """The information in eta, of categories with these shares."""
        densities = self._density(self.quantile(np.cumsum(self._shares)[:-1]))
        return float((np.diff(densities, prepend=0, append=0) ** 2 / self._shares).sum())

    def comparisons(self, y: Array, eta: Array) -> tuple[Indices, Indices, Array]:
        """Each row with each cut beside its category: the row, the cut, and the density there."""
        rows, cuts = np.tile(np.arange(len(y)), 2), np.append(y - 1, y).astype(np.intp)
        rows, cuts = (each[(cuts >= 0) & (cuts < len(self.cuts))] for each in (rows, cuts))
        return rows, cuts, self._density(eta[rows] - self.cuts[cuts])

    def stan_values(self, y: Array) -> tuple[Array, Array]:
        return self._ends(y)


class OrdinalLogit(Ordinal):
    """The probability is F(eta - low) F(high - eta) (1 - exp(low - high))."""

    link, stan_code = "logit", 8
    threshold_variance, effect_scale = np.pi**2 / 3, 1.0

    def _below(self, x: Array) -> Array:
        return special.expit(x)

    def _density(self, x: Array) -> Array:
        return logistic_slopes(x)[0]

    def quantile(self, share: Array) -> Array:
        return special.logit(share)

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        low, high = self._ends(y)
        (short, up), (past, down) = softplus(low - eta), softplus(eta - high)
        return short + past, up - down

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        low, high = (logistic_slopes(eta - end) for end in self._ends(y))
        return low[0] + high[0], low[1] + high[1]

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        return weights * np.log(-np.expm1(self._padded[:-1] - self._padded[1:]))[y.astype(np.intp)]


class OrdinalProbit(Ordinal):
    link, stan_code = "probit", 9
    threshold_variance, effect_scale = 1.0, 0.6  # as for a binomial

    def _below(self, x: Array) -> Array:
        return special.ndtr(x)

    def _density(self, x: Array) -> Array:
        return exp(-0.5 * x**2) / np.sqrt(2 * np.pi)

    def quantile(self, share: Array) -> Array:
        return special.ndtri(share)

    def loss(self, y: Array, eta: Array) -> Array:
        low, high = (end - eta for end in self._ends(y))
        # By symmetry the interval can be put in the lower tail, where its digits are kept.
        near, far = (
            special.log_ndtr(np.minimum(high, -low)),
            special.log_ndtr(np.minimum(low, -high)),
        )
        return -near - np.log(-np.expm1(far - near))

    def _ratios(self, y: Array, eta: Array) -> tuple[Array, list[Array], list[Array]]:
        """The loss; the ends less eta; and the density at each, over the probability."""
        loss, ends = self.loss(y, eta), [end - eta for end in self._ends(y)]
        return loss, ends, [exp(loss - end**2 / 2) / np.sqrt(2 * np.pi) for end in ends]

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        loss, _, (below, above) = self._ratios(y, eta)
        return loss, below - above

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        _, (low, high), (below, above) = self._ratios(y, eta)
        score, bend = below - above, low * below - high * above
        twist = (low**2 - 1) * below - (high**2 - 1) * above
        return np.clip(score**2 - bend, 0, 1), score * (3 * bend - 2 * score**2) - twist

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        return np.zeros(len(y))
