"""The default penalty sequence, for users who build their own: `lambda_seq`."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pglmm import _checks as check
from pglmm._api.design import ModelRequest, design_of
from pglmm._api.penalties import PenaltyRequest, penalties_of, shape_of
from pglmm._data.table import as_columns
from pglmm._errors import InputError
from pglmm._families import Family
from pglmm._laplace.lambdas import default_lambda_min, largest_lambdas
from pglmm._threads import numerical_work
from pglmm._types import Array


@check.known_keywords
def lambda_seq(
    X: Any,
    y: Any,
    family: Family = "binomial",
    *,
    alpha: float = 1.0,
    lambda_min: float | None = None,
    nlambda: int = 10,
    penalty_factor: "ArrayLike | None" = None,
    offset: Any = None,
) -> Array:
    """Penalties from small to large, evenly spaced in the log, as `glmm_pen` makes them.

    The largest is the least that keeps every coefficient of the plain GLM at zero.

    Parameters
    ----------
    X : matrix, shape (n, p)
        Without a column for the intercept. It is standardised here.
    y : array, shape (n,), or (n, 2) for successes and failures
    family, alpha, offset
        As in `glmm_pen`.
    lambda_min, nlambda
        As in `SelectControl`.
    penalty_factor : array, shape (p,), optional
        What lambda is multiplied by for each column; zero for no penalty.

    Examples
    --------
    >>> lambda_seq([[-1], [-1], [1], [1]], [0, 0, 1, 1], lambda_min=0.01, nlambda=3).round(4)
    array([0.005, 0.05 , 0.5  ])
    """
    shape, count = shape_of("lasso", None, alpha), check.integer("nlambda", nlambda, 2, 1000)
    names = as_columns("X", X).names
    factors = np.ones(len(names))
    if penalty_factor is not None:
        given = np.ravel(penalty_factor).tolist()
        factors = np.array([check.number("penalty_factor", f, 0, closed="low") for f in given])
        if len(factors) != len(names):
            raise InputError(f"penalty_factor has {len(factors)} values for {len(names)} columns.")
    with numerical_work():
        design = design_of(ModelRequest("y ~ X", {"y": y, "X": X}, family, offset, need_bars=False))
        factor_of = dict(zip(names, factors, strict=True))
        fixed = np.array([0.0, *(factor_of[name] for name in design.fixed.names[1:])])
        if not fixed.any():
            raise InputError("No column of X is penalised, so there is no sequence to make.")
        penalties = replace(penalties_of(design, PenaltyRequest(shape)), fixed=fixed)
        top = largest_lambdas(penalties)[0] * design.y_scale
    share = default_lambda_min(fixed)
    if lambda_min is not None:
        share = check.number("lambda_min", lambda_min, 0, 1)
    return np.geomspace(share * top, top, count)
