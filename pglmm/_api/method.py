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
        """The Laplace solution; under MCECM, then EM on few draws, and EM again on many."""
        if self.engine == "laplace":
            report(0, 1)
            return LaplaceEngine(problem, TIGHT).fit(penalty, start, free), None
        engine = self.mcecm(problem, rng, points)
        report(0, 4)
        stopping = TIGHT if problem.likelihood.is_normal else ON_A_PATH
        laplace = LaplaceEngine(problem, stopping).approach(penalty, start, free)
        if not np.isfinite(laplace.log_lik):
            return laplace, None
        report(1, 4)
        theta, _, iterations = engine.iterate(penalty, laplace.theta, free)
        report(2, 4)
        engine.e_step.grow_to(self.optim.nmc_max or growth * engine.e_step.size)
        model = engine.fit(penalty, theta, free)
        report(3, 4)
        model = replace(model, iterations=iterations + model.iterations)
        return model, engine.draw(model.theta, self.optim.nmc_report)

    def words(self, problem: Problem) -> str:
        if self.engine == "mcecm":
            return f"MCECM ({choose_sampler(problem.likelihood, self.optim, self.adapt)[1]})"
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
        check_draws(design.problem, self.optim)
        return Method("mcecm", self.optim, self.adapt)
