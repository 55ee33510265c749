"""Estimates on the scale of the user's data."""

from dataclasses import dataclass

import numpy as np

from pglmm._data.design import Design, Rows
from pglmm._data.standardise import moments
from pglmm._errors import InputError
from pglmm._model.likelihoods import Likelihood, Ordinal
from pglmm._model.matrices import times
from pglmm._results.hazards import Baseline
from pglmm._types import Array, Indices


@dataclass(frozen=True, eq=False)
class UserScale:
    """Converts from the standardised scale of a design."""

    design: Design

    @property
    def shown(self) -> slice:
        """The fixed effects that are reported: not the intercept of a baseline or of thresholds."""
        design = self.design
        is_held = design.intervals is not None or design.response.categories is not None
        return slice(int(is_held), len(design.fixed.names))

    def beta(self, theta: Array) -> Array:
        """All the named fixed effects, for one theta or a row of them for each."""
        design, fixed = self.design, self.design.fixed
        beta = design.y_scale * times(fixed.transform, theta.T[: len(fixed.names)]).T
        return beta + design.y_centre * fixed.holds_mean + 0.0

    def standardized_beta(self, theta: Array) -> Array:
        """For covariates of mean zero and variance one, and the response as given."""
        design, beta = self.design, self.beta(theta)
        mean, sd = moments(design.rows.X, design.response.weights)
        return np.where(design.fixed.is_intercept, mean @ beta, beta * sd)

    def gamma(
        self, theta: Array, i: int, standardized: bool = False, columns: Indices | None = None
    ) -> Array:
        """Columns of term i's Gamma, by default those not zero. A block of `vc_fit` has one row."""
        design = self.design
        covariance, own = design.problem.terms[i].covariance, theta[design.problem.slices[i]]
        columns = covariance.live_columns(own) if columns is None else columns
        gamma, effects = covariance.matrix(own, columns) * design.y_scale, design.random[i].effects
        if design.source.is_blocks:
            gamma = gamma[:1, :1]
        return (
            gamma
            if standardized
            else times(effects.transform, gamma) / design.random[i].scale ** 0.5
        )

    def variances(self, theta: Array) -> Array:
        """Every variance, term after term."""
        each = [(self.gamma(theta, i) ** 2).sum(axis=1) for i in range(len(self.design.random))]
        return np.concatenate([np.zeros(0), *each])

    def effects(self, standardised: Array, i: int) -> Array:
        """Random effects, (levels, q)."""
        own = self.design.random[i]
        by_level = standardised.reshape(len(own.levels), -1)
        return self.design.y_scale * times(own.effects.transform, by_level.T).T

    def dispersion(self, theta: Array) -> float:
        design, problem = self.design, self.design.problem
        if not problem.likelihood.is_normal:
            return problem.dispersion(theta)
        mean_weight = design.response.weights.sum() / problem.sample_size
        return float(problem.dispersion(theta) * design.y_scale**2 * mean_weight)

    def likelihood(self, theta: Array, rows: Rows) -> Likelihood:
        """Of these rows, given the predictor of the `shown` effects."""
        likelihood, coefficients = self.design.likelihood, self.design.problem.coefficients(theta)
        own = likelihood.for_rows(rows.W).given(self.dispersion(theta), coefficients)
        return own.with_cuts(own.cuts - self.beta(theta)[0]) if isinstance(own, Ordinal) else own

    def baseline(self, theta: Array) -> Baseline:
        design = self.design
        if design.intervals is None:
            raise InputError("This is only for a survival model, from phmm or phmm_pen.")
        steps = np.append(0.0, theta[len(design.fixed.names) : design.problem.p])
        log_hazard = design.intervals.known.copy()
        log_hazard[np.isnan(log_hazard)] = self.beta(theta)[0] + steps
        return Baseline(design.intervals, log_hazard)
