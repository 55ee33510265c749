"""Which engine runs, and with which options."""

from dataclasses import dataclass, replace

import numpy as np

from pglmm import _checks as check
from pglmm._api.penalties import fixed_partners
from pglmm._data.design import Design
from pglmm._errors import InputError
from pglmm._laplace.engine import ON_A_PATH, TIGHT, LaplaceEngine
from pglmm._laplace.starter import Starter
from pglmm._mcecm.engine import Draws, McecmEngine
from pglmm._mcecm.quadrature import MOST_EFFECTS
from pglmm._mcecm.samplers.choose import choose_sampler
from pglmm._mcecm.sizes import check_draws
from pglmm._model.engine import Model
from pglmm._model.multipliers import Penalties
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._options import AdaptControl, OptimControl
from pglmm._solvers.newton import Stopping
from pglmm._types import Array, Mask, Report

_POINTS = 10_000
_FINAL_GROWTH = 6


@dataclass(frozen=True)
class Method:
    """The engine and its options."""

    engine: str
    optim: OptimControl
    adapt: AdaptControl

    def starter(self, design: Design, penalties: Penalties) -> Starter:
        given = self.optim.var_start
        variance = None if isinstance(given, str) else given / design.y_scale**2
        restricted = self.optim.var_restrictions == "fixef"
        return Starter(penalties, variance, fixed_partners(design) if restricted else None)

    def mcecm(
        self,
        problem: Problem,
        rng: np.random.Generator,
        points: int,
        stopping: Stopping = ON_A_PATH,
    ) -> McecmEngine:
        sampler = choose_sampler(problem.likelihood, self.optim, self.adapt)[0]
        return McecmEngine(problem, sampler, self.optim, rng, points, stopping)

    def solve(
        self,
        problem: Problem,
        penalty: Penalty,
        start: Array,
        free: Mask,
        rng: np.random.Generator,
        report: Report,
        points: int = _POINTS,
        growth: int = _FINAL_GROWTH,
    ) -> tuple[Model, Draws | None]:
        """Under MCECM: quadrature; or the Laplace solution, EM on few draws, and EM on many."""
        if self.engine == "laplace":
            report(0, 1)
            return LaplaceEngine(problem, TIGHT).fit(penalty, start, free), None
        engine = self.mcecm(problem, rng, points)
        report(0, 4)
        if not engine.integrates(start):
            stopping = TIGHT if problem.likelihood.is_normal else ON_A_PATH
            laplace = LaplaceEngine(problem, stopping).approach(penalty, start, free)
            if not np.isfinite(laplace.log_lik):
                return laplace, None
            start = laplace.theta
        report(1, 4)
        theta, converged, iterations = engine.iterate(penalty, start, free)
        report(2, 4)
        if engine.integrates(theta):
            return engine.model(theta, converged, iterations), None
        engine.e_step.grow_to(self.optim.nmc_max or growth * engine.e_step.size)
        model = engine.fit(penalty, theta, free)
        report(3, 4)
        model = replace(model, iterations=iterations + model.iterations)
        return model, engine.final_draws(model.theta)

    def words(self, problem: Problem, has_draws: bool, path_has_draws: bool = False) -> str:
        if self.engine == "mcecm":
            if not (has_draws or path_has_draws):
                return "MCECM (adaptive quadrature)"
            sampler = choose_sampler(problem.likelihood, self.optim, self.adapt)[1]
            mixed = f"adaptive quadrature; on the path also {sampler}"
            return f"MCECM ({sampler if has_draws else mixed})"
        return "the Laplace engine" + " (exact likelihood)" * problem.likelihood.is_normal


class MethodRequest:
    """The engine as it was asked for, and its options."""

    def __init__(
        self, engine: str, optim: OptimControl | None = None, adapt: AdaptControl | None = None
    ) -> None:
        self.engine = check.choice("engine", engine, ("auto", "mcecm", "laplace"))
        self.optim = check.options("optim_options", optim, OptimControl)
        self.adapt = check.options("adapt_rw_options", adapt, AdaptControl)

    def for_design(self, design: Design) -> Method:
        several = len(design.random) > 1
        if self.engine == "mcecm" and several:
            raise InputError(
                f"MCECM takes one grouping factor, and the formula has {len(design.random)}. "
                "Use engine='laplace' or 'auto'."
            )
        if several or self.engine == "laplace":
            return Method("laplace", self.optim, self.adapt)
        problem = design.problem
        effects = sum(term.covariance.shape[1] for term in problem.terms)
        if self.optim.sampler == "quadrature" and effects > MOST_EFFECTS:
            raise InputError(
                f"Quadrature takes up to {MOST_EFFECTS} random effects in a group, and this model "
                f"has {effects}. Use sampler='auto'."
            )
        check_draws(problem, self.optim)
        return Method("mcecm", self.optim, self.adapt)
