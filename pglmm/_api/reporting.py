"""The methods of a `Fit` that give tests, effects and checks."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pglmm import _checks as check
from pglmm._api.intervals import conf_int
from pglmm._errors import InputError
from pglmm._results import explained
from pglmm._results.anova import anova
from pglmm._results.checks import simulated
from pglmm._results.margins import Margins
from pglmm._results.result import Result
from pglmm._threads import numerical_work
from pglmm._types import Seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RATIOS = {"logit": "odds ratio", "log": "ratio of means", "cloglog": "hazard ratio"}


class Reporting:
    """All but `r_squared`, `icc`, `simulate` and `plot_checks` need an unpenalised fit.

    After a selection a table has NaN for its p-values, and the reason in ``attrs["note"]``.
    """

    _result: Result

    def _ratio(self) -> str | None:
        design = self._result.design
        return _RATIOS.get(design.likelihood.link if design.intervals is None else "cloglog")

    @check.known_keywords
    def coefficients(self, level: float = 0.95, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each fixed effect, with its test and its interval.

        The columns are `estimate`, `std_error`, `df`, `statistic`, `p_value`, `lower` and `upper`.
        The statistic is a t, on Satterthwaite's degrees of freedom for a Gaussian response and on
        between-within ones otherwise. With `exponentiate` the estimates and the bounds are odds,
        rate or hazard ratios, and the error is the ratio's, by the delta method.
        """
        table = self._result.uncertainty.coefficients(check.number("level", level, 0, 1))
        if check.flag("exponentiate", exponentiate):
            if self._ratio() is None:
                link = self._result.design.likelihood.link
                raise InputError(
                    f"Effects on the {link} scale are no logs of ratios, so do not exponentiate."
                )
            with np.errstate(over="ignore"):
                table[["estimate", "lower", "upper"]] = np.exp(
                    table[["estimate", "lower", "upper"]]
                )
            table["std_error"] *= table["estimate"]
        return table

    @check.known_keywords
    def conf_int(
        self,
        level: float = 0.95,
        method: str = "wald",
        variances: bool = False,
        *,
        n_boot: int = 500,
        seed: Seed = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Confidence intervals: `lower` and `upper`.

        Parameters
        ----------
        level : float
        method : {"wald", "profile", "bootstrap"}
            "wald" gives those of `coefficients`. A profile is of the likelihood, also after REML.
            The bootstrap refits responses simulated with new groups, and allows for the noise
            in the variances, which matters with few groups.
        variances : bool
            Add the standard deviations, the correlations and the dispersion. Wald's method does
            not suit them, so under it they are profiled.
        n_boot, seed, progress
            For the bootstrap.
        """
        return conf_int(self._result, level, method, variances, n_boot, seed, progress)

    def anova(self) -> pd.DataFrame:
        """An F test of each term, after those that do not contain it: type II.

        The columns are `df`, `den_df`, `statistic` and `p_value`. No contrast matters. As in
        lmerTest, `arm` beside `arm:age` is tested where age is zero, so centre such a number.
        """
        with numerical_work():
            return anova(self._result.uncertainty)

    def r_squared(self) -> pd.Series:
        """Nakagawa's shares of variance: `marginal` (fixed effects), and `conditional` (all)."""
        return explained.r_squared(self._result.predictor)

    def icc(self) -> pd.Series:
        """Each grouping factor's share of the variance that the fixed effects leave."""
        return explained.icc(self._result.predictor)

    @check.known_keywords
    def marginal_means(
        self,
        term: str,
        by: str | Iterable[str] | None = None,
        pairwise: bool = False,
        *,
        at: Mapping[str, Any] | None = None,
        marginal: bool = True,
        adjust: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The mean response at each value of a covariate, with the columns of `coefficients`.

        Other numbers are held at their means, and the linear predictor is averaged evenly over
        the levels of other factors. A mean's interval and test are on the logit or the log scale
        if the response is bounded.

        Parameters
        ----------
        term : str
            A column of the data. A number with many values is taken at its quartiles.
        by : str or list of str, optional
            Other columns, for each of whose values the means are given.
        pairwise : bool
            Give the differences between the means, within each value of `by`.
        at : mapping, optional
            Your own values for any covariates, as in ``{"age": [40, 60]}``.
        marginal : bool
            Average over the random effects. If False they are zero, as in a typical group.
        adjust : {None, "tukey"}
            For the p-values and the intervals of each set of differences.
        level : float
        """
        is_adjusted = adjust is not None and bool(check.choice("adjust", adjust, ["tukey"]))
        with numerical_work():
            margins = Margins(self._result.uncertainty, level, marginal)
            return margins.means(
                term,
                check.names("by", by),
                margins.held(at),
                check.flag("pairwise", pairwise),
                is_adjusted,
            )

    @check.known_keywords
    def marginal_effects(
        self,
        terms: str | Iterable[str] | None = None,
        *,
        marginal: bool = True,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """How the mean response changes with each covariate, on average over the rows of the data.

        That is the slope for a number, and each level's difference from the first for a factor.
        `marginal` and the columns are as in `marginal_means`.
        """
        with numerical_work():
            margins = Margins(self._result.uncertainty, level, marginal)
            return margins.effects(None if terms is None else check.names("terms", terms))

    @check.known_keywords
    def simulate(self, n: int = 1, new_groups: bool = True, seed: Seed = None) -> pd.DataFrame:
        """Random responses for the rows of the fit, rows by simulations. Binomial ones are shares.

        With `new_groups` each simulation draws its own random effects. Otherwise all have `ranef`.
        """
        count, rng = check.integer("n", n, 1), check.generator(seed)
        with numerical_work():
            return simulated(
                self._result.predictor, count, check.flag("new_groups", new_groups), rng
            )

    @check.known_keywords
    def plot_effect(
        self,
        term: str,
        by: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        marginal: bool = True,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw `marginal_means`: a curve for a number, and points for a factor."""
        from pglmm._plots.effects import plot_effect

        with numerical_work():
            return plot_effect(Margins(self._result.uncertainty, level, marginal), term, by, at, ax)

    @check.known_keywords
    def plot_coefficients(
        self, level: float = 0.95, exponentiate: bool = False, *, ax: "Axes | None" = None
    ) -> "Figure":
        """A forest plot of `coefficients`, without the intercept."""
        from pglmm._plots.effects import plot_coefficients

        table = self.coefficients(level, exponentiate)
        return plot_coefficients(
            self._result.design, table, level, self._ratio() if exponentiate else None, ax
        )

    def plot_checks(self, seed: Seed = None) -> "Figure":
        """Quantile residuals, dispersion, zeros and random effects, each against the model.

        By default the seed follows from that of the fit.
        """
        from pglmm._plots.checks import plot_checks

        return plot_checks(self._result.checks(seed))
