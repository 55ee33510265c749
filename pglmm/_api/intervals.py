"""`Fit.conf_int`: by Wald's method, the profile likelihood or the parametric bootstrap."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from pglmm import _checks as check
from pglmm._api.method import Method
from pglmm._errors import ConvergenceWarning, DataWarning, warn
from pglmm._inference.covariance import root_under
from pglmm._inference.profile import Profiler, Quantity
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.matrices import times
from pglmm._model.penalties import Penalty
from pglmm._progress import progress_bar
from pglmm._results.checks import require_outcomes
from pglmm._results.quantities import fixed_quantities, variance_quantities
from pglmm._results.result import Result
from pglmm._results.undetermined import SEPARATION
from pglmm._solvers.compress import compressed
from pglmm._threads import numerical_work
from pglmm._types import Array, Mask, Report, Seed


def conf_int(
    result: Result,
    level: float,
    method: str,
    variances: bool,
    n_boot: int,
    seed: Seed,
    progress: bool | None,
) -> pd.DataFrame:
    level, rng = check.number("level", level, 0, 1), check.generator(seed)
    method, n_boot = (
        check.choice("method", method, ("wald", "profile", "bootstrap")),
        check.integer("n_boot", n_boot, 20),
    )
    wald, estimate = result.uncertainty.coefficients(level)[["lower", "upper"]], result.estimate
    free = estimate.estimated | (estimate.theta != 0)
    quantities = (
        fixed_quantities(result.design, result.uncertainty.fixed[0]) if method != "wald" else []
    )
    if check.flag("variances", variances):
        quantities += variance_quantities(result.design, free)
    if not quantities:
        return wald
    with numerical_work(), progress_bar(progress, "Refitting") as report:
        if method == "bootstrap":
            values = _bootstrapped(result, free, quantities, n_boot, rng, report)
            bounds = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], 0, method="weibull").T
        else:
            bounds = _profiled(result, free, quantities, level, report)
    table = pd.DataFrame(bounds, [each.name for each in quantities], wald.columns)
    table = pd.concat([wald, table]) if method == "wald" else table
    table.attrs = wald.attrs
    return table


def _profiled(
    result: Result, free: Mask, quantities: list[Quantity], level: float, report: Report
) -> Array:
    """Of the likelihood itself, also for a fit by REML, which has none for the fixed effects."""
    estimate, reach, bounds = result.estimate, float(special.ndtri((1 + level) / 2)), []
    profiler = Profiler(result.design.compact, estimate.theta, free, estimate.engine == "mcecm")
    for i, quantity in enumerate(quantities):
        report(i, len(quantities))
        bounds.append(profiler.interval(quantity, reach))
    if not profiler.converged:
        warn(
            "A profile is not smooth, so its bounds may be wrong. Try method='bootstrap'.",
            ConvergenceWarning,
        )
    return np.array(bounds)


def _bootstrapped(
    result: Result,
    free: Mask,
    quantities: list[Quantity],
    count: int,
    rng: np.random.Generator,
    report: Report,
) -> Array:
    """(fits, quantities), on responses simulated with new groups.

    A fixed effect's error is scaled by its standard error under the fit's variances, over that
    under the refit's. That allows for their noise and their bias. The refit's own standard error
    would not serve: where it separates the response, that would turn the largest error into none.
    """
    require_outcomes(result.predictor)
    if any(each.startswith(SEPARATION) for each in result.estimate.warnings):
        warn(
            "The fit is separated, and so is every response simulated from it. The bootstrap's "
            "bounds for those columns mean nothing: use method='profile'.",
            DataWarning,
        )
    estimate, problem = result.estimate, result.design.problem
    method, theta = Method(estimate.engine, *estimate.controls()), estimate.theta
    problem = replace(problem, restricted=result.problem.restricted)
    transform = result.design.fixed.transform[result.uncertainty.fixed[0]]

    point, fixed = LaplacePoint(result.problem, theta), slice(transform.shape[0])

    def errors(under: Array) -> Array:
        root = root_under(point, under, estimate.estimated)[: transform.shape[1]]
        return np.linalg.norm(times(transform, root), axis=1)

    own = errors(theta)
    centre = np.array([each.of(theta) for each in quantities[fixed]])
    values, failed = np.empty((count, len(quantities))), 0
    for i, row in enumerate(values):
        report(i, count)
        other = compressed(replace(problem, y=problem.simulate(theta, rng)))
        model = method.solve(
            other, Penalty.none(problem.size), theta, free, rng, lambda done, total: None
        ).model
        row[:] = [each.of(model.theta) for each in quantities]
        if model.converged:
            row[fixed] = centre + (row[fixed] - centre) * own / errors(model.theta)
        failed += not model.converged
    if failed:
        warn(
            f"{failed} of the {count} refits did not converge, and are included.",
            ConvergenceWarning,
        )
    return values
