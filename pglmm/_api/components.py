"""Variance components of design blocks: `vc_fit` and `vc_select`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pglmm import _checks as check
from pglmm._api.finish import finish
from pglmm._api.fit import Fit
from pglmm._api.method import MethodRequest, Solved
from pglmm._api.penalties import describe, shape_of
from pglmm._components.engine import ComponentEngine
from pglmm._components.path import (
    BlockPenalties,
    default_lambdas,
    fit_path,
    scored,
    scored_refits,
    unpenalised_parameters,
)
from pglmm._data.design import Design
from pglmm._data.from_blocks import BlockRecipe, build_block_design, read_blocks
from pglmm._errors import DataWarning, InputError, warn
from pglmm._families import Family, likelihood_of
from pglmm._model.criteria import Size
from pglmm._model.path import Path, Step
from pglmm._model.penalties import PenaltyShape
from pglmm._progress import progress_bar
from pglmm._threads import numerical_work
from pglmm._types import Seed

_FELL_BACK = (
    "The blocks nearly separate the response, so the Laplace approximation breaks down. The "
    "estimates are those of algorithm='mmla1', whose variances tend to be too small."
)


@check.known_keywords
def vc_fit(
    y: Any,
    X: Any,
    blocks: Mapping[Any, Any],
    family: Family = "binomial",
    *,
    algorithm: str = "laplace",
    intercept: bool = True,
    scale_blocks: bool = False,
    offset: Any = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate one variance for each design block.

    The linear predictor is X beta + Z_1 u_1 + ... + Z_m u_m, with u_i ~ N(0, s_i^2 I).

    Parameters
    ----------
    y : array or Series, (n,)
        A binomial response has two levels, or is an (n, 2) matrix of successes and failures.
    X : matrix, (n, p), or None
        The fixed effects. None means an intercept only.
    blocks : mapping
        From a name to an (n, q) matrix: an array, a DataFrame or a SciPy sparse matrix.
    family : str or family object
        As in `glmm`.
    algorithm : {"laplace", "mmla1", "mmla2"}
        "laplace" maximises the Laplace likelihood. The MM algorithms hold the weights fixed in
        each step, so unless the response is Gaussian they end near that maximum, as a rule at
        smaller variances.
    intercept : bool
        Whether to add an intercept to `X`.
    scale_blocks : bool
        Divide each block by the root of its number of columns. The variances and the random
        effects are then those of the scaled blocks, and `predict` scales new rows alike.
    offset : array, (n,), optional
        Added to the linear predictor.
    seed : int, numpy.random.Generator or None
        The fit draws no random numbers, so it is the same for every seed.
    progress : bool, optional
        By default a bar shows on a terminal or in a notebook.

    Returns
    -------
    Fit

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> genes = {name: rng.binomial(2, 0.3, (300, 8)) for name in ("A", "B", "C")}
    >>> y = genes["B"] @ rng.normal(size=8) + rng.normal(size=300)
    >>> vc_fit(y, None, genes, family="gaussian").variances().idxmax()
    ('B', 'effect')
    """
    rng = check.generator(seed)
    with numerical_work(), progress_bar(progress, "Fitting", "step") as report:
        algorithm = _algorithm(algorithm, ("laplace", "mmla1", "mmla2"), family)
        design = _design(y, X, blocks, family, intercept, scale_blocks, offset)
        problem = design.problem
        report(0, 1)
        engine, doubts = ComponentEngine(problem, algorithm, tight=True), []
        state = engine.unpenalised()
        if state.is_saturated and engine.fallback is not None:
            state, algorithm, doubts = engine.fallback.unpenalised(), "mmla1", [_FELL_BACK]
        model = state.model
        estimated = np.ones(problem.size, dtype=bool)
        path = Path(steps=[Step(1, 0.0, 0.0, model, Size.of(problem, model.theta, estimated))])
        method, words = MethodRequest("laplace").for_design(design), _words(algorithm)
        return Fit(
            finish(design, method, Solved(model, words), estimated, path, rng, doubts=(*doubts,))
        )


