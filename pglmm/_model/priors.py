"""The priors under which models are compared: on the sizes of effects, and on which are in."""

import math
import sys
from dataclasses import dataclass

import numpy as np
from scipy import special

from pglmm._model.terms import FIXED, Members, ModelSpace
from pglmm._types import Array, Mask

# A standard deviation's density rises from zero as its power `rise - 1`. A candidate's has no mass
# at zero, so that what is in a model must matter.
_CANDIDATE_RISE, _GIVEN_RISE = 2.0, 1.0
# The degrees of freedom of the tail: with few, an effect far above the scale is still believed.
_TAIL = 4.0
# The fixed effects in a model share one of these scales, relative to the family's. Without the
# smaller ones, weak effects would be missed for being unlike the prior.
FIXED_SCALES = np.array([1.0, 0.5, 0.25])
EXCESS_PRECISION = FIXED_SCALES**-2 - 1  # what each adds to a prior precision of 1
# The priors of what is in every model cancel, so they are wide. That of a term which the user
# exempts is still narrow enough to hold one that separates the response.
_LEVEL_SD, _EXEMPT_SCALE = 100.0, 4.0
# The share of the fixed terms that are in is uniform up to this. Beyond a half, a term would be
# kept for the company of the others, with the data against it.
_MOST_SHARE = 0.5
# Both shapes of the beta prior on the share of those terms that have a slope. A flat one gives a
# slope to all of them or to none, where the groups are too few to tell.
_SLOPE_SHAPE = 4.0
# How many slopes are expected without their fixed effect, at most.
_LONE_SLOPES = 0.2


@dataclass(frozen=True, eq=False)
class VariancePrior:
    """For each of several variances v: v / (tail scale^2) is beta prime (rise / 2, tail / 2).

    With a rise of one, the standard deviation is half-t. With two, it is Rayleigh with a t's tail.
    """

    scale: Array
    rise: Array

    @property
    def mode(self) -> Array:
        """The likeliest variance, on the log scale."""
        return self.rise * self.scale**2

    def log_density(self, variance: Array) -> Array:
        """Of the log of the variance."""
        ratio = variance / (_TAIL * self.scale**2)
        kernel = self.rise * np.log(ratio) - (self.rise + _TAIL) * np.log1p(ratio)
        return kernel / 2 - special.betaln(self.rise / 2, _TAIL / 2)

    def derivatives(self, variance: Array) -> tuple[Array, Array]:
        """The slope of `log_density` in the log of the variance, and minus its curvature."""
        share, power = variance / (_TAIL * self.scale**2 + variance), (self.rise + _TAIL) / 2
        return self.rise / 2 - power * share, power * share * (1 - share)

    def precision(self, variance: Array) -> Array:
        """Near `variance`, the log density is rise log(sd) - precision sd^2 / 2, and a constant."""
        return (self.rise + _TAIL) / (_TAIL * self.scale**2 + variance)


@dataclass(frozen=True)
class Prior:
    """The scales are on the link's scale, for standardised covariates."""

    family_scale: float
    effect_scale: float = 1.0
    slope_scale: float = 1.0
    expected_terms: float | None = None

    @property
    def fixed_sd(self) -> float:
        """The largest scale of a fixed term."""
        return self.family_scale * self.effect_scale

    def of_fixed(self, space: ModelSpace, effects: list[int]) -> Array:
        """The standard deviation of each coefficient of these terms, at the largest scale."""
        own = [space.effects[i] for i in effects]
        sd = np.where(space.is_candidate[effects], self.fixed_sd, _EXEMPT_SCALE * self.family_scale)
        shared = sd / np.sqrt([len(effect.columns) for effect in own])
        return np.where([effect.is_level for effect in own], _LEVEL_SD, shared)

    def of_variances(self, is_candidate: Mask) -> VariancePrior:
        """For slopes that are candidates, and random effects that are in every model."""
        scale = self.family_scale * np.where(is_candidate, self.slope_scale, 1.0)
        return VariancePrior(scale, np.where(is_candidate, _CANDIDATE_RISE, _GIVEN_RISE))

    def log_probability(self, space: ModelSpace, members: Members) -> float:
        """Beta-binomial on the fixed terms, on the slopes beside them, and on the other slopes."""
        chosen = members - space.always
        slopes = [i for i in chosen if space.effects[i].factor != FIXED]
        beside = sum(space.effects[i].partner in members for i in slopes)
        could_be = sum(space.slopes_of[i] for i in members)
        p, q = space.n_fixed, space.n_slopes
        return (
            self._of_count(len(chosen) - len(slopes), p)
            + _beta_binomial(beside, could_be, _SLOPE_SHAPE, _SLOPE_SHAPE)
            + _beta_binomial(len(slopes) - beside, q - could_be, _LONE_SLOPES, q)
        )

    def _of_count(self, count: int, among: int) -> float:
        if self.expected_terms is not None:
            return _beta_binomial(count, among, 1.0, among / self.expected_terms - 1)
        below = special.betainc(1 + count, 1 + among - count, _MOST_SHARE) / _MOST_SHARE
        return _beta_binomial(count, among, 1.0, 1.0) + math.log(max(below, sys.float_info.min))


def _beta_binomial(count: int, among: int, a: float, b: float) -> float:
    """The log probability of one choice of `count`, where the rate of choice is beta (a, b)."""
    return _log_beta(a + count, b + among - count) - _log_beta(a, b) if among else 0.0


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
