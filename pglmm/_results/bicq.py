"""BICq for a search that chose by the evidence, and so did not need it."""

from dataclasses import replace

import numpy as np

from pglmm._mcecm.engine import McecmEngine
from pglmm._mcecm.reference import QReference
from pglmm._mcecm.samplers.choose import choose_sampler
from pglmm._model.problem import Problem
from pglmm._results.estimate import Estimate
from pglmm._threads import numerical_work


def with_bicq(problem: Problem, estimate: Estimate) -> Estimate:
    """The estimate, with every step scored on draws from the least penalised one."""
    path = estimate.path
    if path.evidence is None or estimate.engine != "mcecm" or path.best.q_deviance is not None:
        return estimate
    optim, adapt = estimate.controls()
    with numerical_work():
        sampler = choose_sampler(problem.likelihood, optim, adapt)[0]
        engine = McecmEngine(problem, sampler, optim, np.random.default_rng(path.evidence.seed), 0)
        reference = QReference.drawn(engine, path.steps[0].model.theta)
        models = dict.fromkeys(step.model for step in path.steps)
        deviances = {model: reference.deviance(problem, model.theta) for model in models}
    steps = [replace(step, q_deviance=deviances[step.model]) for step in path.steps]
    return replace(estimate, path=replace(path, steps=steps))
