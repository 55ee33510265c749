"""Find the covariates that need a random slope: `screen_random_effects`."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from pglmm import _checks as check
from pglmm._api.design import ModelRequest, design_of
from pglmm._api.lasso import fixed_penalties
from pglmm._api.penalties import PenaltyRequest, fixed_partners, penalties_of
from pglmm._errors import ConvergenceWarning, InputError, listing, suggestion, warn
from pglmm._families import Family
from pglmm._lasso.slope_screen import SlopeScreen, cross_validated_support
from pglmm._model.penalties import PenaltyShape
from pglmm._progress import progress_bar
from pglmm._threads import numerical_work
from pglmm._types import Seed


@check.known_keywords
def screen_random_effects(
    formula: str,
    data: Any,
    family: Family = "binomial",
    *,
    kappa: float = 0.05,
    factor: str | None = None,
    fixef_no_pen: str | Iterable[str] | None = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> list[str]:
    """Name the covariates that need a random slope, among very many.

    The candidates are the covariates that a lasso selects. Each gets a slope in turn, and passes
    if its variance exceeds `kappa` and it lowers BIC. Those that pass are fitted together, and the
    ones still above `kappa` are returned. So a slope is found only if its covariate also has a
    fixed effect or is in `fixef_no_pen`; `glmm_pen` has no such limit.

    Parameters
    ----------
    formula : str
        The candidates, and a bar term that names the grouping, as in ``"y ~ . + (1 | group)"``.
        Its random effects stay in every model, and are not returned.
    data, family
        As in `glmm`.
    kappa : float
        The least variance of a slope on the standardised covariate. For a Gaussian response it is
        a share of the residual variance.
    factor : str, optional
        The grouping factor of the slopes, if the formula has several.
    fixef_no_pen : str or list of str, optional
        Terms or columns that are candidates whatever the lasso says.
    offset, weights, missing, progress
        As in `glmm`.
    seed : int, numpy.random.Generator or None
        For the folds of the lasso's cross-validation.

    Returns
    -------
    list of str
        Columns of the model matrix, from the largest variance down.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> X, group = rng.normal(size=(200, 50)), np.arange(200) % 20
    >>> y = X[:, 0] + (2 + rng.normal(size=20)[group]) * X[:, 1] + rng.normal(size=200)
    >>> data = {"y": y, "X": X, "group": group}
    >>> screen_random_effects("y ~ X + (1 | group)", data, "gaussian", seed=1)
    ['X2']
    """
    kappa, rng = check.number("kappa", kappa, 0, closed="low"), check.generator(seed)
    lasso = PenaltyRequest(PenaltyShape("lasso"), fixef_no_pen)
    with numerical_work(), progress_bar(progress, "Screening") as report:
        design = design_of(ModelRequest(formula, data, family, offset, weights, missing))
        term = _position(factor, [own.name for own in design.random])
        penalties = fixed_penalties(design, penalties_of(design, lasso))
        screen = SlopeScreen(penalties, term)
        candidates = np.union1d(screen.columns, cross_validated_support(penalties, rng))
        settled = np.append(np.flatnonzero(design.fixed.is_intercept), fixed_partners(design)[term])
        needed = screen.needed(np.setdiff1d(candidates, settled), kappa, report)
    if not screen.converged:
        warn(
            "Some of the screening models did not converge, so the list may be wrong. Check it "
            "with glmm.",
            ConvergenceWarning,
        )
    return [design.fixed.names[j] for j in needed]


def _position(factor: str | None, names: list[str]) -> int:
    if factor is None and len(names) == 1:
        return 0
    if not isinstance(factor, str) or factor not in names:
        raise InputError(
            f"factor must name the grouping of the slopes, one of {listing(names)}, not {factor!r}."
            + suggestion(factor, names)
        )
    return names.index(factor)
