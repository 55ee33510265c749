"""From a fitting function's formula, data and options to a `Design`."""

from dataclasses import KW_ONLY, asdict, dataclass, field, replace

import numpy as np

from pglmm import _checks as check
from pglmm._api.penalties import PenaltyRequest, penalties_of
from pglmm._data.design import Design, aliased_among
from pglmm._data.from_formula import build_design
from pglmm._data.known import read_known
from pglmm._data.recipe import Recipe, read_data
from pglmm._data.suspects import suspect_values
from pglmm._data.units import Coding
from pglmm._errors import DataWarning, InputError, warn
from pglmm._families import Family, inflation_of, likelihood_of
from pglmm._formula.terms import read_formula
from pglmm._laplace.factors import growth_ratio, rough_effects
from pglmm._laplace.lambdas import largest_lambdas
from pglmm._laplace.start import fit_glm
from pglmm._model.penalties import PenaltyShape
from pglmm._options import RControl, SurvivalControl

COVARIANCES = ("unstructured", "independent", "identity", "factor")


@dataclass(eq=False)
class ModelRequest:
    """The model and its data. `data`, `offset` and `weights` are as the user gave them."""

    formula: str
    data: object
    family: Family
    offset: object = None
    weights: object = None
    missing: str = "drop"
    covar: str | None = None
    r_estimation: RControl | None = None
    _: KW_ONLY
    known_cov: object = None
    survival: SurvivalControl | None = None
    full_rank: bool = False
    coding: Coding = field(default_factory=Coding)
    selects_slopes: bool = False
    need_bars: bool = True

    def __post_init__(self) -> None:
        self.likelihood = likelihood_of(self.family)
        self.covar = None if self.covar is None else check.choice("covar", self.covar, COVARIANCES)
        if self.r_estimation is not None and self.covar != "factor":
            raise InputError("r_estimation is only for covar='factor'.")
        self.rank = check.options("r_estimation", self.r_estimation, RControl)
        self.missing = check.choice("missing", self.missing, ("drop", "raise"))


def design_of(model: ModelRequest, exempt: tuple[str, ...] = ()) -> Design:
    """Check the data against the model, and warn of what was dropped.

    The fixed effects that are `exempt` from a penalty must be independent.
    """
    likelihood, rank, need_bars = model.likelihood, model.rank, model.need_bars
    inflation = inflation_of(model.family)
    table, roles, notes = read_data(
        model.formula, model.data, model.offset, model.weights, model.missing, inflation
    )
    formula = read_formula(model.formula, roles["dot"], table.variables, inflation)
    notes += suspect_values(formula, table)
    recipe = Recipe(
        model.formula,
        likelihood.family,
        likelihood.link,
        model.covar,
        rank.r or 1,
        full_rank=model.full_rank,
        inflation=inflation,
        selects_slopes=model.selects_slopes,
        survival=None if model.survival is None else asdict(model.survival),
        **asdict(model.coding),
        **roles,
    )
    known = read_known(model.known_cov)
    design = build_design(recipe, table, notes, need_bars, known)
    if not model.full_rank and (aliased := aliased_among(design, exempt)):
        recipe = replace(recipe, aliased=aliased)
        design = build_design(recipe, table, notes, need_bars, known)
    if model.covar == "factor" and rank.r is None:
        recipe = replace(recipe, rank=_number_of_factors(design, rank.r_max))
        design = build_design(recipe, table, notes, need_bars, known)
    for note in design.notes:
        warn(note, DataWarning)
    return design


def _number_of_factors(design: Design, most: int) -> int:
    problem, penalties = design.problem, penalties_of(design, PenaltyRequest(PenaltyShape()))
    light = penalties.at(0.2 * largest_lambdas(penalties)[0], 0.0)
    theta = fit_glm(problem, light, np.ones(problem.size, dtype=bool)).theta
    return max(
        growth_ratio(rough_effects(problem, theta, i, np.ones(len(rows), bool), rows == 0), most)
        for i, rows in enumerate(penalties.rows)
    )
