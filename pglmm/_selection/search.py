"""The searches over two penalties. They know an engine only by its `fit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._laplace.separation import is_separated, runs_away
from pglmm._mcecm.reference import QReference
from pglmm._model.criteria import Size
from pglmm._model.engine import Engine, Model
from pglmm._model.multipliers import Penalties
from pglmm._model.path import Path, Step
from pglmm._model.penalties import Penalty
from pglmm._selection.plan import Plan
from pglmm._selection.support import supported_slopes
from pglmm._types import Array, Mask, Report

_MAX_EXTENSIONS = 4

EngineFit = Callable[[Penalty, Array, Mask, Callable[[LaplacePoint], bool]], Model]


class Search:
    """Fits the grid with warm starts, from small penalties to large."""

    def __init__(
        self,
        engine: Engine[LaplacePoint],
        penalties: Penalties,
        plan: Plan,
        criterion: str,
        reference: QReference | None,
        log_posterior: Callable[[Array], float] | None,
        report: Report,
    ) -> None:
        self.engine, self.penalties, self.problem = engine, penalties, penalties.problem
        self.plan, self.reference, self.report = plan, reference, report
        self.log_posterior = log_posterior
        self.path = Path(criterion, notes=list(plan.notes))
        if plan.was_screened:
            self.path.screened = [rows.tolist() for rows in self.problem.alive(plan.start)]
        self.lambda1 = plan.lambda1 if penalties.n_slopes else plan.lambda1[:1]
        self.total = 0

    def two_stages(self, extend: bool) -> Path:
        """Choose lambda1 at the smallest lambda0, and then lambda0 at that lambda1."""
        path, lambda0 = self.path, self.plan.lambda0
        self.total = len(self.lambda1) + len(lambda0)
        first = self._sweep(1, None, [(lambda0[0], each) for each in self.lambda1])
        among = supported_slopes(path, self.penalties, self._sound(first))
        best = path.steps[path.lowest(self.problem, among)]
        second = self._sweep(2, best, [(each, best.lambda1) for each in lambda0])
        path.chosen = self._choose(second)
        # The top of a default sequence comes from a GLM, and may leave an effect in a mixed model.
        for _ in range(_MAX_EXTENSIONS * extend):
            last = path.steps[-1]
            penalty = self.penalties.at(1.0, 0.0, last.model.theta)
            if last.model is not path.best.model or not last.model.theta[penalty.penalised].any():
                break
            self._sweep(2, last, [(last.lambda0 * 1.5, last.lambda1)])
            path.chosen = self._choose(range(second.start, len(path.steps)))
        return path

    def full_grid(self) -> Path:
        """Every pair. Each row starts from the first model of the row before."""
        path, lambda0 = self.path, self.plan.lambda0
        self.total = len(self.lambda1) * len(lambda0)
        rows: list[range] = []
        for lambda1 in self.lambda1:
            before = path.steps[rows[-1].start] if rows else None
            rows.append(self._sweep(1, before, [(each, lambda1) for each in lambda0]))
        least = supported_slopes(path, self.penalties, [row.start for row in rows])[0]
        path.chosen = self._choose(range(least, len(path.steps)))
        return path

    def _choose(self, among: range) -> int:
        return self.path.lowest(self.problem, self._sound(among))

    def _sound(self, among: range) -> Sequence[int]:
        """These steps, less those that were given up as separated, if any others are left."""

        def is_sound(model: Model) -> bool:
            if model.converged or not np.isfinite(model.log_lik):
                return True
            return not is_separated(LaplacePoint(self.problem, model.theta))

        return [i for i in among if is_sound(self.path.steps[i].model)] or among

    def _sweep(self, stage: int, before: Step | None, pairs: list[tuple[float, float]]) -> range:
        steps = self.path.steps
        for lambda0, lambda1 in pairs:
            before = self._step(stage, before, float(lambda0), float(lambda1))
            steps.append(before)
            self.report(len(steps), max(self.total, len(steps)))
        return range(len(steps) - len(pairs), len(steps))

    def _step(self, stage: int, before: Step | None, lambda0: float, lambda1: float) -> Step:
        penalties = self.penalties
        theta = self.plan.start if before is None else before.model.theta
        if before is not None and before.model.converged:
            old = penalties.at(before.lambda0, before.lambda1, theta)
            new = penalties.at(lambda0, lambda1, theta)
            norms = new.norms(theta)
            if (old.derivative(norms) == new.derivative(norms))[norms > 0].all():
                # Every non-zero is where both penalties are flat, so the solution stands.
                return replace(before, stage=stage, lambda0=lambda0, lambda1=lambda1)
        model = fit_at(self.engine.fit, penalties, lambda0, lambda1, theta)
        estimated = ~penalties.at(1.0, 1.0).penalised
        size = Size.of(self.problem, model.theta, estimated)
        deviance = self.reference.deviance(self.problem, model.theta) if self.reference else None
        posterior = self.log_posterior(model.theta) if self.log_posterior else None
        return Step(stage, lambda0, lambda1, model, size, deviance, posterior)


def fit_at(
    fit: EngineFit, penalties: Penalties, lambda0: float, lambda1: float, theta: Array
) -> Model:
    """Fit from theta; again if a slope that protected a fixed effect has gone."""
    while True:
        penalty, free = penalties.at(lambda0, lambda1, theta), penalties.free_after(theta)
        model = fit(penalty, theta, free, runs_away(theta))
        if len(penalties.protected(model.theta)) >= len(penalties.protected(theta)):
            return model
        theta = model.theta
