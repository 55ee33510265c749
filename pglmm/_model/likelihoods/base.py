"""What every family offers, as functions of the linear predictor.

`loss` is the negative log-likelihood of a row of weight one, less the terms that do not depend on
eta; `constant` supplies those. A binomial `y` is a proportion, with its trials in the weights.
They are split so that the loss stays small for huge counts, whose terms would otherwise cancel.
Arguments broadcast, so one call serves a matrix of draws.

A family can have parameters of its own, its *extras*: some coefficients, and then the log of a
dispersion. It declares them by `start`, and `given` sets them. Engines know no more of them.
"""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from pglmm._types import Array, Indices

MAX_ETA = 300.0  # exp(2 * 300) is still finite

RowIndex = slice | Indices | tuple[slice | Indices, None]  # with None, as a column


class Likelihood(ABC):
    """A response distribution with its link. No method changes it."""

    family: str
    link: str
    stan_code: int  # the branch of stan/random_effects.stan
    effect_scale: float  # of a large effect of a standardised covariate, for priors
    support = "counts"  # what the response is checked to be
    is_normal = False  # then the Laplace approximation is exact
    is_discrete = True
    is_log_concave = True  # in eta, so that no row's curvature is negative
    mean_range = (0.0, np.inf)

    dispersion_name: str | None = None
    coefficients_name: str | None = None  # the method of a fit that reports them
    coefficients_prior = ""  # `log_prior_of_extras` in words
    start: Array = np.zeros(0)  # the extras
    dispersion = 1.0

    @property
    def has_dispersion(self) -> bool:
        return self.dispersion_name is not None

    @property
    def n_coefficients(self) -> int:
        return len(self.start) - self.has_dispersion

    @property
    def penalty_scale(self) -> float:
        """What a penalty is multiplied by, so that it stands against the deviance as in glmnet.

        Otherwise each effect that enters would sharpen the likelihood, and let in the next.
        """
        return 1.0

    def _with(self, **changes: object) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), **changes)
        return other

    def for_data(self, y: Array, weights: Array, W: Array | None = None) -> Self:
        """With the extras that these data need. W holds the covariates of its coefficients."""
        return self

    def given(self, dispersion: float, coefficients: Array) -> Self:
        return self._with(dispersion=dispersion)

    def for_rows(self, W: Array | None) -> Self:
        """For other rows than those of the data. Call it before `given`."""
        return self

    def on(self, rows: RowIndex) -> Self:
        """For `y[rows]`. Call it after `given`."""
        return self

    def restarted(self, extras: Array) -> Array:
        """A warm start: clear of where their gradient vanishes."""
        return extras

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """Of the response."""

    @abstractmethod
    def mean_slope(self, eta: Array) -> Array:
        """d mean / d eta."""

    def expected(self, eta: Array) -> Array:
        """What is predicted on the response's scale. It can have one more axis."""
        return self.mean(eta)

    @abstractmethod
    def starting_eta(self, y: Array) -> Array:
        """The link of `y`, pulled in from the edge of its range."""

    def loss(self, y: Array, eta: Array) -> Array:
        """The negative log-likelihood, without `constant`."""
        return self.loss_and_score(y, eta)[0]

    @abstractmethod
    def loss_and_score(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """`loss`, and -d loss / d eta."""

    @abstractmethod
    def curvature(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """The second and third derivatives of `loss`."""

    def coefficient_slopes(self, y: Array, eta: Array) -> Array:
        """(3, N, coefficients): of each row's log-likelihood, its score and its curvature."""
        return np.zeros((3, len(y), 0))

    def working_weights(self, y: Array, eta: Array) -> Array:
        """The second derivative, or zero where that is negative."""
        second = self.curvature(y, eta)[0]
        return second if self.is_log_concave else np.maximum(second, 0.0)

    @abstractmethod
    def constants(self, y: Array, weights: Array, trials: Array) -> Array:
        """The rest of each row's log-likelihood."""

    def constant(self, y: Array, weights: Array, trials: Array) -> float:
        return float(self.constants(y, weights, trials).sum())

    @abstractmethod
    def variance(self, eta: Array) -> Array:
        """Of a response of weight one."""

    @abstractmethod
    def deviance(self, y: Array, eta: Array) -> Array:
        """The unit deviance."""

    @abstractmethod
    def sample(self, eta: Array, weights: Array, rng: np.random.Generator) -> Array:
        """Random responses; `weights` are binomial trials or Gaussian precisions."""

    @abstractmethod
    def latent_variance(self, mean: float) -> float:
        """A row's own noise at this mean response, as a variance on the link's scale."""

    def sizes(self, weights: Array, trials: Array) -> Array:
        """What `sample` takes as `weights`, for the rows of a fit."""
        return np.where(weights > 0, weights if self.is_normal else trials, 1.0)

    def informative_rows(self, y: Array, weights: Array) -> float:
        """How many rows carry information."""
        return float(np.count_nonzero(y * weights if self.is_discrete else weights))

    def limits_to(self, other: "Likelihood") -> int | None:
        """How many of its own parameters go to a boundary to make it the other, if that can be."""
        return 0 if (other.family, other.link) == (self.family, self.link) else None

    def typical_curvature(self, mean: float, variance: float) -> float:
        """The curvature by which MCP and SCAD are rescaled, over `penalty_scale`."""
        return 1.0

    def stan_values(self, y: Array) -> tuple[Array, Array]:
        """What its branch of the Stan program needs for each row, if anything."""
        return y[:0], y[:0]
