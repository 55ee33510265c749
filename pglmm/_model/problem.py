"""The model and its data as plain, standardised arrays.

All parameters live in one vector, `theta`: beta, then each random term's covariance parameters,
then the family's extras, which end in the log of the dispersion if it has one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pglmm._model.covariance import Covariance
from pglmm._model.groups import Groups
from pglmm._model.likelihoods import Likelihood
from pglmm._types import Array, Indices, Mask, Matrix

_DIFFERENCE = 1e-4  # near the cube root of rounding
LOG_DISPERSION_RANGE = (-40.0, 18.0)


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Effects Gamma alpha_k on the columns of Z, with alpha_k ~ N(0, I) for each group k."""

    Z: Array  # (N, q)
    groups: Groups
    covariance: Covariance


@dataclass(frozen=True, eq=False)
class Problem:
    """What an engine fits."""

    likelihood: Likelihood
    y: Array  # (N,)
    weights: Array  # (N,) prior weights, times the trials of a binomial
    trials: Array  # (N,)
    offset: Array  # (N,)
    X: Matrix  # (N, p)
    terms: tuple[RandomTerm, ...]
    sample_size: float  # what the loss is averaged over, and what a search's criterion counts
    log_jacobian: float = 0.0  # puts the log-likelihood on the scale of the user's response
    empty_rows: int = 0  # Gaussian rows of weight one that are zero throughout, and so left out
    restricted: Indices | None = None  # under REML, the columns that are integrated out

    @property
    def p(self) -> int:
        return int(self.X.shape[1])

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's parameters are in theta."""
        ends = np.cumsum([self.p, *(term.covariance.size for term in self.terms)]).tolist()
        return [slice(*ends[i : i + 2]) for i in range(len(self.terms))]

    @cached_property
    def size(self) -> int:
        """The length of theta."""
        random = sum(term.covariance.size for term in self.terms)
        return self.p + random + len(self.likelihood.start)

    @cached_property
    def extras(self) -> slice:
        """Where the family's own parameters are in theta."""
        return slice(self.size - len(self.likelihood.start), self.size)

    def gammas(self, theta: Array) -> list[Array]:
        """Each term's Gamma."""
        return [t.covariance.matrix(theta[s]) for t, s in zip(self.terms, self.slices, strict=True)]

    def alive(self, theta: Array | Mask) -> list[Mask]:
        """For each term, which rows of Gamma are not zero."""
        return [t.covariance.alive(theta[s]) for t, s in zip(self.terms, self.slices, strict=True)]

    def canonical(self, theta: Array) -> Array:
        """A copy of theta with each Gamma in canonical form."""
        theta = theta.copy()
        for term, where in zip(self.terms, self.slices, strict=True):
            theta[where] = term.covariance.canonical(theta[where])
        return theta

    def only(self, theta: Array, rows: Sequence[Mask]) -> Array:
        """Theta in canonical form, with only these rows of each Gamma."""
        theta = theta.copy()
        for term, where, kept in zip(self.terms, self.slices, rows, strict=True):
            theta[where] *= kept[term.covariance.row_of]
        return self.canonical(theta)

    def free(self, alive: Sequence[Mask]) -> Mask:
        """Which of theta can move, when only these rows of each Gamma may be non-zero."""
        free = np.ones(self.size, dtype=bool)
        for term, where, rows in zip(self.terms, self.slices, alive, strict=True):
            free[where] = term.covariance.free(rows)
        return free

    def dispersion(self, theta: Array) -> float:
        if not self.likelihood.has_dispersion:
            return 1.0
        lowest, highest = LOG_DISPERSION_RANGE
        return math.exp(min(max(theta[-1], lowest), highest))

    def coefficients(self, theta: Array) -> Array:
        """The family's own."""
        return theta[len(theta) - len(self.likelihood.start) :][: self.likelihood.n_coefficients]

    def likelihood_at(self, theta: Array) -> Likelihood:
        """With its own parameters set. The extras alone serve as theta too."""
        if len(self.likelihood.start) == 0:
            return self.likelihood
        key, last = theta[-len(self.likelihood.start) :].tobytes(), self._last_likelihood
        if (found := last.get(key)) is None:
            found = self.likelihood.given(self.dispersion(theta), self.coefficients(theta))
            last.clear()
            last[key] = found
        return found

    @cached_property
    def _last_likelihood(self) -> dict[bytes, Likelihood]:
        """By its extras. A point, its gradient and its curvature all ask for the same."""
        return {}

    def row_slopes(self, theta: Array, eta: Array) -> Array:
        """(3, N, extras): `Likelihood.coefficient_slopes`, and the same in the log dispersion.

        A Gaussian response has closed forms of its own, and none of these.
        """
        slopes = self.likelihood_at(theta).coefficient_slopes(self.y, eta)
        if self.likelihood.is_normal or not self.likelihood.has_dispersion:
            return slopes
        ones = np.ones(len(self.y))

        def rows(likelihood: Likelihood) -> Array:
            loss, score = likelihood.loss_and_score(self.y, eta)
            log_likelihood = likelihood.constants(self.y, ones, self.trials) - loss
            return np.array([log_likelihood, score, likelihood.curvature(self.y, eta)[0]])

        return np.dstack([slopes, self.by_extra(rows, theta, -1)])

    def by_extra(self, function: Callable[[Likelihood], Array], theta: Array, j: int) -> Array:
        """The slope in one extra of a function of the likelihood, by a central difference."""
        extras = theta[self.extras]
        step = _DIFFERENCE * np.eye(len(extras))[j]
        above, below = (function(self.likelihood_at(extras + each)) for each in (step, -step))
        return (above - below) / (2 * _DIFFERENCE)

    def fixed_part(self, theta: Array) -> Array:
        """offset + X beta."""
        beta = theta[: self.p]
        if 8 * np.count_nonzero(beta) < self.p:
            used = np.flatnonzero(beta)
            return self.offset + self.X[:, used] @ beta[used]
        return self.offset + self.X @ beta

    def constant(self, likelihood: Likelihood) -> float:
        """The part of the log-likelihood that does not depend on the linear predictor."""
        return self._constant(likelihood) if len(likelihood.start) else self._fixed_constant

    def _constant(self, likelihood: Likelihood) -> float:
        own = likelihood.constant(self.y, self.weights, self.trials) + self.log_jacobian
        return own - self.empty_rows / 2 * math.log(2 * math.pi * likelihood.dispersion)

    @cached_property
    def _fixed_constant(self) -> float:
        return self._constant(self.likelihood)

    @cached_property
    def mean_response(self) -> float:
        return float(self.weights @ self.y / self.weights.sum())

    @cached_property
    def typical_curvature(self) -> float:
        """Of the mean loss, in a standardised coefficient."""
        moments = (self.y, (self.y - self.mean_response) ** 2)
        mean, variance = (float(self.weights @ each) / self.sample_size for each in moments)
        return self.likelihood.typical_curvature(mean, variance)

    @cached_property
    def information_count(self) -> float:
        """How many rows carry information: the rarer outcome, or the non-zero counts."""
        return self.likelihood.informative_rows(self.y, self.weights) + self.empty_rows

    def new_effects(self, theta: Array, rng: np.random.Generator) -> list[Array]:
        """Each term's (groups, q), drawn from their distribution."""
        found = []
        for term, where in zip(self.terms, self.slices, strict=True):
            gamma = term.covariance.matrix(theta[where], term.covariance.live_columns(theta[where]))
            u = rng.standard_normal((term.groups.rank, gamma.shape[1]))
            found.append(term.groups.mixed(u) @ gamma.T)
        return found

    def simulate(self, theta: Array, rng: np.random.Generator) -> Array:
        """A response, in new groups."""
        eta = self.fixed_part(theta)
        for term, effects in zip(self.terms, self.new_effects(theta, rng), strict=True):
            eta = eta + term.groups.apply(term.Z, effects[:, :, None])[:, 0]
        sizes = self.likelihood.sizes(self.weights, self.trials)
        return self.likelihood_at(theta).sample(eta, sizes, rng)

    def without_random_effects(self) -> "Problem":
        """The plain GLM."""
        return replace(self, terms=(), restricted=None)
