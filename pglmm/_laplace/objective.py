"""The Laplace approximation to the marginal likelihood, with its exact gradient."""

from copy import copy
from functools import cached_property

import numpy as np

from pglmm._errors import InputError
from pglmm._laplace.restricted import Restriction
from pglmm._model.matrices import columns_of, times
from pglmm._model.problem import Problem
from pglmm._solvers.marginal import MarginalPoint
from pglmm._solvers.modes import find_mode
from pglmm._types import Array

# Beyond this roughness the approximation rewards variances that are several times too large.
BREAKDOWN = 8.0
_NOISE = 10.0  # standard errors


class LaplacePoint(MarginalPoint):
    """-log f(y | u) + u'u / 2 + log |H| / 2 at the mode u.

    With `approximate`, the gradient in beta holds u and the weights fixed.
    """

    def __init__(
        self, problem: Problem, theta: Array, guess: Array | None = None, approximate: bool = False
    ) -> None:
        super().__init__(problem, theta)
        self.approximate = approximate
        try:
            self.mode = find_mode(problem, theta, guess)
            self._restriction = None
            if problem.restricted is not None:
                self._restriction = Restriction(
                    self.mode, columns_of(problem.X, problem.restricted)
                )
        except np.linalg.LinAlgError:
            self.value = np.inf
            return
        constant = problem.constant(problem.likelihood_at(theta))
        self._exact = self.mode.observed or self.mode
        self.value = self.mode.loss + self._exact.precision.log_determinant / 2 - constant
        self.value += self._restriction.value if self._restriction else 0.0

    def at(self, theta: Array) -> "LaplacePoint":
        guess = self.mode.eta if np.isfinite(self.value) else None
        return LaplacePoint(self.problem, theta, guess, self.approximate)

    def restated(self, problem: Problem, theta: Array) -> "LaplacePoint":
        """The same model, in a problem with more or fewer columns whose coefficients are zero."""
        other = copy(self)
        other.problem, other.theta = problem, theta
        for name in ("gradient", "ignored_gradient"):
            vars(other).pop(name, None)
        return other

    @cached_property
    def _sensitivities(self) -> tuple[list[Array], Array, Array, Array]:
        """A H^-1, the leverages l, s = H^-1 A't with t = l dw/deta / 2, and t - W A s.

        The last is how the log-determinant changes with X beta, directly and through the mode.
        """
        mode, loadings = self._exact, self.mode.loadings
        spread = mode.precision.spread()
        leverages = loadings.leverages(spread)
        if self.problem.likelihood.is_normal:  # its weights do not move
            return spread, leverages, 0 * mode.u, 0 * leverages
        direct = mode.weight_slopes * leverages / 2
        shift = mode.precision.solve(loadings.transposed_dot(direct))
        return spread, leverages, shift, direct - mode.weights * loadings.dot(shift)

    @property
    def leverages(self) -> Array:
        """Each row's posterior variance of the linear predictor, given theta."""
        return self._sensitivities[1]

    @property
    def roughness(self) -> float:
        """The mean posterior variance of the linear predictor, which the expansion takes as small.

        It is zero where the approximation is exact. See `BREAKDOWN`.
        """
        if self.problem.likelihood.is_normal:
            return 0.0
        return float(np.average(self.leverages, weights=self.problem.weights))

    @property
    def has_broken_down(self) -> bool:
        return bool(np.isfinite(self.value) and self.roughness > BREAKDOWN)

    def _gradient(self) -> Array:
        mode = self._exact
        spread, leverages, shift, through_determinant = self._sensitivities
        by_eta = through_determinant - mode.score
        by_loadings = [
            (
                part,
                by_eta[:, None] * part.by_row(mode.u)
                + mode.score[:, None] * part.by_row(shift)
                + mode.weights[:, None] * each,
            )
            for part, each in zip(mode.loadings.parts, spread, strict=True)
        ]

        for (_, by_values), more in zip(
            by_loadings, self._restriction.by_values() if self._restriction else (), strict=False
        ):
            by_values += more
        for_beta = -mode.score if self.approximate else by_eta
        return self._chain_rule(for_beta, by_loadings, self._by_extras(leverages, shift))

    def _by_extras(self, leverages: Array, shift: Array) -> Array:
        problem, mode = self.problem, self._exact
        if len(problem.likelihood.start) == 0:
            return np.zeros(0)
        if not problem.likelihood.is_normal:
            (of_log, of_score, of_curvature), weights = self._row_slopes, problem.weights
            through_weights = (weights * leverages * (mode.weights != 0)) @ of_curvature / 2
            through_mode = (weights * mode.loadings.dot(shift)) @ of_score
            return through_weights + through_mode - weights @ of_log
        left = np.count_nonzero(problem.weights) + problem.empty_rows - mode.weights @ leverages
        restricted = self._restriction.by_log_dispersion() if self._restriction else 0.0
        return np.array([(left + mode.u @ mode.u) / 2 - mode.loss + restricted])

    @cached_property
    def ignored_gradient(self) -> Array:
        """What `approximate` leaves out."""
        ignored = np.zeros(self.problem.size)
        ignored[: self.problem.p] = times(self.problem.X.T, self._sensitivities[3])
        return ignored

    def fall_to(self, other: "LaplacePoint") -> float:
        fall, step = self.value - other.value, other.theta - self.theta
        # An estimated determinant and its estimated slope disagree by their noise.
        if abs(fall) < _NOISE * self.mode.precision.error:
            return float(-(self.gradient + other.gradient) @ step / 2)
        return fall + float(self.ignored_gradient @ step) if self.approximate else fall


def require_finite_likelihood(value: float) -> None:
    if not np.isfinite(value):
        raise InputError(
            "The likelihood overflows, so the model cannot be fitted. Check the scale of the "
            "response, of var_start and of the offset, which enters on the scale of the link."
        )
