"""The errors of a fit's estimates, and tables of estimates with their tests."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from pglmm._data.design import Design
from pglmm._inference.covariance import covariance_root
from pglmm._inference.degrees import Satterthwaite, between_within
from pglmm._laplace.objective import LaplacePoint
from pglmm._mcecm.engine import Draws
from pglmm._model.matrices import times
from pglmm._results.estimate import Estimate
from pglmm._results.scale import UserScale
from pglmm._types import Array, Indices, Mask

AFTER_SELECTION = (
    "The selected model was refitted without its penalty. Its standard errors and intervals "
    "ignore the selection, so they are too narrow."
)
_DIFFERENCE = 1e-6  # in a standardised parameter


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error of theta is `root` times a standard normal vector.

    An estimate's *loadings* are its own error's coefficients on that vector.
    """

    design: Design
    estimate: Estimate
    root: Array  # (size, m)
    satterthwaite: Satterthwaite | None  # for a Gaussian response

    @classmethod
    def at(
        cls,
        design: Design,
        estimate: Estimate,
        point: LaplacePoint,
        draws: Callable[[], Draws | None],
    ) -> "Uncertainty":
        root = covariance_root(point, estimate.estimated, draws, estimate.lacks_draws)
        fixed = np.flatnonzero(estimate.estimated[: point.problem.p])
        is_normal = point.problem.likelihood.is_normal and len(fixed) > 0
        return cls(
            design,
            estimate,
            root,
            Satterthwaite.at(point, fixed, root[fixed]) if is_normal else None,
        )

    @cached_property
    def _is_estimated(self) -> Mask:
        """Which of the user's fixed columns."""
        return self.design.fixed.moved_by(self.estimate.estimated)

    @cached_property
    def fixed(self) -> tuple[Indices, Array]:
        """The reported fixed effects that were estimated, and their loadings."""
        design, kept = self.design, np.flatnonzero(self._is_estimated)
        kept = kept[kept >= UserScale(design).shown.start]
        return kept, times(design.fixed.transform, self.root[: len(design.fixed.names)])[
            kept
        ] * design.y_scale

    @cached_property
    def _by_column(self) -> Array:
        estimate = self.estimate
        rows = self.design.problem.alive(estimate.estimated | (estimate.theta != 0))
        return between_within(self.design, self._is_estimated, rows)

    def loadings(self, function: Callable[[Array], Array]) -> Array:
        """Of a function of theta, by the delta method."""
        theta = self.estimate.theta
        here, steps = function(theta), _DIFFERENCE / (np.abs(self.root).max(axis=0) + 1e-300)
        slopes = [
            (function(theta + step * each) - here) / step
            for step, each in zip(steps, self.root.T, strict=True)
        ]
        return np.reshape(slopes, (len(steps), len(here))).T

    def degrees(self, loadings: Array, columns: Mask) -> Array:
        """For each estimate, which depends on the fixed columns that its row of `columns` marks."""
        if self.satterthwaite is not None:
            return self.satterthwaite.degrees(loadings)
        own = self._by_column
        return np.where(columns & ~np.isnan(own), own, np.nanmax(own, initial=1)).min(
            axis=1, initial=np.inf
        )

    def table(
        self, index: pd.Index, values: Array, loadings: Array, columns: Mask, level: float
    ) -> pd.DataFrame:
        """With the columns of `Fit.coefficients`."""
        errors, degrees = np.sqrt((loadings**2).sum(axis=1)), self.degrees(loadings, columns)
        with np.errstate(invalid="ignore", divide="ignore"):
            statistics = values / errors
        chances, reach = (
            2 * special.stdtr(degrees, -np.abs(statistics)),
            special.stdtrit(degrees, (1 + level) / 2) * errors,
        )
        reach = np.where(errors == 0, 0.0, reach)
        found = np.column_stack(
            [values, errors, degrees, statistics, chances, values - reach, values + reach]
        )
        return self.honest(pd.DataFrame(found, index, _COLUMNS))

    def honest(self, table: pd.DataFrame) -> pd.DataFrame:
        """After a selection, without p-values and with the reason."""
        if self.estimate.penalty is not None:
            table["p_value"], table.attrs["note"] = np.nan, AFTER_SELECTION
        return table

    def coefficients(self, level: float) -> pd.DataFrame:
        (kept, loadings), names = self.fixed, self.design.fixed.names
        values, columns = (
            UserScale(self.design).beta(self.estimate.theta)[kept],
            kept[:, None] == np.arange(len(names)),
        )
        return self.table(pd.Index([names[j] for j in kept]), values, loadings, columns, level)


_COLUMNS = ["estimate", "std_error", "df", "statistic", "p_value", "lower", "upper"]