@check.known_keywords
def vc_select(
    y: Any,
    X: Any,
    blocks: Mapping[Any, Any],
    family: Family = "binomial",
    *,
    criterion: str = "BIC",
    penalty: str = "lasso",
    lambdas: "ArrayLike | None" = None,
    nlambda: int = 25,
    adaptive: bool = False,
    gamma_penalty: float | None = None,
    refit: bool = True,
    algorithm: str = "laplace",
    intercept: bool = True,
    scale_blocks: bool = False,
    offset: Any = None,
    seed: Seed = None,
    progress: bool | None = None,
) -> Fit:
    """Select design blocks, by a penalty on their standard deviations.

    Parameters
    ----------
    y, X, blocks, family
        As in `vc_fit`. The fixed effects are not penalised.
    criterion : {"BIC", "AIC"}
    penalty : {"lasso", "MCP", "SCAD"}
        The lasso minimises -log L + lambda (s_1 + ... + s_m). For a Gaussian response, s_i is in
        standard deviations of the response.
    lambdas : sequence of float, optional
        In any order. By default `nlambda` values, from the least that keeps every block out.
    nlambda : int
    adaptive : bool
        Divide each block's penalty by its standard deviation in a first lasso, chosen by AIC.
        Blocks that the first lasso drops stay out.
    gamma_penalty : float, optional
        How soon the penalty flattens: 3 for MCP and 4 for SCAD by default.
    refit : bool
        Fit each set of blocks on the path again without the penalty, and score and report those
        fits. With False the criterion compares the penalised fits, as in the paper, and tends
        to keep more false blocks.
    algorithm : {"laplace", "mmla2"}
        As in `vc_fit`.
    intercept, scale_blocks, offset, seed, progress
        As in `vc_fit`.

    Returns
    -------
    Fit
        The chosen model. `Fit.results_all` has all that were tried.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> genes = {name: rng.binomial(2, 0.3, (300, 8)) for name in ("A", "B", "C")}
    >>> y = genes["B"] @ rng.normal(size=8) + rng.normal(size=300)
    >>> vc_select(y, None, genes, family="gaussian").selected().random
    ['B']
    """
    criterion = check.choice("criterion", criterion, ("BIC", "AIC"))
    shape, rng = shape_of(penalty, gamma_penalty, 1.0), check.generator(seed)
    given = None if lambdas is None else np.array(check.increasing("lambdas", lambdas))[::-1]
    nlambda = check.integer("nlambda", nlambda, 2, 1000)
    adaptive, refit = check.flag("adaptive", adaptive), check.flag("refit", refit)
    with numerical_work(), progress_bar(progress, "Selecting") as report:
        algorithm = _algorithm(algorithm, ("laplace", "mmla2"), family)
        design = _design(y, X, blocks, family, intercept, scale_blocks, offset)
        problem = design.problem
        engine = ComponentEngine(problem, algorithm, tight=False)
        null = engine.null()
        # The penalty is on the standard deviations of the blocks as given.
        multipliers = np.array([own.effects.transform[0, 0] for own in design.random])
        if adaptive:
            first = BlockPenalties(problem, PenaltyShape("lasso"), multipliers)
            grid = default_lambdas(first, null, nlambda)
            pilot = scored(problem, grid, fit_path(engine, first, null, grid, report), "AIC")
            multipliers = 1 / pilot.best.model.theta[engine.blocks]
        penalties = BlockPenalties(problem, shape, multipliers)
        grid = default_lambdas(penalties, null, nlambda) if given is None else given
        models = fit_path(engine, penalties, null, grid, report)
        if refit:
            path, fell_back = scored_refits(engine, grid, models, criterion)
        else:
            path, fell_back = scored(problem, grid, models, criterion), False
        doubts = _record_stop(path, len(grid), given is not None) + (_FELL_BACK,) * fell_back
        best, algorithm = path.best, "mmla1" if fell_back else algorithm
        estimated = unpenalised_parameters(problem) | (refit & (best.model.theta != 0))
        words = f"{'adaptive ' * adaptive}{describe(shape)}; {criterion} chose lambda = "
        method = MethodRequest("laplace").for_design(design)
        result = finish(
            design, method, Solved(best.model, _words(algorithm)), estimated, path, rng,
            penalty=f"{words}{best.lambda1:.4g}", is_shrunk=not refit, doubts=doubts,
        )  # fmt: skip
        return Fit(result)


def _record_stop(path: Path, planned: int, is_given: bool) -> tuple[str, ...]:
    """Note an early end. It merits a warning if it cut off the user's values or the choice."""
    last = path.steps[-1]
    if len(path.steps) == planned:
        return ()
    path.notes.append(
        f"The path stopped at lambda = {last.lambda1:.3g}, after {len(path.steps)} of {planned} "
        "values. Below that the blocks separate the response."
    )
    return (path.notes[-1],) * (is_given or path.best.size == last.size)


def _algorithm(algorithm: str, allowed: tuple[str, ...], family: Family) -> str:
    algorithm = check.choice("algorithm", algorithm, allowed)
    likelihood = likelihood_of(family)
    if likelihood.coefficients_name:
        raise InputError(
            f"Blocks of columns cannot be fitted with the {likelihood.family} family. Use glmm, "
            "with known_cov for a block's Z Z'."
        )
    if algorithm != "laplace" and likelihood.dispersion_name and not likelihood.is_normal:
        whose = f"{likelihood.family.replace('_', ' ')}'s {likelihood.dispersion_name.lower()}"
        raise InputError(f"The MM algorithms have no step for a {whose}. Use algorithm='laplace'.")
    return algorithm


def _words(algorithm: str) -> str | None:
    return None if algorithm == "laplace" else algorithm.upper()


def _design(
    y: object,
    X: object,
    blocks: object,
    family: Family,
    intercept: bool,
    scale_blocks: bool,
    offset: object,
) -> Design:
    likelihood = likelihood_of(family)
    flags = check.flag("intercept", intercept), check.flag("scale_blocks", scale_blocks)
    table, names = read_blocks(y, X, blocks, offset)
    design = build_block_design(
        BlockRecipe(names, likelihood.family, likelihood.link, *flags), table
    )
    for note in design.notes:
        warn(note, DataWarning)
    return design
