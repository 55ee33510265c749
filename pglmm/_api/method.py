"""Which engine runs, and with which options."""

from dataclasses import dataclass, replace

import numpy as np

from pglmm import _checks as check
from pglmm._api.penalties import fixed_partners
from pglmm._data.design import Design
from pglmm._errors import InputError
from pglmm._laplace.engine import LAX, ON_A_PATH, TIGHT, LaplaceEngine
from pglmm._laplace.objective import LaplacePoint
from pglmm._laplace.separation import has_run_off
from pglmm._laplace.starter import Starter
from pglmm._mcecm.engine import Draws, Effort, McecmEngine
from pglmm._mcecm.mixing import mixing_problem
from pglmm._mcecm.quadrature import MOST_EFFECTS
from pglmm._mcecm.samplers.choose import choose_sampler
from pglmm._mcecm.sizes import check_options
from pglmm._model.engine import Model
from pglmm._model.multipliers import Penalties
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._options import AdaptControl, OptimControl, insists_on_draws
from pglmm._solvers.newton import Stopping
from pglmm._types import Array, Mask, Report

# A path that only proposes terms needs its log-likelihoods to a tenth or so.
PROPOSING = Effort(200, 50, Stopping(gain=0.1, iterations=ON_A_PATH.iterations))
COMPARING, _SELECTED, _SINGLE = Effort(2_000), Effort(2_000, 300), Effort(10_000)
_FINAL_GROWTH = 6  # of a single model's draws, once EM has converged on few


@dataclass(frozen=True, eq=False)
class Solved:
    """The model that is reported, and how it was reached."""

    model: Model
    words: str | None = None  # None for the Laplace engine
    draws: Draws | None = None  # made now only if the user's options ask for a sampler
    doubts: tuple[str, ...] = ()
    point: LaplacePoint | None = None  # the latest that the engine found, which may be the model's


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
        partners = fixed_partners(design) if restricted else None
        return Starter(
            replace(penalties, problem=design.compact), design.problem, variance, partners
        )

    def mcecm(self, problem: Problem, rng: np.random.Generator, effort: Effort) -> McecmEngine:
        sampler = choose_sampler(problem.likelihood, self.optim, self.adapt)[0]
        return McecmEngine(problem, sampler, self.optim, rng, effort)

    def solve(
        self,
        problem: Problem,
        penalty: Penalty,
        start: Array,
        free: Mask,
        rng: np.random.Generator,
        report: Report,
        path: McecmEngine | None = None,
    ) -> Solved:
        """Under MCECM: nodes; or the Laplace solution, EM on few draws, and EM on many.

        `path` is the engine of a selection that ends in this model, which needs fewer draws.
        """
        if self.engine == "laplace" or problem.likelihood.is_normal:
            report(0, 1)
            laplace = LaplaceEngine(problem, TIGHT)
            solved = Solved(
                model := laplace.fit(penalty, start, free, has_run_off), point=laplace.last
            )
            if self.engine == "laplace" or not np.isfinite(model.log_lik):
                return solved
            return replace(
                self.solved(self.mcecm(problem, rng, _SINGLE), model), point=solved.point
            )
        engine = self.mcecm(problem, rng, _SELECTED if path else _SINGLE)
        report(0, 4)
        # With one effect, the nodes cost no more than Laplace's way to the mode.
        if problem.alive(start)[0].sum() > 1 or not engine.rule_at(start):
            laplace = LaplaceEngine(problem, LAX)
            rough = laplace.approach(penalty, start, free, has_run_off)
            if not np.isfinite(rough.log_lik):
                return Solved(rough)
            start = rough.theta
        report(1, 4)
        theta, converged, iterations = engine.iterate(penalty, start, free, has_run_off)
        report(2, 4)
        if not engine.rule_at(theta) and (path is None or self.optim.nmc_max):
            engine.e_step.grow_to(self.optim.nmc_max or _FINAL_GROWTH * engine.e_step.size)
            theta, converged, further = engine.iterate(penalty, theta, free, has_run_off)
            iterations += further
        report(3, 4)
        return self.solved(engine, engine.model(theta, converged, iterations), path)

    def solved(self, engine: McecmEngine, model: Model, path: McecmEngine | None = None) -> Solved:
        """With its final draws if they are needed now, and a check of the latest chains."""
        sampler = choose_sampler(engine.problem.likelihood, self.optim, self.adapt)[1]
        rule, draws = engine.rule_at(model.theta), None
        if insists_on_draws(self.optim):
            draws = engine.draw(model.theta, self.optim.nmc_report)
        chains = draws or engine.last_draws(model.theta)
        poor = chains and mixing_problem(chains)
        others = path.rules | ({sampler} if path.e_step.runs else set()) if path else set()
        also = " and ".join(sorted(others - {rule or sampler}))
        words = f"MCECM ({rule or sampler}{f'; on the path also {also}' * bool(also)})"
        return Solved(model, words, draws, (poor,) if poor else (), engine.laplace.last)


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
        if self.engine == "mcecm" and design.source.known:
            raise InputError(
                "MCECM needs independent groups. With known_cov use engine='laplace' or 'auto'."
            )
        if several or design.source.known or self.engine == "laplace":
            return Method("laplace", self.optim, self.adapt)
        problem = design.problem
        effects = sum(term.covariance.shape[1] for term in problem.terms)
        if self.optim.sampler == "quadrature" and effects > MOST_EFFECTS:
            raise InputError(
                f"Quadrature takes up to {MOST_EFFECTS} random effects in a group, and this model "
                f"has {effects}. Use sampler='auto'."
            )
        check_options(problem, self.optim)
        return Method("mcecm", self.optim, self.adapt)
