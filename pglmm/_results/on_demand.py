"""What a fit did not need, and draws only when it is asked for. Each comes from a saved seed."""

from dataclasses import replace

import numpy as np

from pglmm._errors import ConvergenceWarning, warn
from pglmm._mcecm.engine import Draws, Effort, McecmEngine
from pglmm._mcecm.mixing import mixing_problem
from pglmm._mcecm.reference import QReference
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._mcecm.samplers.choose import choose_sampler
from pglmm._mcecm.sizes import check_draws
from pglmm._model.problem import Problem
from pglmm._results.estimate import Estimate, group_effects
from pglmm._solvers.modes import find_mode
from pglmm._threads import numerical_work
from pglmm._types import Array

_SHORT_RUN = 20  # enough for a sampler to see whether its steps suit


def _engine(problem: Problem, estimate: Estimate, seed: int) -> McecmEngine:
    optim, adapt = estimate.controls()
    sampler = choose_sampler(problem.likelihood, optim, adapt)[0]
    return McecmEngine(problem, sampler, optim, np.random.default_rng(seed), Effort(0))


def with_draws(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate, with chains at its theta if its MCECM fit kept none."""
    if not estimate.lacks_draws:
        return estimate
    with numerical_work():
        engine = _engine(problem, estimate, estimate.settings["seed"])
        draws = engine.draw(estimate.theta, engine.options.nmc_report)
    if poor := mixing_problem(draws):
        warn(f"{poor} The estimates do not depend on them.", ConvergenceWarning)
    return replace(estimate, draws=draws)


def effect_draws(problem: Problem, estimate: Estimate) -> list[list[Array]]:
    """For each draw, each term's effects: from the chains, or else the normal approximation."""
    if estimate.draws is not None:
        return _of_chains(problem, estimate.theta, estimate.draws)
    count = -(-estimate.controls()[0].nmc_report // CHAINS) * CHAINS
    check_draws(sum(each.size for each in estimate.modes), count)
    with numerical_work():
        return _of_normal(
            problem, estimate.theta, count, np.random.default_rng(estimate.settings["seed"])
        )


def one_draw(problem: Problem, estimate: Estimate, rng: np.random.Generator) -> list[Array]:
    """A fresh one: exact after MCECM."""
    if estimate.engine != "mcecm" or problem.likelihood.is_normal:
        return _of_normal(problem, estimate.theta, 1, rng)[0]
    draws = _engine(problem, estimate, int(rng.integers(2**31))).draw(estimate.theta, _SHORT_RUN)
    return _of_chains(problem, estimate.theta, draws)[-1]


def _of_chains(problem: Problem, theta: Array, draws: Draws) -> list[list[Array]]:
    gamma = problem.terms[0].covariance.matrix(theta[problem.slices[0]], draws.columns)
    return [[each.T @ gamma.T] for each in draws.effects.transpose(2, 1, 0)]


def _of_normal(
    problem: Problem, theta: Array, count: int, rng: np.random.Generator
) -> list[list[Array]]:
    mode, found = find_mode(problem, theta), []
    for _ in range(count):  # H^-1 (e + A'W^1/2 e) has the covariance H^-1
        by_row = np.sqrt(np.maximum(mode.weights, 0)) * rng.standard_normal(len(mode.weights))
        noise = rng.standard_normal(len(mode.u)) + mode.loadings.transposed_dot(by_row)
        found.append(
            group_effects(problem, theta, replace(mode, u=mode.u + mode.precision.solve(noise)))
        )
    return found


def with_bicq(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate, with every step scored on draws from the least penalised one."""
    path = estimate.path
    if path.evidence is None or estimate.engine != "mcecm" or path.best.q_deviance is not None:
        return estimate
    with numerical_work():
        engine = _engine(problem, estimate, path.evidence.seed)
        reference = QReference.drawn(engine, path.steps[0].model.theta)
        models = dict.fromkeys(step.model for step in path.steps)
        deviances = {model: reference.deviance(problem, model.theta) for model in models}
    steps = [replace(step, q_deviance=deviances[step.model]) for step in path.steps]
    return replace(estimate, path=replace(path, steps=steps))
