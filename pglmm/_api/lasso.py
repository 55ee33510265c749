"""Select fixed effects among thousands: `glmm_lasso`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from pglmm import _checks as check
from pglmm._api.design import ModelRequest
from pglmm._api.finish import finish
from pglmm._api.fitter import fitter
from pglmm._api.method import MethodRequest, Solved
from pglmm._api.penalties import PenaltyRequest, describe, fixed_partners, shape_of
from pglmm._api.request import Request, Task
from pglmm._data.design import Design
from pglmm._data.units import Coding
from pglmm._errors import InputError, listing
from pglmm._families import Family
from pglmm._laplace.objective import LaplacePoint
from pglmm._lasso.balance import reliefs
from pglmm._lasso.path import Grid, LassoPath, Null, Trace, adaptive_path
from pglmm._lasso.refits import thresholded, unpenalised
from pglmm._model.multipliers import Penalties
from pglmm._model.path import Path
from pglmm._results.result import Result
from pglmm._types import Report, Seed


@fitter
def glmm_lasso(
    formula: str,
    data: Any,
    family: Family = "binomial",
    *,
    refit: str | None = "hybrid",
    algorithm: str = "exact",
    adaptive: bool = False,
    criterion: str | None = None,
    penalty: str = "lasso",
    alpha: float = 1.0,
    gamma_penalty: float | None = None,
    lambdas: "ArrayLike | None" = None,
    nlambda: int = 100,
    lambda_min: float = 1e-4,
    fixef_no_pen: str | Iterable[str] | None = None,
    group_factors: bool = False,
    balance: bool = True,
    covar: str | None = None,
    known_cov: Mapping[str, Any] | None = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> Request:
    """Select fixed effects, of which there may be more than rows, given the random effects.

    This is GLMMLasso, and for a Gaussian response LMMLasso. The intercept, the variances and any
    covariate that has a random slope are not penalised.

    Parameters
    ----------
    formula, data, family
        As in `glmm`, with any number of grouping factors. A sparse matrix stays sparse.
    refit : {"hybrid", "threshold", None}
        "hybrid" fits the selected effects again without a penalty. "threshold" chooses lambda by
        AIC, and then by `criterion` the size above which effects are refitted. None keeps the
        shrunk estimates.
    algorithm : {"exact", "approximate"}
        "approximate" holds the random effects' modes fixed in the fixed effects' gradient. Both
        cost about the same, and a refit is always exact.
    adaptive : bool
        Run a second path over the selected effects, each penalty divided by the effect's size.
    criterion : {"BIC", "AIC", "EBIC"}, optional
        By default BIC for the lasso. For MCP and SCAD it is the extended BIC, which also charges
        for the number of candidates: they shrink too little for BIC to keep noise out.
    penalty : {"lasso", "MCP", "SCAD"}
    alpha, gamma_penalty
        As in `glmm_pen`. The lasso with `alpha` below 1 is the elastic net.
    lambdas : float or sequence of float, optional
        Penalties on the standardised effects, against the mean loss over rows, as in glmnet.
    nlambda, lambda_min
        The default sequence has `nlambda` values, from the least that selects nothing down to the
        share `lambda_min` of it. It is followed until the criterion is far past its minimum.
    fixef_no_pen : str or list of str, optional
        Terms or columns that always stay in the model.
    group_factors : bool
        Select the columns of a factor, or of a basis such as ``poly(x, 3)``, all or none, and
        keep an interaction's margins. The selection is then the same for any reference level.
    balance : bool
        Lighten the penalty on covariates that vary mostly between groups, which the random effects
        would otherwise hide. The summary names them. False gives one penalty for all.
    covar, known_cov, offset, weights, missing, progress
        As in `glmm`.
    seed : int, numpy.random.Generator or None
        The estimates do not depend on it.

    Returns
    -------
    Fit
        `Fit.results_all` has the path. If it stopped early, the summary says why.

    Examples
    --------
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> X, group = rng.normal(size=(150, 300)), np.arange(150) % 25
    >>> y = 2 * X[:, 0] - X[:, 1] + rng.normal(size=25)[group] + rng.normal(size=150)
    >>> data = {"y": y, "X": X, "group": group}
    >>> glmm_lasso("y ~ X + (1 | group)", data, "gaussian", penalty="MCP").selected().fixed
    ['X1', 'X2']
    """
    refit = None if refit is None else check.choice("refit", refit, ("hybrid", "threshold"))
    approximate = check.choice("algorithm", algorithm, ("exact", "approximate")) != "exact"
    adaptive, balance = check.flag("adaptive", adaptive), check.flag("balance", balance)
    group_factors = check.flag("group_factors", group_factors)
    shape = shape_of(penalty, gamma_penalty, alpha)
    if criterion is None:
        criterion = "BIC" if shape.name == "lasso" else "EBIC"
    criterion = check.choice("criterion", criterion, ("BIC", "AIC", "EBIC"))
    given = None if lambdas is None else check.increasing("lambdas", lambdas)[::-1]
    grid = Grid(
        given=given,
        count=check.integer("nlambda", nlambda, 2, 1000),
        least_share=check.number("lambda_min", lambda_min, 0, 1),
    )
    coding = Coding(group_factors, group_factors)
    return Request(
        ModelRequest(
            formula,
            data,
            family,
            offset,
            weights,
            missing,
            covar,
            known_cov=known_cov,
            coding=coding,
        ),
        MethodRequest("laplace"),
        PenaltyRequest(shape, fixef_no_pen),
        LassoSearch(grid, criterion, refit, approximate, adaptive, balance, group_factors),
        seed,
        progress,
    )


@dataclass(frozen=True)
class LassoSearch:
    bar: ClassVar[tuple[str, ...]] = ("Selecting",)
    grid: Grid  # in the user's units
    criterion: str
    refit: str | None
    approximate: bool
    adaptive: bool
    balance: bool
    is_grouped: bool

    def run(self, task: Task, report: Report) -> Result:
        grid, criterion, refit, approximate = (
            self.grid,
            self.criterion,
            self.refit,
            self.approximate,
        )
        design, problem, path = task.design, task.design.problem, Path(criterion)
        penalties = fixed_penalties(design, task.penalties)
        _require_candidates(penalties)
        null = Null.fit(penalties, approximate)
        if self.balance:
            penalties = _balanced(design, penalties, null, path)

        lasso = LassoPath(penalties, null, approximate)
        by = "AIC" if refit == "threshold" else criterion
        unit, is_final = design.y_scale, refit != "threshold"
        grid = replace(grid, given=grid.given and tuple(each / unit for each in grid.given))
        trace = lasso.trace(grid, by, 1, report)
        end = f"path stopped at lambda = {trace.steps[-1].lambda0 * unit:.3g}"
        doubts = _record(path, trace, end, is_final)
        if self.adaptive and (second := adaptive_path(lasso, path.best.model.theta)):
            # Its weights spread the effects' entries far apart, so fewer lambdas tell them apart.
            trace = second.trace(Grid(count=max(grid.count // 3, 10)), by, 2, report)
            end = f"adaptive path stopped at lambda = {trace.steps[-1].lambda0 * unit:.3g}"
            doubts += _record(path, trace, end, is_final)
        words = (
            f"{'adaptive ' * self.adaptive}{'group ' * self.is_grouped}{describe(penalties.shape)}"
            f"; {by} chose lambda = {path.best.lambda0 * unit:.4g}"
        )
        if refit == "threshold":
            trace = thresholded(penalties, null, path.best, design.with_margins, criterion, report)
            end = f"refits stopped at the threshold {trace.steps[-1].lambda1 * unit:.3g}"
            doubts += _record(path, trace, end, True)
            words += f", and {criterion} the threshold {path.best.lambda1 * unit:.4g}"

        model, estimated = path.best.model, null.estimated
        if refit is not None:
            kept = design.with_margins(model.theta != 0)
            model, estimated = unpenalised(problem, model.theta, estimated, kept)
        is_rough = approximate and not problem.likelihood.is_normal
        return finish(
            design, task.method, Solved(model), estimated, path, task.rng,
            penalty=words + " (approximate algorithm)" * is_rough,
            is_shrunk=refit is None, doubts=doubts,
        )  # fmt: skip


def fixed_penalties(design: Design, penalties: Penalties) -> Penalties:
    """Penalise only fixed effects, and of those only the ones without a random slope.

    A random slope would take over whatever a penalty took from its fixed effect.
    """
    partners = np.concatenate(fixed_partners(design))
    fixed, with_slope = penalties.fixed.copy(), np.isin(np.arange(design.problem.p), partners)
    fixed[penalties.together[design.fixed.units.with_margins(with_slope)]] = 0
    return replace(penalties, fixed=fixed, rows=[0 * rows for rows in penalties.rows])


def _require_candidates(penalties: Penalties) -> None:
    if not penalties.fixed.any():
        raise InputError(
            "No fixed effect is left to select: glmm_lasso does not penalise the intercept, "
            "fixef_no_pen, or a covariate with a random slope. Fit this model with glmm, or "
            "select among the slopes too with glmm_pen."
        )


def _balanced(design: Design, penalties: Penalties, null: Null, path: Path) -> Penalties:
    factors = reliefs(penalties, LaplacePoint(design.problem, null.model.theta))
    lightened = np.flatnonzero(factors[penalties.together] < 1)
    if len(lightened):
        path.notes.append(
            f"The random effects absorb much of {listing(design.fixed.names[j] for j in lightened)}"
            f", so the penalty there is lighter, by a factor down to {factors.min():.2g}. "
            "balance=False gives one penalty for all."
        )
    return replace(penalties, fixed=penalties.fixed * factors)


def _record(path: Path, trace: Trace, end: str, is_final: bool) -> tuple[str, ...]:
    """Add the trace to the path, with a note if it ended early. Returns what merits a warning.

    `end` names its last model. `is_final` is False where a later stage will prune the choice.
    """
    path.chosen = len(path.steps) + trace.best
    path.steps += trace.steps
    if trace.saturation is None:
        if len(trace.steps) < trace.planned:
            path.notes.append(
                f"The {end}, after {len(trace.steps)} of {trace.planned} values, since the "
                "criterion had ceased to improve."
            )
        return ()
    stop = f"The {end}. Below that the model saturates: {trace.saturation}."
    if trace.missed:
        return (f"{stop} So {trace.missed} of the {trace.planned} lambdas could not be fitted.",)
    if is_final and trace.best_is_last:
        return (
            f"{stop} The criterion chose the last model before that, which may be overfitted or "
            "incomplete. See results_all, and try fewer candidates"
            + (" or criterion='EBIC'." if path.criterion != "EBIC" else "."),
        )
    path.notes.append(stop)
    return ()
