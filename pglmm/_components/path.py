"""The path over penalties on the standard deviations of blocks, from large to small."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pglmm._components.engine import LEAST_GAIN, ComponentEngine, State
from pglmm._model.criteria import Size
from pglmm._model.engine import Model
from pglmm._model.path import Path, Step
from pglmm._model.penalties import Penalty, PenaltyShape
from pglmm._model.problem import Problem
from pglmm._types import Array, Indices, Mask, Report

_LAST_PRICE = 0.25  # in log-likelihood, of a barely detectable block at the smallest lambda
_SHORTEST_RANGE, _LONGEST_RANGE = 0.2, 1e-5


@dataclass(frozen=True, eq=False)
class BlockPenalties:
    """Lambda's multiplier for each block; infinite for one that may not enter."""

    problem: Problem
    shape: PenaltyShape
    multipliers: Array

    @property
    def allowed(self) -> Mask:
        return np.isfinite(self.multipliers)

    @property
    def blocks(self) -> Indices:
        return self.problem.p + np.arange(len(self.multipliers))

    def at(self, value: float) -> Penalty:
        """As in the paper, lambda stands against the total log-likelihood, and not its mean."""
        problem, n = self.problem, self.problem.sample_size
        lambdas = np.zeros(problem.size)
        lambdas[self.blocks[self.allowed]] = value * self.multipliers[self.allowed] / n
        curvature = problem.typical_curvature
        return self.shape.at(np.arange(problem.size), lambdas, curvature, n)


def _threshold(holds: Callable[[float], bool]) -> float:
    """The least lambda from which on `holds`."""
    low, high = -300.0, 300.0
    for _ in range(30):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(float(np.exp(middle))) else (middle, high)
    return float(np.exp(high))


def default_lambdas(penalties: BlockPenalties, null: State, count: int) -> Array:
    """From where no block enters, to where the penalty would not stop even a faint one."""
    profiles, allowed, blocks = null.profiles, penalties.allowed, penalties.blocks
    if not allowed.any():
        return np.zeros(1)

    def keeps_all_out(value: float) -> bool:
        gains = profiles.moves(null.sd, penalties.at(value).on(blocks))[1]
        return bool(gains[allowed].max() <= LEAST_GAIN)

    def is_felt(value: float) -> bool:
        prices = penalties.at(value).on(blocks).values(profiles.unit)
        return bool(prices[allowed].max() >= _LAST_PRICE)

    bottom = _threshold(is_felt)
    top = max(_threshold(keeps_all_out), bottom)
    return np.geomspace(top, np.clip(bottom, _LONGEST_RANGE * top, _SHORTEST_RANGE * top), count)


def fit_path(
    engine: ComponentEngine,
    penalties: BlockPenalties,
    null: State,
    lambdas: Array,
    report: Report,
) -> list[Model]:
    """Each model starts from the one before. The path ends before one that saturates."""
    state = null
    models: list[Model] = []
    for value in lambdas:
        penalty = penalties.at(value)
        if state.sd.any():
            state = engine.descend(penalty, state.model.theta, state)
        state = engine.settle(penalty, state, penalties.allowed)
        if models and state.is_saturated:
            break
        models.append(state.model)
        report(len(models), len(lambdas))
    return models


def refitted(engine: ComponentEngine, models: list[Model]) -> list[Model]:
    """Each model's blocks without the penalty, until they saturate. Equal sets share one fit."""
    done: dict[bytes, Model] = {}
    result: list[Model] = []
    state = None
    for model in models:
        support = (model.theta[engine.blocks] != 0).tobytes()
        if support not in done:
            start = model.theta
            if state is not None:  # the last refit is nearer than the shrunk estimates
                start = np.where((start != 0) & (state.model.theta != 0), state.model.theta, start)
            state = engine.descend(engine.no_penalty, start, state)
            if result and state.is_saturated:
                break
            done[support] = state.model
        own = done[support]
        result.append(replace(own, converged=own.converged and model.converged))
    return result


def scored_refits(
    engine: ComponentEngine, lambdas: Array, models: list[Model], criterion: str
) -> tuple[Path, bool]:
    """The path of refits, and whether the chosen one is the fallback's.

    The Laplace likelihood flatters a set that is close to saturating. So if the largest set
    saturates, all are compared at the fallback's estimates, and only the chosen one is maximised.
    """
    problem, fallback = engine.problem, engine.fallback
    if fallback is None or not engine.descend(engine.no_penalty, models[-1].theta).is_saturated:
        return scored(problem, lambdas, refitted(engine, models), criterion), False
    path = scored(problem, lambdas, refitted(fallback, models), criterion)
    chosen = path.best.model.theta
    state = engine.descend(engine.no_penalty, chosen)
    if not state.is_saturated:
        path.steps = [
            replace(step, model=state.model) if step.model.theta is chosen else step
            for step in path.steps
        ]
        path.notes.append(
            "The Laplace approximation breaks down for the largest sets of blocks, so the sets "
            "were compared at MMLA1's estimates. Only the chosen one was then maximised."
        )
    return path, state.is_saturated


def unpenalised_parameters(problem: Problem) -> Mask:
    """Beta and the dispersion."""
    mask = np.ones(problem.size, dtype=bool)
    mask[problem.p : problem.p + len(problem.terms)] = False
    return mask


def scored(problem: Problem, lambdas: Array, models: list[Model], criterion: str) -> Path:
    """The models as a path, with the criterion's choice."""
    fixed = problem.size - len(problem.terms)
    path = Path(criterion)
    for value, model in zip(lambdas, models, strict=False):
        size = Size(fixed, int(np.count_nonzero(model.theta[~unpenalised_parameters(problem)])))
        path.steps.append(Step(1, 0.0, float(value), model, size))
    path.chosen = path.lowest(problem, range(len(models)))
    return path
