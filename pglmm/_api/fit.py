"""The result of every fitting function."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pglmm import _checks as check
from pglmm._api.refit import refit
from pglmm._api.reporting import Reporting
from pglmm._api.rows import interval_table, interval_type, rows_of, weights_of
from pglmm._data.design import Rows
from pglmm._data.table import Columns, as_frame
from pglmm._results import tables
from pglmm._results.hazards import Baseline
from pglmm._results.outcomes import predictions
from pglmm._results.own import OwnCoefficients
from pglmm._results.result import Path, Result
from pglmm._results.sections import Summary
from pglmm._results.summary import summarise
from pglmm._storage import saving
from pglmm._types import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Selected(NamedTuple):
    """The names of what a model keeps, without intercepts."""

    fixed: list[str]
    random: list[str]


class Fit(Reporting):
    """A fitted model. The fitting functions and `load` make these; do not call the class.

    Values are on the scale of the data. `factor` can be left out where there is only one.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=400, ptot=3, pnonzero=1, nstudies=10, family="gaussian", seed=1)
    >>> fit = pglmm.glmm("y ~ x1 + (x1 | group)", data, family="gaussian")
    >>> fit.fixef().index.tolist(), fit.ranef().shape
    (['Intercept', 'x1'], (10, 2))
    """

    __module__ = "pglmm"

    def __init__(self, result: Result) -> None:
        self._result, self._design, self._estimate = result, result.design, result.estimate

    def __repr__(self) -> str:
        return str(summarise(self._result, brief=True))

    # Estimates

    def fixef(self, standardized: bool = False) -> pd.Series:
        """The fixed effects, with exact zeros for those that the penalty dropped.

        With `standardized`, for covariates of mean zero and variance one.
        """
        return self._result.fixef(standardized)

    def sigma(self, factor: str | None = None, standardized: bool = False) -> pd.DataFrame:
        """The covariance of the random effects; with `standardized`, on the scale of the fit."""
        return self._result.sigma(factor, standardized)

    def variances(self) -> pd.Series:
        """Every random effect's variance, indexed by (factor or block, term)."""
        return self._result.variances()

    def ranef(self, factor: str | None = None) -> pd.DataFrame:
        """The conditional modes of the random effects, levels by terms.

        With `known_cov`, its levels that have no response come last.
        """
        return self._result.ranef(factor)

    def coef(self, factor: str | None = None) -> pd.DataFrame:
        """Each level's coefficients: the fixed effects plus its random effects."""
        random, fixed = self.ranef(factor), self.fixef()
        names = fixed.index.union(random.columns, sort=False)
        return random.reindex(columns=names, fill_value=0.0) + fixed.reindex(names, fill_value=0.0)

    def dispersion(self) -> float:
        """The Gaussian variance, negative binomial size, gamma shape or beta precision; else 1."""
        return self._result.dispersion()

    def thresholds(self, errors: bool = False, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """Between an ordinal response's categories; with `errors`, a table as `coefficients`."""
        return self._own("thresholds", errors, level)

    def inflation(self, errors: bool = False, level: float = 0.95) -> pd.Series | pd.DataFrame:
        """The coefficients of the logit of the chance of an extra zero, as in `thresholds`.

        Where that chance is estimated as zero they are large and negative, with NaN for an error.
        """
        return self._own("inflation", errors, level)

    def _own(self, kind: str, errors: bool, level: float) -> pd.Series | pd.DataFrame:
        own = OwnCoefficients.required(self._design, kind)
        if not check.flag("errors", errors):
            return own.series(self._estimate.theta)
        return own.table(self._result.uncertainty, check.number("level", level, 0, 1))

    def selected(self, terms: bool = False) -> Selected:
        """The fixed effects and the random slopes (or blocks) that are not zero.

        They are named by column, or with `terms` by term.
        """
        theta = self._estimate.theta
        return Selected(*tables.selected_names(self._design, theta, check.flag("terms", terms)))

    def evidence(self, factor: str | None = None) -> pd.DataFrame:
        """Each term's log Bayes factor, given the rest of the chosen model: `fixed` and `random`.

        Above 3 the data speak strongly for the term, and below 0 against it. It is NaN where the
        term is no candidate. Without `factor`, `random` is the largest over the grouping factors.
        """
        among = (
            range(len(self._design.random)) if factor is None else [self._design.position(factor)]
        )
        return tables.evidence_table(self._design, self._estimate, among)

    def screened(self) -> list[str] | None:
        """The random slopes that passed pre-screening, or None if there was none."""
        passed = self._estimate.path.screened
        if passed is None:
            return None
        names = [
            own.effects.names[j]
            for own, rows in zip(self._design.random, passed, strict=True)
            for j in np.flatnonzero(np.array(rows) & ~own.effects.is_intercept)
        ]
        return list(dict.fromkeys(names))

    # The likelihood and the search

    @property
    def converged(self) -> bool:
        """Whether the reported model met its convergence criterion."""
        return self._estimate.converged

    @property
    def results_all(self) -> pd.DataFrame:
        """A row for each model on the path: its penalties, size, criteria and convergence."""
        return tables.results_table(self._design, self._result.with_bicq.estimate)

    def path(self) -> Path:
        """The fixed effects and the variances of each model in `results_all`."""
        return self._result.path()

    def log_lik(self) -> float:
        """The marginal log-likelihood, with all its constants. After REML, the restricted one."""
        return float(self._estimate.log_lik)

    def aic(self) -> float:
        """Akaike's criterion."""
        return self._result.criteria()["AIC"]

    def bic(self) -> pd.Series:
        """BIC, BICh and BICNgrp; and BICq after a search by it, or by the evidence under MCECM.

        The evidence needs no BICq, so there the first call draws its sample, which takes time.
        """
        result = self._result.with_bicq if self._estimate.is_shrunk else self._result
        return pd.Series(result.criteria(), name="criterion").drop("AIC")

    # Inference

    def refit(
        self, *, reml: bool = False, seed: Seed = None, progress: bool | None = None
    ) -> "Fit":
        """The selected model, fitted again without a penalty; with `reml`, by that.

        By default the seed follows from that of this fit. The standard errors of the result take
        no account of the selection.
        """
        return Fit(refit(self._result, reml, seed, progress))

    def vcov(self) -> pd.DataFrame:
        """The covariance of the estimated fixed effects of an unpenalised fit."""
        return self._result.vcov()

    # Prediction

    @check.known_keywords
    def predict(
        self,
        newdata: Any = None,
        type: str = "link",
        fixed_only: bool = True,
        *,
        marginal: bool = False,
        offset: Any = None,
        blocks: Mapping[Any, Any] | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Predict for new rows, or for those of the fit.

        Parameters
        ----------
        newdata : DataFrame or mapping, optional
            A row with a missing covariate gets NaN. After `vc_fit` or `vc_select`, the new `X`.
        type : {"link", "response"}
            For survival, the log of the relative hazard, or the relative hazard. For an ordinal
            response, "response" gives a DataFrame of each category's probability.
        fixed_only : bool
            If False, add the random effects of groups that the fit has seen.
        marginal : bool
            With ``type="response"``, average the mean over the random effects that are not added.
            Otherwise they are set to zero, which describes a typical group, not the population.
        offset : array, optional
            For the new rows, if the fit's offset was an array.
        blocks : mapping, optional
            The new rows of each block, after `vc_fit` or `vc_select`.
        """
        type = check.choice("type", type, ("link", "response"))
        rows = self._rows(newdata, offset, blocks, fixed_only, check.flag("marginal", marginal))
        predictor = self._result.predictor
        eta = predictor.linear(rows, fixed_only)
        if type == "response":
            variance = (
                predictor.unknown_variances(rows, fixed_only).sum(axis=0) if marginal else 0 * eta
            )
            eta = predictor.mean(rows, eta, variance)
        return predictions(self._design, rows, eta, type)

    def fitted(self, fixed_only: bool = True) -> pd.Series:
        """The linear predictor of the rows of the fit, as in glmmPen."""
        rows = self._rows(None, None, None, fixed_only, False)
        return pd.Series(self._result.predictor.linear(rows, fixed_only), rows.index, name="link")

    @check.known_keywords
    def predict_interval(
        self,
        newdata: Any = None,
        type: str = "observation",
        level: float = 0.95,
        *,
        weights: "ArrayLike" = 1.0,
        offset: Any = None,
        blocks: Mapping[Any, Any] | None = None,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Prediction intervals for rows of a new group: `lower` and `upper`.

        Parameters
        ----------
        newdata, offset, blocks
            As in `predict`.
        type : {"observation", "response", "link"}
            For a new outcome, for the new group's mean, or for its linear predictor.
        level : float
        weights : float or array
            A new outcome's binomial trials (its bounds are proportions) or Gaussian weight.
        seed : int, numpy.random.Generator or None
            Bounds for a discrete outcome are simulated.

        Notes
        -----
        The error of the fixed effects is included only for an unpenalised fit.
        """
        type, rows = (
            interval_type(self._design, type),
            self._rows(newdata, offset, blocks, True, True),
        )
        bounds = self._result.predictor.interval(
            rows,
            type,
            check.number("level", level, 0, 1),
            None if self._estimate.is_shrunk else self._result.covariance,
            weights_of(rows, weights),
            check.generator(seed),
        )
        return interval_table(self._design, rows, type, bounds)

    def residuals(self, type: str = "deviance", *, seed: Seed = None) -> pd.Series:
        """Given the random effects: "deviance", "pearson", "response", "working" or "quantile".

        A quantile residual is the row's place among responses simulated for it, given one
        posterior draw of the effects. Under the true model these are independent and uniform, in
        any family. By default their `seed` follows from that of the fit.
        """
        return self._result.residuals(type, seed)

    def _rows(
        self, newdata: object, offset: object, blocks: object, fixed_only: bool, slopes: bool
    ) -> Rows:
        kept = self.selected().random if self._design.source.is_blocks else ()
        return rows_of(self._design, newdata, offset, fixed_only, slopes, blocks, kept)

    # Survival

    def hazard_ratios(self, level: float = 0.95) -> pd.DataFrame:
        """A survival model's `hazard_ratio` per unit; if unpenalised, `lower` and `upper` too."""
        self._baseline()
        table = self.fixef().to_frame("hazard_ratio")
        with np.errstate(over="ignore"):
            logs = table if self._estimate.is_shrunk else table.join(self.conf_int(level))
            return logs.apply(np.exp)

    def baseline_hazard(self) -> pd.Series:
        """A survival model's hazard in each interval, with all covariates and effects at zero.

        With strata it is indexed by (stratum, time).
        """
        return self._baseline().hazard()

    @check.known_keywords
    def predict_survival(
        self,
        newdata: Any = None,
        times: "ArrayLike | None" = None,
        fixed_only: bool = True,
        *,
        marginal: bool = False,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Survival curves, rows by times. The other arguments are those of `predict`.

        By default `times` are the first entry, the cut points and the last time observed. Beyond
        that, the last interval's hazard goes on.
        """
        edges, observed = self._baseline().intervals.edges, self._design.response.stays[1]
        if times is None:
            times = np.union1d(edges[:-1], observed.max())
        checked = [
            check.number("Each of times", t, 0, closed="low") for t in np.ravel(times).tolist()
        ]
        rows = self._rows(newdata, offset, None, fixed_only, check.flag("marginal", marginal))
        variance = self._result.predictor.unknown_variances(rows, fixed_only).sum(axis=0) * marginal
        eta = self._result.predictor.linear(rows, fixed_only)
        curves = self._result.predictor.survival(eta, rows.strata, variance, np.array(checked))
        return pd.DataFrame(rows.spread(curves), rows.index, pd.Index(checked, name="time"))

    def _baseline(self) -> Baseline:
        return self._result.scale.baseline(self._estimate.theta)

    # The model and its data

    def nobs(self) -> int:
        """The number of rows used."""
        return tables.count_rows(self._design)

    def ngrps(self, factor: str | None = None) -> int:
        """The number of groups, or of a block's columns."""
        return len(self._design.random[self._design.position(factor)].levels)

    def formula(self) -> str:
        """The formula, as it was given."""
        return self._design.source.text

    def model_frame(self) -> pd.DataFrame:
        """The rows and columns of the data that the model used."""
        return self._design.source.table.frame()

    def model_matrix(self) -> pd.DataFrame:
        """The fixed effects' model matrix, on the scale of the data."""
        rows = self._design.rows
        columns = Columns(rows.X[:, self._result.scale.shown], tuple(self._result.fixed_names))
        return as_frame(columns, rows.index)

    # Output

    def summary(self) -> Summary:
        """A report that prints as text, and shows as HTML in a notebook."""
        return summarise(self._result, brief=False)

    def plot(
        self, type: str | None = None, fixed_only: bool = False, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Residuals against fitted values. `type` is Pearson if Gaussian, or else deviance."""
        from pglmm._plots.residuals import plot_residuals

        return plot_residuals(self._result, type, fixed_only, ax)

    def plot_path(self) -> "Figure":
        """The coefficients, variances and criterion along the path, with the chosen model.

        After a choice by the evidence, also the last moves and the terms' log Bayes factors.
        """
        from pglmm._plots.path import plot_path

        return plot_path(self._result)

    def plot_ranef(
        self, factor: str | None = None, level: float = 0.95, *, ax: "Axes | None" = None
    ) -> "Figure":
        """A caterpillar plot of the random effects, with intervals given the estimates.

        It has a panel for each term, so `ax` is only for a factor with one.
        """
        from pglmm._plots.ranef import plot_ranef

        return plot_ranef(self._result, factor, level, ax)

    def to_arviz(self) -> Any:
        """Draws of the random effects for ArviZ: an InferenceData under 0.x, a DataTree under 1.x.

        They come with each row's log-likelihood and predictive draws. All hold the fixed effects
        and the variances at their estimates, so they understate the uncertainty, and flatter a
        larger model in `az.compare`; `glmm_average` does neither. An MCECM fit that kept no chains
        draws them now. The Laplace engine's draws are from its normal approximation.
        """
        from pglmm._plots.arviz_adapter import to_arviz

        return to_arviz(self._result)

    def diagnostics(self) -> pd.DataFrame:
        """R-hat, effective sample sizes and Monte Carlo errors of the final draws, from ArviZ."""
        from pglmm._plots.arviz_adapter import diagnostics

        return diagnostics(self._result)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this fit, with its data, to one file that `pglmm.load` reads."""
        saving.write(self._result, path)


def result_of(fit: Fit) -> Result:
    """The record beneath a fit, for the front ends."""
    return fit._result
