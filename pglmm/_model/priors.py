"""The priors under which models are compared: on the sizes of effects, and on which are in."""

import math
import sys
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special

from pglmm._compiled import compiled
from pglmm._model.likelihoods import Likelihood
from pglmm._model.terms import FIXED, Members, ModelSpace
from pglmm._types import Array, Mask

Real = TypeVar("Real", float, Array)

# A standard deviation's density rises from zero as its power `rise - 1`. A candidate's has no mass
# at zero, so that what is in a model must matter.
_CANDIDATE_RISE, _GIVEN_RISE = 2.0, 1.0
# The degrees of freedom of the tail: with few, an effect far above the scale is still believed.
_TAIL = 4.0
# The fixed effects in a model share one of these scales, relative to the family's. Without the
# smaller ones, weak effects would be missed for being unlike the prior. A term with a slope has the
# largest: few groups say little about its mean, which a small shared scale would hold near zero.
FIXED_SCALES = np.array([1.0, 0.5, 0.25])
EXCESS_PRECISION = FIXED_SCALES**-2 - 1  # what each adds to a prior precision of 1
# The priors of what is in every model cancel, so they are wide. That of a term which the user
# exempts is still narrow enough to hold one that separates the response.
_LEVEL_SD, _EXEMPT_SCALE = 100.0, 4.0
# The chances that no fixed term matters, that a few do, and that any share of them does. With the
# last alone, each true term would raise the odds of the noise, and middling probabilities would
# overstate. Its tenth bounds what a large model pays for the others.
_NONE, _SPARSE, _ANY = 0.1, 0.8, 0.1
_FEW_TERMS = 3.0  # on average
# Any share is uniform up to this. Beyond a half, a term would be kept for the company of the
# others, with the data against it.
_MOST_SHARE = 0.5
# It also ends where there would be fewer informative rows than this for each term, but never below
# a handful of terms. Where the response is nearly separable, any larger set of terms predicts it.
_ROWS_PER_TERM, _HANDFUL = 10, 5
# Both shapes of the beta prior on the share of those terms that have a slope. A flat one gives a
# slope to all of them or to none, where the groups are too few to tell.
_SLOPE_SHAPE = 4.0
# How many slopes are expected without their fixed effect, at most.
_LONE_SLOPES = 0.1


def _variance_kernel(variance: Real, scale: Real, rise: Real) -> Real:
    ratio = variance / (_TAIL * scale**2)
    return (rise * np.log(ratio) - (rise + _TAIL) * np.log1p(ratio)) / 2


log_variance_kernel = compiled(_variance_kernel)  # for other compiled loops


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
        return _variance_kernel(variance, self.scale, self.rise) + self.log_constant

    @property
    def log_constant(self) -> Array:
        return -np.asarray(special.betaln(self.rise / 2, _TAIL / 2), dtype=float)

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
    informative_rows: float  # the rarer outcomes, the counts above zero, or else the rows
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
        of_slopes = log_prior_of_counts(len(slopes), space.n_slopes, beside, could_be)
        return self._of_count(len(chosen) - len(slopes), space.n_fixed) + of_slopes

    def in_words(self, space: ModelSpace, likelihood: Likelihood) -> list[str]:
        wide, slope = _EXEMPT_SCALE * self.family_scale, self.family_scale * self.slope_scale
        scales = ", ".join(f"{self.fixed_sd * each:.3g}" for each in FIXED_SCALES)
        count = (
            f"none, with probability {_NONE:g}; with {_SPARSE:g}, each by a chance of "
            f"{self._sparse_share(space.n_fixed):.2g}; with {_ANY:g}, a share that is uniform up "
            f"to {self._most_share(space.n_fixed):.2g}"
        )
        if self.expected_terms is not None:
            count = f"a share that is beta, with {self.expected_terms:g} terms expected"
        of_terms = [
            f"A candidate term: normal, with an SD that all share: one of {scales}. A term that "
            "has a slope has the first.",
            f"Which of the {space.n_fixed} candidate terms are in: {count}.",
        ]
        of_slopes = [
            f"A candidate slope's SD: Rayleigh of scale {slope:.3g}, with a t({_TAIL:g})'s tail.",
            f"The share of the terms in a model that have their slope: beta({_SLOPE_SHAPE:g}, "
            f"{_SLOPE_SHAPE:g}). At most {_LONE_SLOPES:g} other slopes are expected.",
        ]
        return [
            *of_terms * bool(space.n_fixed),
            *of_slopes * bool(space.n_slopes),
            f"In every model: normal with SD {wide:.3g} for a term and {_LEVEL_SD:g} for an "
            f"intercept; half-t({_TAIL:g}) of scale {self.family_scale:.3g} for a group SD.",
            *[f"The SD that the dispersion stands for: half-t({_TAIL:g}) of scale 1."]
            * likelihood.has_dispersion,
            *[likelihood.coefficients_prior] * bool(likelihood.n_coefficients),
        ]

    def _most_share(self, among: int) -> float:
        """Where the uniform prior on the share of so many fixed terms ends."""
        return min(
            _MOST_SHARE, max(self.informative_rows / _ROWS_PER_TERM, _HANDFUL) / max(among, 1)
        )

    def _sparse_share(self, among: int) -> float:
        return min(_FEW_TERMS / max(among, 1), self._most_share(among) / 2)

    def by_count(self, among: int) -> Array:
        """The log prior of one choice of each number of fixed terms."""
        return np.array([self._of_count(count, among) for count in range(among + 1)])

    def _of_count(self, count: int, among: int) -> float:
        if self.expected_terms is not None:
            return _beta_binomial(count, among, 1.0, among / self.expected_terms - 1)
        most, share = self._most_share(among), self._sparse_share(among)
        below = max(special.betainc(1 + count, 1 + among - count, most) / most, sys.float_info.min)
        each = (
            math.log(_NONE) if count == 0 else -math.inf,
            math.log(_SPARSE) + count * math.log(share) + (among - count) * math.log1p(-share),
            math.log(_ANY * below) + _beta_binomial(count, among, 1.0, 1.0),
        )
        return float(np.logaddexp.reduce(each))


@compiled
def log_prior_of_counts(slopes: int, among: int, beside: int, could_be: int) -> float:
    """Of one choice of slopes, of which so many are `beside` their fixed effect."""
    of_beside = _beta_binomial(beside, could_be, _SLOPE_SHAPE, _SLOPE_SHAPE)
    return of_beside + _beta_binomial(slopes - beside, among - could_be, _LONE_SLOPES, float(among))


def log_prior_of_extras(likelihood: Likelihood, extras: Array) -> float:
    """Coefficients are standard logistic. The SD that a dispersion stands for is half-t."""
    own = extras[: likelihood.n_coefficients].tolist()
    total = -sum(abs(each) + 2 * math.log1p(math.exp(-abs(each))) for each in own)
    if likelihood.has_dispersion:
        variance = math.exp(extras[-1] if likelihood.is_normal else -extras[-1])
        total += log_variance_kernel(variance, 1.0, _GIVEN_RISE)
    return float(total)


@compiled
def _beta_binomial(count: int, among: int, a: float, b: float) -> float:
    """The log probability of one choice of `count`, where the rate of choice is beta (a, b)."""
    return _log_beta(a + count, b + among - count) - _log_beta(a, b) if among else 0.0


@compiled
def _log_beta(a: float, b: float) -> float:
    return math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
