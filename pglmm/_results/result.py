"""The record of a fit, and its values by name. Summaries, plots and files are made from this."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._data.design import Design
from pglmm._errors import InputError
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.criteria import criteria
from pglmm._model.problem import Problem
from pglmm._results import tables
from pglmm._results.checks import Checks, require_outcomes
from pglmm._results.estimate import Estimate
from pglmm._results.on_demand import one_draw, with_bicq, with_draws
from pglmm._results.predict import Predictor
from pglmm._results.scale import UserScale
from pglmm._results.uncertainty import Uncertainty
from pglmm._threads import numerical_work
from pglmm._types import Array, Indices, Seed


class Path(NamedTuple):
    """The estimates of every model in `Fit.results_all`, a row each."""

    fixef: pd.DataFrame
    variances: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Result:
    """The methods that share a name with one of `Fit` are documented there."""

    design: Design
    estimate: Estimate
    ready: Uncertainty | None = None  # if the fit worked it out while it had the means

    @cached_property
    def problem(self) -> Problem:
        """Whose likelihood the fit maximised."""
        return self.design.fitted(self.estimate.estimated, self.estimate.is_restricted)

    @property
    def scale(self) -> UserScale:
        return UserScale(self.design)

    @property
    def predictor(self) -> Predictor:
        return Predictor(self.design, self.estimate.theta, self.estimate.modes)

    @property
    def fixed_names(self) -> list[str]:
        return list(self.design.fixed.names[self.scale.shown])

    def fixef(self, standardized: bool = False) -> pd.Series:
        convert = self.scale.standardized_beta if standardized else self.scale.beta
        beta = convert(self.estimate.theta)[self.scale.shown]
        return pd.Series(beta, self.fixed_names, name="fixef")

    def sigma(self, factor: str | None, standardized: bool = False) -> pd.DataFrame:
        i = self.design.position(factor)
        gamma = self.scale.gamma(self.estimate.theta, i, standardized)
        names = list(self.design.random[i].effects.names)
        return pd.DataFrame(gamma @ gamma.T, index=names, columns=names)

    def variances(self) -> pd.Series:
        values = self.scale.variances(self.estimate.theta)
        return pd.Series(values, tables.variance_index(self.design), name="variance")

    def ranef(self, factor: str | None) -> pd.DataFrame:
        return self.predictor.ranef(self.design.position(factor))

    def dispersion(self) -> float:
        return self.scale.dispersion(self.estimate.theta)

    def path(self) -> Path:
        thetas, scale = [step.model.theta for step in self.estimate.path.steps], self.scale
        fixef = np.array([scale.beta(theta)[scale.shown] for theta in thetas])
        variances = np.array([scale.variances(theta) for theta in thetas])
        labels = tables.variance_index(self.design)
        return Path(
            pd.DataFrame(fixef, columns=self.fixed_names).rename_axis("model"),
            pd.DataFrame(variances, columns=labels).rename_axis("model"),
        )

    @cached_property
    def with_bicq(self) -> "Result":
        """The same, with BICq for every model on the path if it can have one."""
        return Result(self.design, with_bicq(self.design.compact, self.estimate))

    @cached_property
    def with_draws(self) -> "Result":
        """The same, with chains if its engine is MCECM."""
        return Result(self.design, with_draws(self.design.compact, self.estimate))

    def criteria(self) -> dict[str, float]:
        estimate, rows = self.estimate, tables.count_rows(self.design)
        q_deviance = estimate.path.best.q_deviance if estimate.is_shrunk else None
        return criteria(self.design.problem, estimate.log_lik, estimate.size, rows, q_deviance)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        if self.estimate.is_shrunk:
            raise InputError(
                "A penalised fit has no valid standard errors. Call refit() for the selected "
                "model without its penalty."
            )
        with numerical_work():
            return self.ready or Uncertainty.at(
                self.design, self.estimate, LaplacePoint(self.problem, self.estimate.theta),
                lambda: self.with_draws.estimate.draws,
            )  # fmt: skip

    @property
    def covariance(self) -> tuple[Indices, Array]:
        """The reported fixed effects that were estimated, and their covariance."""
        kept, loadings = self.uncertainty.fixed
        return kept, loadings @ loadings.T

    def vcov(self) -> pd.DataFrame:
        kept, covariance = self.covariance
        names = pd.Index(self.design.fixed.names)[kept]
        return pd.DataFrame(covariance.copy(), index=names, columns=names)

    def checks(self, seed: Seed = None) -> Checks:
        rng = check.generator(self.estimate.settings["seed"] if seed is None else seed)
        require_outcomes(self.predictor)
        with numerical_work():
            modes = one_draw(self.design.compact, self.estimate, rng)
            return Checks.given(Predictor(self.design, self.estimate.theta, modes), rng)

    def residuals(self, type: str = "deviance", seed: Seed = None) -> pd.Series:
        type = check.choice(
            "type", type, ("deviance", "pearson", "response", "working", "quantile")
        )
        values = (
            self.checks(seed).quantiles if type == "quantile" else self.predictor.residuals(type)
        )
        return pd.Series(values, self.design.rows.index, name=type)
