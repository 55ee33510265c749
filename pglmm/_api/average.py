"""The result of `glmm_average`."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd
from numpy.typing import ArrayLike

from pglmm import _checks as check
from pglmm._api.fit import Fit, Selected
from pglmm._api.rows import interval_table, interval_type, rows_of, weights_of
from pglmm._results.average import AverageResult
from pglmm._results.average_summary import summarise_average
from pglmm._results.outcomes import predictions
from pglmm._results.own import OwnCoefficients
from pglmm._results.result import Result
from pglmm._results.sections import Summary
from pglmm._storage import averages
from pglmm._types import Seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Average:
    """The posterior over models. `glmm_average` and `load` make these; do not call the class.

    Values are on the scale of the data. An effect counts as zero in the models that lack it.
    """

    __module__ = "pglmm"

    def __init__(self, result: AverageResult) -> None:
        self._result, self._design = result, result.design

    def __repr__(self) -> str:
        return str(self.summary())

    def inclusion(self, factor: str | None = None) -> pd.DataFrame:
        """Each term's probability of having a `fixed` effect, and a `random` slope.

        It is 1 for what is in every model, and 0 for what the formula does not offer. Without
        `factor`, `random` is the probability of a slope for any grouping factor.
        """
        return self._result.inclusion(None if factor is None else [self._design.position(factor)])

    def selected(self, fdr: float | None = None) -> Selected:
        """The terms whose probability is above one half.

        With `fdr`, the most fixed terms, and the most slopes, whose expected share of false ones
        is at most that. Terms that are in every model are listed, and not counted.
        """
        fdr = None if fdr is None else check.number("fdr", fdr, 0, 1)
        return Selected(*self._result.selected(fdr))

    def models(self, n: int = 10) -> pd.DataFrame:
        """The `n` likeliest models: their `fixed` terms, `random` slopes and `probability`."""
        return self._result.models(check.integer("n", n, 1))

    def fixef(self) -> pd.Series:
        """The posterior means of the fixed effects."""
        return self._result.coefficients.mean().rename("fixef")

    def variances(self) -> pd.Series:
        """The posterior means of the random effects' variances, indexed by (factor, term)."""
        return self._result.variances.mean().rename("variance")

    def ranef(self, factor: str | None = None) -> pd.DataFrame:
        """The posterior means of the random effects, levels by terms."""
        return self._result.mean.ranef(self._design.position(factor))

    def dispersion(self) -> float:
        """The posterior median of `Fit.dispersion`."""
        return self._result.dispersion()

    def thresholds(self) -> pd.Series:
        """The posterior means of `Fit.thresholds`."""
        return self._own("thresholds")

    def inflation(self) -> pd.Series:
        """The posterior means of `Fit.inflation`."""
        return self._own("inflation")

    def _own(self, kind: str) -> pd.Series:
        own = OwnCoefficients.required(self._design, kind)
        return self._result.own_draws(own).mean().rename(kind)

    def conf_int(self, level: float = 0.95, given_included: bool = False) -> pd.DataFrame:
        """Equal-tailed credible intervals for the fixed effects: `lower` and `upper`.

        With `given_included` they are among the models that have the term, and NaN if none had.
        """
        level = check.number("level", level, 0, 1)
        return self._result.conf_int(level, check.flag("given_included", given_included))

    @check.known_keywords
    def predict(
        self,
        newdata: Any = None,
        type: str = "link",
        fixed_only: bool = True,
        *,
        marginal: bool = False,
        offset: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """The posterior mean of `Fit.predict`, whose arguments these are."""
        type, result = check.choice("type", type, ("link", "response")), self._result
        rows = rows_of(self._design, newdata, offset, fixed_only, check.flag("marginal", marginal))
        if type == "link":
            return predictions(self._design, rows, result.mean.linear(rows, fixed_only), type)
        return predictions(self._design, rows, result.response(rows, fixed_only, marginal), type)

    @check.known_keywords
    def predict_interval(
        self,
        newdata: Any = None,
        type: str = "observation",
        level: float = 0.95,
        *,
        weights: "ArrayLike" = 1.0,
        offset: Any = None,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Posterior predictive intervals for rows of a new group, as in `Fit.predict_interval`.

        They carry the uncertainty of the model, the effects and the variances.
        """
        type, rows = (
            interval_type(self._design, type),
            rows_of(self._design, newdata, offset, True, True),
        )
        level, rng = check.number("level", level, 0, 1), check.generator(seed)
        bounds = self._result.interval(rows, type, level, weights_of(rows, weights), rng)
        return interval_table(self._design, rows, type, bounds)

    @property
    def converged(self) -> bool:
        """Whether the chains agree, on the terms and on their sizes."""
        return self._result.averaged.converged

    def diagnostics(self) -> pd.DataFrame:
        """R-hat, effective sample sizes and Monte Carlo errors, from ArviZ.

        The rows are the indicators (`included`), the fixed effects and the standard deviations.
        What never changed has NaN.
        """
        from pglmm._plots.arviz_adapter import average_diagnostics

        return average_diagnostics(self._result)

    def to_arviz(self) -> Any:
        """The posterior, with each row's log-likelihood and predictive draws given its group.

        It is an InferenceData under ArviZ 0.x, and a DataTree under 1.x.
        """
        from pglmm._plots.arviz_adapter import average_to_arviz

        return average_to_arviz(self._result)

    def summary(self) -> Summary:
        """A report that prints as text, and shows as HTML in a notebook."""
        return summarise_average(self._result)

    def plot(self, level: float = 0.95) -> "Figure":
        """The probabilities of the likeliest terms, beside their effects if they are in."""
        from pglmm._plots.average import plot_average

        return plot_average(self._result, check.number("level", level, 0, 1))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws, with the data, to one file that `pglmm.load` reads."""
        averages.write(self._result, path)


def record_of(result: Fit | Average) -> Result | AverageResult:
    """The record beneath either, for the front ends."""
    return result._result
