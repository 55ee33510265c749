"""What the fitting functions share: from arguments to a design, and from a model to a Fit."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from pglmm import _checks as check
from pglmm._data import limits
from pglmm._data.design import Design, aliased_among, named
from pglmm._data.from_formula import Recipe, build_design, read_data
from pglmm._errors import ConvergenceWarning, DataWarning, InputError, warn
from pglmm._families import Family, likelihood_of
from pglmm._laplace.factors import growth_ratio, rough_effects
from pglmm._laplace.objective import BREAKDOWN, LaplacePoint, require_finite_likelihood
from pglmm._laplace.start import fit_glm
from pglmm._mcecm.engine import Draws, McecmEngine
from pglmm._mcecm.mixing import mixing_problem
from pglmm._mcecm.samplers.choose import choose_sampler
from pglmm._model.engine import Model
from pglmm._model.penalties import SHAPES, PenaltyShape
from pglmm._model.problem import Problem
from pglmm._options import AdaptControl, OptimControl, RControl, SurvivalControl
from pglmm._results.estimate import Estimate, group_effects
from pglmm._results.fit import Fit
from pglmm._results.undetermined import data_warnings
from pglmm._selection.criteria import Size
from pglmm._selection.lambdas import largest_lambdas
from pglmm._selection.path import Path
from pglmm._selection.penalties import Penalties
from pglmm._selection.start import Starter
from pglmm._types import Array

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
    grouped: bool = False,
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
        grouped=grouped,
        survival=None if survival is None else asdict(survival),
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


def shape_of(penalty: str, gamma_penalty: float | None, alpha: float) -> PenaltyShape:
    name = check.choice("penalty", penalty, SHAPES)
    if gamma_penalty is not None:
        least = {"lasso": 0, "MCP": 1, "SCAD": 2}[name]
        gamma_penalty = check.number(f"gamma_penalty for {name}", gamma_penalty, least)
    return PenaltyShape(name, gamma_penalty, check.number("alpha", alpha, 0, 1, closed="high"))


def describe(shape: PenaltyShape) -> str:
    return shape.name + (f" with alpha = {shape.alpha:g}" if shape.alpha < 1 else "")


def fixed_partners(design: Design) -> list[Array]:
    """For each term, the fixed effect of the same name as each random slope, or -1."""
    position = {name: j for j, name in enumerate(design.fixed.names)}
    for name, j in list(position.items()):  # a:b in one part of a formula is b:a in another
        position.setdefault(":".join(sorted(name.split(":"))), j)
    return [
        np.array(
            [
                -1
                if intercept
                else position.get(n, position.get(":".join(sorted(n.split(":"))), -1))
                for n, intercept in zip(own.effects.names, own.effects.is_intercept, strict=True)
            ]
        )
        for own in design.random
    ]


def penalties_of(
    design: Design,
    shape: PenaltyShape,
    fixef_no_pen: Any = None,
    ranef_no_pen: Any = None,
    hierarchy: bool = False,
) -> Penalties:
    """Penalise everything but intercepts, a baseline hazard, and what the user names."""
    problem, together = design.problem, design.together
    exempt = np.ones(problem.p, dtype=bool)
    kept = named("fixef_no_pen", check.names("fixef_no_pen", fixef_no_pen), [design.fixed])[0]
    exempt[: len(kept)] = kept | design.fixed.is_intercept
    fixed = np.sqrt(np.bincount(together)) * (np.bincount(together, exempt) == 0)
    effects = [own.effects for own in design.random]
    kept_rows = named("ranef_no_pen", check.names("ranef_no_pen", ranef_no_pen), effects)
    rows = []
    for term, own, kept in zip(problem.terms, effects, kept_rows, strict=True):
        multipliers = np.sqrt(term.covariance.entries_per_row) * ~(kept | own.is_intercept)
        for block, (span, _) in zip(term.covariance.blocks, term.covariance.spans, strict=True):
            if block.kind == "identity":  # one parameter, which its first row carries
                multipliers[span] = multipliers[span].min()
        rows.append(multipliers)
    hierarchy = check.flag("hierarchy", hierarchy)
    return Penalties(problem, shape, together, fixed, rows, fixed_partners(design), hierarchy)


@dataclass(frozen=True)
class Method:
    """The engine and its options."""

    engine: str
    optim: OptimControl
    adapt: AdaptControl

    @classmethod
    def choose(cls, design: Design, engine: str, optim: Any = None, adapt: Any = None) -> "Method":
        engine = check.choice("engine", engine, ("auto", "mcecm", "laplace"))
        several = len(design.random) > 1
        if engine == "mcecm" and several:
            raise InputError(
                f"MCECM takes one grouping factor, and the formula has {len(design.random)}. "
                "Use engine='laplace' or 'auto'."
            )
        method = cls(
            "laplace" if several or engine == "laplace" else "mcecm",
            check.options("optim_options", optim, OptimControl),
            check.options("adapt_rw_options", adapt, AdaptControl),
        )
        if method.engine == "mcecm":
            limits.check_draws(design.problem, method.optim)
        return method

    def starter(self, design: Design, penalties: Penalties) -> Starter:
        given = self.optim.var_start
        variance = None if isinstance(given, str) else given / design.y_scale**2
        restricted = self.optim.var_restrictions == "fixef"
        return Starter(penalties, variance, fixed_partners(design) if restricted else None)

    def mcecm(self, problem: Problem, rng: np.random.Generator, points: int) -> McecmEngine:
        sampler = choose_sampler(problem.likelihood, self.optim, self.adapt)[0]
        return McecmEngine(problem, sampler, self.optim, rng, points)

    def words(self, problem: Problem) -> str:
        if self.engine == "mcecm":
            return f"MCECM ({choose_sampler(problem.likelihood, self.optim, self.adapt)[1]})"
        return "the Laplace engine" + " (exact likelihood)" * problem.likelihood.is_normal


def finish(
    design: Design,
    method: Method,
    model: Model,
    estimated: Array,
    path: Path,
    rng: np.random.Generator,
    *,
    penalty: str | None = None,
    is_shrunk: bool = False,
    draws: Draws | None = None,
    words: str | None = None,
    doubts: tuple[str, ...] = (),
) -> Fit:
    """Build the Fit, and give at most one ConvergenceWarning for all that went wrong."""
    problem, theta = design.problem, model.theta
    point = LaplacePoint(problem, theta)
    require_finite_likelihood(point.value)
    undetermined, faults = data_warnings(design, point, estimated), list(doubts)
    if method.engine == "laplace" and point.roughness > BREAKDOWN:
        undetermined.append(
            "The Laplace approximation is unreliable here: the groups say so little about their "
            "random effects that the estimates can be several times too large. Use fewer random "
            "effects, or one grouping factor with engine='mcecm' in glmm or glmm_pen."
        )
    if not model.converged:
        remedy = (
            "Raise maxit_em in OptimControl, or simplify"
            if method.engine == "mcecm"
            else "Simplify"
        )
        faults.append(
            f"The fit did not converge, so its estimates may be wrong. {remedy} the model."
        )
    elif failed := sum(not step.model.converged for step in path.steps):
        faults.append(
            f"{failed} of the {len(path.steps)} models on the path did not converge, though the "
            "reported one did. See results_all."
        )
    if draws is not None and (poor := mixing_problem(draws)):
        faults.append(poor)
    if faults:
        warn(" ".join(faults), ConvergenceWarning)
    for each in undetermined:
        warn(each, DataWarning)
    faults += undetermined
    settings = {"optim": asdict(method.optim), "adapt": asdict(method.adapt)}
    estimate = Estimate(
        theta=theta,
        modes=group_effects(problem, theta, point.mode),
        log_lik=model.log_lik,
        converged=model.converged,
        estimated=estimated,
        size=Size.of(problem, theta, estimated),
        engine=method.engine,
        method=words or method.words(problem),
        path=path,
        penalty=penalty,
        is_shrunk=is_shrunk,
        draws=draws,
        warnings=tuple(faults),
        settings=settings | {"seed": int(rng.integers(2**31))},
    )
    return Fit(design, estimate)
