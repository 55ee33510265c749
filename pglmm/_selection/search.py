"""The searches over two penalties. They know an engine only by its `fit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.engine import Engine, Model
from pglmm._selection.criteria import QReference, Size
from pglmm._selection.omitted import strongest_omitted
from pglmm._selection.path import Path, Step
from pglmm._selection.penalties import Penalties
from pglmm._selection.plan import Plan
from pglmm._selection.start import is_separated, runs_away
from pglmm._selection.support import MANY_CANDIDATES, supported_fixed, supported_slopes
from pglmm._types import Array, Report

_MAX_EXTENSIONS = 4


class Search:
    """Fits the grid with warm starts, from small penalties to large."""

    def __init__(
        self,
        engine: Engine,
        penalties: Penalties,
        plan: Plan,
        criterion: str,
        reference: QReference | None,
        report: Report,
    ) -> None:
        self.engine, self.penalties, self.problem = engine, penalties, penalties.problem
        self.plan, self.reference, self.report = plan, reference, report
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
        second = self._sweep(2, self._restored(best), [(each, best.lambda1) for each in lambda0])
        path.chosen = self._choose_fixed(second)
        # The top of a default sequence comes from a GLM, and may leave an effect in a mixed model.
        for _ in range(_MAX_EXTENSIONS * extend):
            last = path.steps[-1]
            penalty = self.penalties.at(1.0, 0.0, last.model.theta)
            if last.model is not path.best.model or not last.model.theta[penalty.penalised].any():
                break
            self._sweep(2, last, [(last.lambda0 * 1.5, last.lambda1)])
            path.chosen = self._choose_fixed(range(second.start, len(path.steps)))
        if self.penalties.hierarchy or self.penalties.n_slopes > MANY_CANDIDATES:
            # The first stage could not see that a false slope holds a fixed effect in, nor tell
            # slopes apart beside many false fixed effects. So choose lambda1 again.
            best, larger = path.best, self.lambda1[self.lambda1 > path.best.lambda1]
            third = self._sweep(3, best, [(best.lambda0, each) for each in larger])
            among = supported_slopes(path, self.penalties, [path.chosen, *third])
            path.chosen = path.lowest(self.problem, among)
        self._restore_partners()
        return path

    def full_grid(self) -> Path:
        """Every pair. Each row starts from the first model of the row before."""
        path, lambda0 = self.path, self.plan.lambda0
        self.total = len(self.lambda1) * len(lambda0)
        rows: list[range] = []
        for lambda1 in self.lambda1:
            before = path.steps[rows[-1].start] if rows else None
            rows.append(self._sweep(1, before, [(each, lambda1) for each in lambda0]))
        firsts = supported_slopes(path, self.penalties, [row.start for row in rows])
        bests = [self._choose_fixed(row) for row in rows if row.start in firsts]
        path.chosen = path.lowest(self.problem, bests)
        first = path.steps[path.chosen - path.chosen % len(lambda0)]
        if (fuller := self._restored(first)) is not first:
            again = self._sweep(2, fuller, [(each, first.lambda1) for each in lambda0])
            path.chosen = self._choose_fixed(again)
        self._restore_partners()
        return path

    def _restored(self, step: Step) -> Step:
        """The step with the dropped slopes that BIC clearly wants, which stay unpenalised.

        Each must lower BIC by 2 log q, the price of having looked at q slopes.
        """
        candidates = max(self.penalties.n_slopes, 2)
        least = np.log(self.problem.sample_size * candidates)
        while fuller := self._with_another_slope(step, "BIC", 2 * np.log(candidates), least, False):
            step = fuller
        return step

    def _restore_partners(self) -> None:
        """Offer each chosen fixed effect its slope again, at the criterion's own price.

        Under the hierarchy a false slope costs a fixed effect too, so the criterion takes a
        lambda1 that drops all of them, and the weaker true slopes with them.
        """
        path = self.path
        if not self.penalties.hierarchy or path.criterion == "BICq":
            return
        while fuller := self._with_another_slope(path.best, str(path.criterion), 0.0, 1.0, True):
            path.chosen = len(path.steps)
            path.steps.append(replace(fuller, stage=3))

    def _with_another_slope(
        self, step: Step, criterion: str, margin: float, least_evidence: float, partnered: bool
    ) -> Step | None:
        """The step with the strongest dropped slope, if that lowers the criterion by `margin`."""
        if not self.plan.may_restore or not np.isfinite(step.model.log_lik):
            return None
        omitted = strongest_omitted(self.penalties, step.model.theta, partnered)
        if omitted is None or not omitted.evidence > least_evidence:
            return None
        trial = self._fit(omitted.penalties, step.stage, step.lambda0, step.lambda1, omitted.start)
        before, after = (each.criterion(self.problem, criterion) for each in (step, trial))
        if not before - after > margin:
            return None
        self.penalties = omitted.penalties
        return trial

    def _choose_fixed(self, among: range) -> int:
        supported = supported_fixed(self.path, self.penalties, self._sound(among))
        return self.path.lowest(self.problem, supported)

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
                return Step(stage, lambda0, lambda1, before.model, before.size, before.q_deviance)
        return self._fit(penalties, stage, lambda0, lambda1, theta)

    def _fit(
        self, penalties: Penalties, stage: int, lambda0: float, lambda1: float, theta: Array
    ) -> Step:
        model = fit_at(self.engine.fit, penalties, lambda0, lambda1, theta)
        estimated = ~penalties.at(1.0, 1.0).penalised
        size = Size.of(self.problem, model.theta, estimated)
        deviance = self.reference.deviance(self.problem, model.theta) if self.reference else None
        return Step(stage, lambda0, lambda1, model, size, deviance)


def fit_at(
    fit: Callable[..., Model], penalties: Penalties, lambda0: float, lambda1: float, theta: Array
) -> Model:
    """Fit from theta; again if a slope that protected a fixed effect has gone."""
    while True:
        penalty, free = penalties.at(lambda0, lambda1, theta), penalties.free_after(theta)
        model = fit(penalty, theta, free, runs_away(theta))
        if len(penalties.protected(model.theta)) >= len(penalties.protected(theta)):
            return model
        theta = model.theta
