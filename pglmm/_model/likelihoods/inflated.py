"""Counts that are zero with some probability, whatever their mean.

The logit of that probability is W times the family's coefficients.
"""

from typing import Self

import numpy as np
from scipy import special

from pglmm._model.elementary import softplus
from pglmm._model.likelihoods.base import Likelihood, RowIndex
from pglmm._model.likelihoods.counts import PoissonLog
from pglmm._types import Array

_RESTART_LOGIT = -7.0  # the gradient in a lower one can vanish
_STARTING_SHARES = (0.02, 0.5)
_NEVER = -1e30  # a logit


class Inflated(Likelihood):
    link, is_log_concave = "log", False
    coefficients_name = "inflation"
    coefficients_prior = "Each standardised coefficient of the inflation: standard logistic."
    W: Array
    logits: Array  # of each row
    _level: Array  # the coefficients that give every row a logit of one

    def __init__(self, counts: PoissonLog) -> None:
        self.counts, self.family = counts, f"zero_inflated_{counts.family}"
        self.stan_code, self.effect_scale = counts.stan_code + 6, counts.effect_scale
        self.dispersion_name, self.start = counts.dispersion_name, counts.start
        # The loss of a zero count, plus this, is minus the log of its probability.
        self._at_zero = -counts.constant(np.zeros(1), np.ones(1), np.ones(1))

    def for_data(self, y: Array, weights: Array, W: Array | None = None) -> Self:
        """It starts with half of the zeros as inflation."""
        W = np.ones((len(y), 1)) if W is None else W
        level = np.linalg.lstsq(W, np.ones(len(y)), rcond=None)[0]
        share = np.clip(np.average(y == 0, weights=weights) / 2, *_STARTING_SHARES)
        start = special.logit(share) * level
        return self._with(W=W, _level=level, start=np.append(start, self.counts.start)).given(
            1.0, start
        )

    def given(self, dispersion: float, coefficients: Array) -> Self:
        counts = self.counts.given(dispersion, coefficients[:0])
        return self._with(dispersion=dispersion, counts=counts, logits=self.W @ coefficients)

    def for_rows(self, W: Array | None) -> Self:
        return self._with(W=W)

    def on(self, rows: RowIndex) -> Self:
        return self._with(logits=self.logits[rows])

    def restarted(self, extras: Array) -> Array:
        own, rest = np.split(extras, [self.n_coefficients])
        if (self.W @ own).max() < _RESTART_LOGIT:
            own = _RESTART_LOGIT * self._level
        return np.append(own, self.counts.restarted(rest))

    def mean(self, eta: Array) -> Array:
        return special.expit(-self.logits) * self.counts.mean(eta)

    def mean_slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def variance(self, eta: Array) -> Array:
        between = special.expit(self.logits) * self.counts.mean(eta) ** 2
        return special.expit(-self.logits) * (self.counts.variance(eta) + between)

    def starting_eta(self, y: Array) -> Array:
        return self.counts.starting_eta(y)

    def _mixed(self, y: Array, loss: Array) -> tuple[Array, Array]:
        """From the counts' loss: this one, and the chance that the row is a count."""
        excess, chance = softplus(-(self.logits + self._at_zero) - loss)
        zero = y == 0
        return np.where(zero, -(self.logits + self._at_zero) - excess, loss), np.where(
            zero, chance, 1.0
        )

    def chance_of_count(self, y: Array, eta: Array) -> Array:
        """That a row is no extra zero, given its response."""
        return self._mixed(y, self.counts.loss(y, eta))[1]

    def loss(self, y: Array, eta: Array) -> Array:
        return self._mixed(y, self.counts.loss(y, eta))[0]

    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        loss, score = self.counts.loss_and_score(y, eta)
        loss, chance = self._mixed(y, loss)
        return loss, chance * score

    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        (loss, score), (second, third) = (
            self.counts.loss_and_score(y, eta),
            self.counts.curvature(y, eta),
        )
        chance = self._mixed(y, loss)[1]
        slope = chance * (1 - chance) * score  # of the chance
        return (
            chance * second - slope * score,
            chance * third + 3 * slope * second - slope * (1 - 2 * chance) * score * score,
        )

    def coefficient_slopes(self, y: Array, eta: Array) -> Array:
        (loss, score), second = self.counts.loss_and_score(y, eta), self.counts.curvature(y, eta)[0]
        chance = self._mixed(y, loss)[1]
        fall = chance * (1 - chance)  # of the chance, with the logit
        by_logit = [
            special.expit(-self.logits) - chance,
            -fall * score,
            fall * score * (1 - 2 * chance) * score - fall * second,
        ]
        return np.array(by_logit)[:, :, None] * self.W

    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        return self.counts.constants(y, weights, trials) - weights * softplus(self.logits)[0]

    def deviance(self, y: Array, eta: Array) -> Array:
        """From a model in which a zero is certain, and another count is no inflation."""
        of_counts = np.where(
            y == 0, 2 * (self.loss(y, eta) + self._at_zero), self.counts.deviance(y, eta)
        )
        return of_counts + 2 * softplus(self.logits)[0]

    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        is_count = rng.random(np.shape(eta)) >= special.expit(self.logits)
        return self.counts.sample(eta, weights, rng) * is_count

    def latent_variance(self, mean: float) -> float:
        share = float(special.expit(-self.logits).mean())
        return self.counts.latent_variance(mean / share) - float(np.log(share))

    def limits_to(self, other: Likelihood) -> int | None:
        if isinstance(other, Inflated):
            mimic = self.W @ np.linalg.lstsq(self.W, other.W, rcond=None)[0]
            return self.counts.limits_to(other.counts) if np.allclose(mimic, other.W) else None
        # Without inflation its covariates have no meaning, and no chi-squared test holds.
        of_counts = self.counts.limits_to(other) if self.n_coefficients == 1 else None
        return None if of_counts is None else of_counts + 1

    def typical_curvature(self, mean: float, variance: float) -> float:
        return self.counts.typical_curvature(mean, variance)

    def stan_values(self, y: Array) -> tuple[Array, Array]:
        return np.where(y == 0, self.logits, _NEVER), y
