"""From a fitted model to a `Result`, with its warnings."""

import numpy as np

from pglmm._api.method import Method, Solved
from pglmm._data.design import Design
from pglmm._errors import ConvergenceWarning, DataWarning, warn
from pglmm._laplace.engine import LaplaceEngine
from pglmm._laplace.objective import LaplacePoint, require_finite_likelihood
from pglmm._model.criteria import Size
from pglmm._model.path import Path
from pglmm._results.adequacy import laplace_warnings, overdispersion_warnings
from pglmm._results.estimate import Estimate, Settings, group_effects
from pglmm._results.result import Result
from pglmm._results.uncertainty import Uncertainty
from pglmm._results.undetermined import data_warnings
from pglmm._types import Mask


def finish(
    design: Design,
    method: Method,
    solved: Solved,
    estimated: Mask,
    path: Path,
    rng: np.random.Generator,
    *,
    penalty: str | None = None,
    is_shrunk: bool = False,
    doubts: tuple[str, ...] = (),
    reml: bool = False,
) -> Result:
    """Build the result, and give at most one ConvergenceWarning for all that went wrong."""
    model = solved.model
    problem, theta = design.fitted(estimated, reml), model.theta
    point = LaplaceEngine(problem, last=solved.point).point(theta)
    require_finite_likelihood(point.value)
    undetermined, faults = data_warnings(design, point, estimated), list(doubts)
    undetermined += overdispersion_warnings(design, point, is_shrunk)
    if method.engine == "laplace":
        undetermined += laplace_warnings(design, point)
    failed = sum(not step.model.converged for step in path.steps)
    if not model.converged:
        remedy = (
            "Raise maxit_em in OptimControl, or simplify"
            if method.engine == "mcecm"
            else "Simplify"
        )
        faults.append(
            f"The fit did not converge, so its estimates may be wrong. {remedy} the model."
        )
    elif failed and path.evidence is None:  # the evidence takes only their terms from them
        faults.append(
            f"{failed} of the {len(path.steps)} models on the path did not converge, though the "
            "reported one did. See results_all."
        )
    faults += solved.doubts
    if faults:
        warn(" ".join(faults), ConvergenceWarning)
    for each in undetermined:
        warn(each, DataWarning)
    faults += undetermined
    estimate = Estimate(
        theta=theta,
        modes=group_effects(problem, theta, point.mode),
        log_lik=model.log_lik,
        converged=model.converged,
        estimated=estimated,
        size=Size.of(problem, theta, estimated),
        engine=method.engine,
        method="REML" if reml else solved.words or _laplace_words(point),
        path=path,
        penalty=penalty,
        is_shrunk=is_shrunk,
        is_restricted=reml,
        draws=solved.draws,
        warnings=tuple(faults),
        settings=Settings(
            optim=dict(vars(method.optim)),
            adapt=dict(vars(method.adapt)),
            seed=int(rng.integers(2**31)),
        ),
    )
    # Who asks for REML wants tests, and the point that they start from is at hand.
    return Result(
        design, estimate, Uncertainty.at(design, estimate, point, lambda: None) if reml else None
    )


def _laplace_words(point: LaplacePoint) -> str:
    if error := point.mode.precision.error / 2:
        return f"the Laplace engine (iterative; log-likelihood's standard error {error:.2g})"
    return "the Laplace engine" + " (exact likelihood)" * point.problem.likelihood.is_normal
