"""From a fitting function's formula, data and options to a `Design`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from pglmm import _checks as check
from pglmm._api.penalties import penalties_of
from pglmm._data.design import Design, aliased_among
from pglmm._data.from_formula import Recipe, build_design, read_data
from pglmm._data.units import Coding
from pglmm._errors import DataWarning, InputError, warn
from pglmm._families import Family, likelihood_of
from pglmm._laplace.factors import growth_ratio, rough_effects
from pglmm._laplace.lambdas import largest_lambdas
from pglmm._laplace.start import fit_glm
from pglmm._model.penalties import PenaltyShape
from pglmm._options import RControl, SurvivalControl

COVARIANCES = ("unstructured", "independent", "identity", "factor")


def design_of(
    formula: str,
    data: Any,
    family: Family,
    *,
    covar: str | None,
    offset: Any,
    weights: Any,
    missing: str,
    r_estimation: RControl | None = None,
    survival: SurvivalControl | None = None,
    full_rank: bool = False,
    coding: Coding | None = None,
    selects_slopes: bool = False,
    need_bars: bool = True,
    fixef_no_pen: Any = None,
) -> Design:
    """Check the data against the model, and warn of what was dropped."""
    likelihood = likelihood_of(family)
    covar = None if covar is None else check.choice("covar", covar, COVARIANCES)
    if r_estimation is not None and covar != "factor":
        raise InputError("r_estimation is only for covar='factor'.")
    rank = check.options("r_estimation", r_estimation, RControl)
    missing = check.choice("missing", missing, ("drop", "raise"))
    table, roles, notes = read_data(formula, data, offset, weights, missing)
    recipe = Recipe(
        formula,
        likelihood.family,
        likelihood.link,
        covar,
        rank.r or 1,
        full_rank=full_rank,
        selects_slopes=selects_slopes,
        survival=None if survival is None else asdict(survival),
        **asdict(coding or Coding()),
        **roles,
    )
    design = build_design(recipe, table, notes, need_bars)
    if not full_rank and (aliased := aliased_among(design, fixef_no_pen)):
        recipe = replace(recipe, aliased=aliased)
        design = build_design(recipe, table, notes, need_bars)
    if covar == "factor" and rank.r is None:
        recipe = replace(recipe, rank=_number_of_factors(design, rank.r_max))
        design = build_design(recipe, table, notes, need_bars)
    for note in design.notes:
        warn(note, DataWarning)
    return design


def _number_of_factors(design: Design, most: int) -> int:
    problem, penalties = design.problem, penalties_of(design, PenaltyShape())
    light = penalties.at(0.2 * largest_lambdas(penalties)[0], 0.0)
    theta = fit_glm(problem, light, np.ones(problem.size, dtype=bool)).theta
    return max(
        growth_ratio(rough_effects(problem, theta, i, np.ones(len(rows), bool), rows == 0), most)
        for i, rows in enumerate(penalties.rows)
    )
