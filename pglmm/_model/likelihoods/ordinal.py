"""Ordered categories 0, 1, ...: P(y <= j) = F(cut j - eta).

The coefficients are the logs of the gaps between the cuts, so they stay in order. The cuts are
centred where the rows are, and the intercept places them, which keeps the two nearly independent.
"""

import math
from abc import abstractmethod
from typing import Self

import numpy as np
from scipy import special

from pglmm._compiled import compiled_as_written
from pglmm._model.elementary import exp, exp_of, log_normal_below, logistic_slopes, softplus
from pglmm._model.likelihoods.base import Likelihood
from pglmm._types import Array, Indices

_FAR = 1e4  # stands for an infinite cut, so that its product with a density is zero
_LARGEST_LOG_GAP = 5.0  # so that the most categories stay well within that
_PEAK = 1 / math.sqrt(2 * math.pi)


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
    _log_gaps: Array

    @abstractmethod
    def _below(self, x: Array) -> Array:
        """F, which is symmetric."""

    @abstractmethod
    def _density(self, x: Array) -> Array: ...

    @abstractmethod
    def quantile(self, share: Array) -> Array:
        """The inverse of F."""

    @abstractmethod
    def _by_ends(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """`coefficient_slopes`, each (3, N), in the cuts below and above the row's category."""

    def for_data(self, y: Array, weights: Array, W: Array | None = None) -> Self:
        shares = np.bincount(y.astype(np.intp), weights) / weights.sum()
        start = np.log(np.diff(self.quantile(np.cumsum(shares)[:-1])))
        beside = shares[1:] + shares[:-1]
        steps = np.tri(len(beside), len(start), -1)
        steps -= beside @ steps / beside.sum()
        return self._with(start=start, _shares=shares, _steps=steps).given(1.0, start)

    def given(self, dispersion: float, coefficients: Array) -> Self:
        other = self.with_cuts(self._steps @ np.exp(np.minimum(coefficients, _LARGEST_LOG_GAP)))
        other._log_gaps = coefficients.copy()
        return other

    def with_cuts(self, cuts: Array) -> Self:
        return self._with(cuts=cuts, _padded=np.concatenate([[-_FAR], cuts, [_FAR]]))

    def _ends(self, y: Array) -> tuple[Array, Array]:
        """The cuts below and above each row's category."""
        codes = y.astype(np.intp)
        return self._padded[codes], self._padded[1:][codes]

    def coefficient_slopes(self, y: Array, eta: Array) -> Array:
        gaps = np.exp(np.where(self._log_gaps < _LARGEST_LOG_GAP, self._log_gaps, -np.inf))
        moves, codes = np.zeros((len(self._padded), len(gaps))), y.astype(np.intp)
        moves[1:-1], (low, high) = self._steps * gaps, self._by_ends(y, eta)
        return low[:, :, None] * moves[codes] + high[:, :, None] * moves[1:][codes]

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

    def _by_ends(self, y: Array, eta: Array) -> tuple[Array, Array]:
        low, high = self._ends(y)
        by_gap = np.exp(low - high) / -np.expm1(low - high)
        (a, b), (c, d) = logistic_slopes(eta - low), logistic_slopes(eta - high)
        up, down = special.expit(low - eta), special.expit(eta - high)
        return np.array([-up - by_gap, a, -b]), np.array([down + by_gap, c, -d])

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        return weights * np.log(-np.expm1(self._padded[:-1] - self._padded[1:]))[y.astype(np.intp)]


class OrdinalProbit(Ordinal):
    link, stan_code = "probit", 9
    threshold_variance, effect_scale = 1.0, 0.6  # as for a binomial

    def _below(self, x: Array) -> Array:
        return special.ndtr(x)

    def _density(self, x: Array) -> Array:
        return exp(-0.5 * x**2) * _PEAK

    def quantile(self, share: Array) -> Array:
        return special.ndtri(share)

    def _first(self, count: int, y: Array, eta: Array) -> Array:
        """So many of the results of `_normal_interval`."""
        low, high = self._ends(y)
        low, high = low - eta, high - eta
        out = np.empty((count, low.size))
        _normal_interval(low.ravel(), high.ravel(), out)
        return out.reshape(count, *low.shape)

    def loss(self, y: Array, eta: Array) -> Array:
        return self._first(1, y, eta)[0]

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        found = self._first(2, y, eta)
        return found[0], found[1]

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        found = self._first(4, y, eta)
        return found[2], found[3]

    def _by_ends(self, y: Array, eta: Array) -> tuple[Array, Array]:
        found = self._first(10, y, eta)
        return found[4:7], found[7:]

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        return np.zeros(len(y))


@compiled_as_written
def _normal_interval(lows: Array, highs: Array, out: Array) -> None:
    """The loss, the score, `curvature` and `_by_ends`, as far as `out` has rows."""
    for i in range(len(lows)):
        low, high = lows[i], highs[i]
        # By symmetry the interval can be put in the lower tail, where its digits are kept.
        near, far = log_normal_below(min(high, -low)), log_normal_below(min(low, -high))
        out[0, i] = loss = -near - math.log(-math.expm1(far - near))
        if len(out) == 1:
            continue
        below, above = exp_of(loss - low**2 / 2) * _PEAK, exp_of(loss - high**2 / 2) * _PEAK
        score, bend = below - above, low * below - high * above
        turns = below * (score - low), above * (high - score)
        twists = (
            2 * score * turns[0] + below * (low**2 - 1 - bend),
            2 * score * turns[1] - above * (high**2 - 1 - bend),
        )
        found = (
            loss, score, min(max(score**2 - bend, 0.0), 1.0), -twists[0] - twists[1],
            -below, turns[0], twists[0], above, turns[1], twists[1],
        )  # fmt: skip
        for j in range(1, len(out)):
            out[j, i] = found[j]
