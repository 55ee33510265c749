"""A family's own coefficients: the thresholds of an ordinal response, or a zero inflation's."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from pglmm._data.design import Design
from pglmm._data.values import label_text
from pglmm._errors import InputError, listing
from pglmm._model.elementary import logistic_slopes
from pglmm._model.likelihoods import Inflated, Ordinal
from pglmm._model.matrices import times
from pglmm._results.scale import UserScale
from pglmm._results.uncertainty import Uncertainty
from pglmm._types import Array, Mask

# An inflation that is expected to make, or to spare, fewer zeros is none, or is certain.
_FEWEST_ZEROS = 0.1
_TITLES = {"thresholds": "Thresholds", "inflation": "Zero inflation, on the logit scale"}


@dataclass(frozen=True, eq=False)
class OwnCoefficients:
    design: Design
    kind: str

    @classmethod
    def of(cls, design: Design) -> "OwnCoefficients | None":
        kind = design.likelihood.coefficients_name
        return None if kind is None else cls(design, kind)

    @classmethod
    def required(cls, design: Design, kind: str) -> "OwnCoefficients":
        if design.likelihood.coefficients_name != kind:
            wanted = "an ordinal" if kind == "thresholds" else "a zero-inflated"
            raise InputError(
                f"{kind}() is only for {wanted} family, not {design.likelihood.family}."
            )
        return cls(design, kind)

    @property
    def title(self) -> str:
        return _TITLES[self.kind]

    @property
    def names(self) -> list[str]:
        design = self.design
        if design.inflation is not None:
            return list(design.inflation.names)
        assert design.response.categories is not None
        return list(map("|".join, pairwise(map(label_text, design.response.categories.tolist()))))

    def values(self, theta: Array) -> Array:
        design = self.design
        if design.inflation is not None:
            return times(design.inflation.transform, design.problem.coefficients(theta))
        likelihood = UserScale(design).likelihood(theta, design.rows)
        assert isinstance(likelihood, Ordinal)
        return likelihood.cuts

    def series(self, theta: Array) -> pd.Series:
        return pd.Series(self.values(theta), self.names, name=self.kind)

    def table(self, uncertainty: Uncertainty, level: float) -> pd.DataFrame:
        """With the columns of `Fit.coefficients`, and the intercept's degrees of freedom."""
        theta, fixed = uncertainty.estimate.theta, self.design.fixed
        columns = np.tile(fixed.is_intercept & (self.kind == "thresholds"), (len(self.names), 1))
        loadings = uncertainty.loadings(self.values)
        loadings[self.unbounded(theta)] = np.nan
        return uncertainty.table(pd.Index(self.names), self.values(theta), loadings, columns, level)

    def unbounded(self, theta: Array) -> Mask:
        """The coefficients of an inflation that is zero or one for some rows."""
        problem, own = self.design.problem, self.design.inflation
        likelihood = problem.likelihood_at(theta)
        if own is None or not isinstance(likelihood, Inflated):
            return np.zeros(len(self.names), dtype=bool)
        W, weights = likelihood.W, problem.weights
        root = np.linalg.inv(np.linalg.cholesky(W.T @ (W * weights[:, None]) / weights.sum())).T
        spread = weights * logistic_slopes(likelihood.logits)[0]
        values, vectors = np.linalg.eigh((W @ root).T @ (W @ root * spread[:, None]))
        parts = times(own.transform, root @ vectors) ** 2
        return parts[:, values < _FEWEST_ZEROS].sum(axis=1) > 1e-3 * parts.sum(axis=1)

    def notes(self, theta: Array) -> list[str]:
        unbounded, likelihood = self.unbounded(theta), self.design.problem.likelihood_at(theta)
        if not unbounded.any() or not isinstance(likelihood, Inflated):
            return []
        if unbounded.all() and likelihood.logits.max() < 0:
            return [
                "There is no zero inflation: its probability is estimated as zero, so its logit "
                f"has no finite value or error. The {likelihood.counts.family} family fits as well."
            ]
        return [
            "The zero inflation is estimated as none, or as certain, for some rows. So its "
            f"coefficients {listing(np.array(self.names)[unbounded].tolist())} have no finite "
            "value or error."
        ]
