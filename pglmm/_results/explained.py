"""Shares of the variance on the link's scale, after Nakagawa and Schielzeth."""

import numpy as np
import pandas as pd

from pglmm._results.predict import Predictor
from pglmm._types import Array


def _components(predictor: Predictor) -> tuple[float, Array, float]:
    """The variances of the fixed part, of each factor's effects over the rows, and of the rest."""
    design, problem = predictor.design, predictor.design.problem
    response, rows = design.response, design.rows
    weights = 1.0 * (response.weights > 0) if problem.likelihood.is_normal else response.weights
    fixed = float(np.cov(predictor.linear(rows, True) - rows.offset, aweights=weights, ddof=0))
    random = predictor.unknown_variances(rows, True) @ weights / weights.sum()
    rest = predictor.likelihood.latent_variance(problem.mean_response)
    if problem.likelihood.is_normal:
        rest *= float(np.mean(1 / response.weights[response.weights > 0]))
    if design.intervals is not None:  # a log time has an extreme-value error
        rest = np.pi**2 / 6
    return fixed * weights.sum() / max(weights.sum() - 1, 1), random, rest


def r_squared(predictor: Predictor) -> pd.Series:
    fixed, random, rest = _components(predictor)
    shares = np.array([fixed, fixed + random.sum()]) / (fixed + random.sum() + rest)
    return pd.Series(shares, ["marginal", "conditional"], name="r_squared")


def icc(predictor: Predictor) -> pd.Series:
    _, random, rest = _components(predictor)
    names = pd.Index([own.name for own in predictor.design.random], name="factor")
    return pd.Series(random / (random.sum() + rest), names, name="icc")
