"""The priors under which models are compared: on the sizes of effects, and on which are in."""

import math
import os
from dataclasses import dataclass

import numpy as np

from pglmm._model.terms import Members, ModelSpace
from pglmm._types import Array

E = lambda n, d: float(os.environ.get(n, d))

# A standard deviation's density rises from zero as its power `rise - 1`. A candidate's has no mass
# at zero, so that what is in a model must matter.
_CANDIDATE_RISE, _GIVEN_RISE = 2.0, E("GR", 1.0)
# The degrees of freedom of the tail: with few, an effect far above the scale is still believed.
_TAIL = E("TAIL", 4.0)
# The fixed effects in a model share one of these scales, relative to the family's. Without the
# smaller ones, weak effects would be missed for being unlike the prior.
FIXED_SCALES = np.array([1.0, 0.5, 0.25])
_SLOPE_SHARE = E("SS", 1.0)
# The two shapes of the beta prior on the share of the fixed effects in a model that have a slope.
_SLOPE_SHAPES = (E("SA", 1.0), E("SB", 1.0))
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
        from scipy.special import betaln

        ratio = variance / (_TAIL * self.scale**2)
        kernel = self.rise * np.log(ratio) - (self.rise + _TAIL) * np.log1p(ratio)
        return kernel / 2 - betaln(self.rise / 2, _TAIL / 2)

    def derivatives(self, variance: Array) -> tuple[Array, Array]:
        """The slope of `log_density` in the log of the variance, and minus its curvature."""
        share, power = variance / (_TAIL * self.scale**2 + variance), (self.rise + _TAIL) / 2
        return self.rise / 2 - power * share, power * share * (1 - share)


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

    def final_variances(self, beta: Array, sizes: Array) -> Array:
        """Each coefficient's prior variance in the final fit, for terms of these sizes.

        It is that of a t prior near `beta`, so that a large effect is hardly shrunk.
        """
        squares = np.bincount(np.repeat(np.arange(len(sizes)), sizes), beta**2)
        T = E("FT", 4)
        return np.repeat((T * self.fixed_sd**2 / sizes + squares) / (T + sizes), sizes)

    def of_variances(self, is_candidate: Array) -> VariancePrior:
        """For slopes that are candidates, and random effects that are in every model."""
        scale = self.family_scale * np.where(is_candidate, _SLOPE_SHARE * self.slope_scale, 1.0)
        return VariancePrior(scale, np.where(is_candidate, _CANDIDATE_RISE, _GIVEN_RISE))

    def log_probability(self, space: ModelSpace, members: Members) -> float:
        """Beta-binomial on the fixed terms, on the slopes beside them, and on the other slopes."""
        inside = space.mask(members)
        fixed, slopes = space.is_candidate & space.is_fixed, space.is_candidate & ~space.is_fixed
        beside = space.has_partner(inside)
        p, q = int(fixed.sum()), int(slopes.sum())
        rarity = E("RB", 1.0) if self.expected_terms is None else p / self.expected_terms - 1
        return (
            _beta_binomial(inside[fixed], 1.0, rarity)
            + _beta_binomial(inside[slopes & beside], *_SLOPE_SHAPES)
            + _beta_binomial(inside[slopes & ~beside], _LONE_SLOPES, q)
        )


def _beta_binomial(chosen: Array, a: float, b: float) -> float:
    """The log probability of one choice, where each is chosen at a rate that is beta (a, b)."""
    if len(chosen) == 0:
        return 0.0
    count = int(np.count_nonzero(chosen))
    return _log_beta(a + count, b + len(chosen) - count) - _log_beta(a, b)


def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
