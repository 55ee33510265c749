"""Average over models: `glmm_average`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pglmm import _checks as check
from pglmm._api.average import Average
from pglmm._api.design import ModelRequest, design_of
from pglmm._api.evidence import prior_of, space_of
from pglmm._api.penalties import PenaltyRequest, penalties_of
from pglmm._averaging.run import Laggard, Lengths, sample
from pglmm._data.design import Design
from pglmm._data.units import Coding
from pglmm._errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from pglmm._families import Family
from pglmm._formula.terms import is_survival
from pglmm._laplace.objective import LaplacePoint
from pglmm._model.penalties import PenaltyShape
from pglmm._model.priors import Prior
from pglmm._model.terms import FIXED, ModelSpace
from pglmm._options import PriorControl, SurvivalControl
from pglmm._progress import progress_bar
from pglmm._results.adequacy import overdispersion_warnings
from pglmm._results.average import Averaged, AverageResult
from pglmm._results.undetermined import refuse_exact_fit
from pglmm._threads import numerical_work
from pglmm._types import Seed


@check.known_keywords
def glmm_average(
    formula: str,
    data: Any,
    family: Family = "binomial",
    *,
    prior: PriorControl | None = None,
    fixef_no_pen: str | Iterable[str] | None = None,
    ranef_no_pen: str | Iterable[str] | None = None,
    hierarchy: bool = False,
    group_factors: bool | None = None,
    heredity: bool | None = None,
    draws: int = 1000,
    chains: int = 4,
    warmup: int = 400,
    thin: int | None = None,
    survival_options: SurvivalControl | None = None,
    known_cov: Mapping[str, Any] | None = None,
    offset: Any = None,
    weights: Any = None,
    missing: str = "drop",
    seed: Seed = None,
    progress: bool | None = None,
) -> Average:
    """Sample the posterior over which terms and slopes are in, with their sizes.

    The models and their priors are those of `glmm_pen`'s default. The random effects of the centred
    covariates are independent.

    Parameters
    ----------
    formula, data, family
        As in `glmm_pen`. A ``Surv`` response, as in `phmm`, needs no family.
    prior : PriorControl, optional
    fixef_no_pen, ranef_no_pen : str or list of str, optional
        Terms or columns that are in every model, under a wide prior. With all of them, this is an
        ordinary Bayesian mixed model.
    hierarchy, group_factors, heredity
        As in `glmm_pen`.
    draws, chains : int
        The draws that are kept of each chain, and the chains.
    warmup : int
        The iterations before those, in which the sampler tunes itself.
    thin : int, optional
        The iterations from one draw to the next. By default 1, or 2 or 4 if the chains need that.
    survival_options : SurvivalControl, optional
    offset, weights, missing, seed, progress
        As in `glmm`.

    Returns
    -------
    Average

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=400, ptot=4, pnonzero=1, nstudies=12, family="gaussian", seed=1)
    >>> average = glmm_average("y ~ . + (. | group)", data, "gaussian", draws=300, seed=1)
    >>> average.selected(fdr=0.1)
    Selected(fixed=['x1'], random=['x1'])
    """
    if known_cov is not None:
        raise InputError(
            "glmm_average takes no known_cov: its sampler needs independent groups. glmm_pen takes "
            "it, and its evidence() says how strongly the data speak for each term."
        )
    lengths = Lengths(
        check.integer("chains", chains, 2, 64),
        check.integer("warmup", warmup, 50),
        check.integer("draws", draws, 20),
        None if thin is None else check.integer("thin", thin, 1),
    )
    coding = Coding(
        group_factors is None or check.flag("group_factors", group_factors),
        heredity is None or check.flag("heredity", heredity),
    )
    survival = _survival(formula, family, survival_options)
    model = ModelRequest(
        formula, data, "poisson" if survival else family, offset, weights, missing, "independent",
        survival=survival, coding=coding, selects_slopes=True,
    )  # fmt: skip
    request = PenaltyRequest(PenaltyShape(), fixef_no_pen, ranef_no_pen, hierarchy)
    control, rng = check.options("prior", prior, PriorControl), check.generator(seed)
    with numerical_work(), progress_bar(progress, "Sampling", "step") as report:
        design = design_of(model, request.fixed_exempt)
        space = space_of(design, penalties_of(design, request), request.hierarchy)
        priors, problem = prior_of(design, space, control), design.compact
        found, thinning, poor = sample(problem, space, priors, lengths, rng, report)
        averaged = Averaged(
            found, space.owners(FIXED, problem.p),
            [space.owners(i, term.Z.shape[1]) for i, term in enumerate(problem.terms)],
            space.is_candidate, _prior_words(design, space, priors), lengths.warmup, thinning,
            not poor, (), int(rng.integers(2**31)),
        )  # fmt: skip
        return Average(_with_warnings(AverageResult(design, averaged), poor))


def _survival(
    formula: str, family: Family, options: SurvivalControl | None
) -> SurvivalControl | None:
    if not is_survival(formula):
        if options is not None:
            raise InputError("survival_options is only for a Surv(time, event) response.")
        return None
    if family != "binomial":
        raise InputError("A Surv(time, event) response takes no family.")
    return check.options("survival_options", options, SurvivalControl)


def _with_warnings(result: AverageResult, poor: list[Laggard]) -> AverageResult:
    design, averaged, theta = result.design, result.averaged, result.mean.theta
    refuse_exact_fit(design, theta)
    faults = overdispersion_warnings(design, LaplacePoint(design.compact, theta), False)
    for each in faults:
        warn(each, DataWarning)
    if poor:
        names = dict.fromkeys(_name(result, each) for each in poor)
        faults.append(
            f"The chains do not agree on {listing(names, 4)} (largest R-hat "
            f"{min(max(each.r_hat for each in poor), 99):.3g}, least effective size "
            f"{poor[0].size:.0f}), so those results are rough. Set thin={4 * averaged.thin} and "
            f"warmup={4 * averaged.warmup}, or offer fewer candidates."
        )
        warn(faults[-1], ConvergenceWarning)
    return AverageResult(design, replace(averaged, warnings=tuple(faults)))


def _name(result: AverageResult, laggard: Laggard) -> str:
    design, index = result.design, laggard.index
    if laggard.kind == "own":
        return "the family's own parameters"
    if laggard.kind == "column":
        return (
            design.fixed.names[index] if index < len(design.fixed.names) else "the baseline hazard"
        )
    for own, owner in zip(design.random, result.averaged.z_owners, strict=True):
        for j in np.flatnonzero(owner == index):
            return f"({own.effects.labels[j]} | {own.name})"
    return design.fixed.units.names[index]


def _prior_words(design: Design, space: ModelSpace, prior: Prior) -> tuple[str, ...]:
    unit = " Sizes are in standard deviations of the response." * design.likelihood.is_normal
    return (f"On standardised covariates.{unit}", *prior.in_words(space, design.likelihood))
