"""The path of a penalty on the fixed effects, from the empty model down, on the Laplace engine."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pglmm._errors import InputError
from pglmm._laplace.engine import ON_A_PATH, TIGHT, LaplaceEngine
from pglmm._laplace.lambdas import entry_lambda
from pglmm._laplace.objective import LaplacePoint, require_finite_likelihood
from pglmm._laplace.refit import selected_parameters
from pglmm._laplace.starter import Starter
from pglmm._lasso.saturation import saturation
from pglmm._model.criteria import Size
from pglmm._model.engine import Model
from pglmm._model.groups import sum_by
from pglmm._model.multipliers import Penalties
from pglmm._model.path import Step
from pglmm._model.penalties import Penalty
from pglmm._types import Array, Mask, Report

_LASSO_STRIDE, _CONCAVE_STRIDE = 0.3, 0.6  # the least ratio of a lambda to the one before
_AS_GOOD_AS_ZERO = 1e-4  # of the largest lambda
_SLACK = 1.5  # an unfinished fit may hold more effects than its solution
_NEGLIGIBLE_GAIN = 1e-3
_PATIENCE = 50  # degrees of freedom beyond the best model


@dataclass(frozen=True)
class Grid:
    """The user's lambdas, on our scale and from large to small, or the shape of the default."""

    given: tuple[float, ...] | None = None
    count: int = 100
    least_share: float = 1e-4

    def below(self, top: float) -> Array:
        if self.given is not None:
            return np.array(self.given)
        return np.geomspace(top, self.least_share * top, self.count)


@dataclass(frozen=True, eq=False)
class Null:
    """The model with no penalised effect, where every path starts."""

    model: Model
    estimated: Mask  # which of theta is free and unpenalised
    candidates: Mask  # which of theta is penalised

    @classmethod
    def fit(cls, penalties: Penalties, approximate: bool = False) -> "Null":
        problem, candidates = penalties.problem, penalties.at(1.0, 0.0).penalised
        kept = np.count_nonzero(~candidates[: problem.p])
        if kept >= (rows := np.count_nonzero(problem.weights)):
            raise InputError(
                f"{kept} fixed effects are not penalised, and there are only {rows} rows. Name "
                "fewer in fixef_no_pen, or give fewer of them a random slope."
            )
        free = selected_parameters(problem, ~candidates, ~candidates)
        none = Penalty.none(problem.size)
        start, free = Starter(penalties, penalties.problem).values(none, free)
        model = LaplaceEngine(problem, TIGHT, approximate).fit(none, start, free)
        require_finite_likelihood(model.log_lik)
        return cls(model, free, candidates)


@dataclass(frozen=True, eq=False)
class Trace:
    """The models of one path, and why it ended."""

    steps: list[Step]
    best: int
    planned: int
    saturation: str | None = None  # why the next model was refused
    missed: int = 0  # the user's own lambdas that this cut off

    @property
    def best_is_last(self) -> bool:
        """Whether no later model differs: a step that moves nothing repeats its model."""
        return self.steps[-1].model.log_lik - self.steps[self.best].model.log_lik < 1e-3


class LassoPath:
    """Solutions at falling lambdas, each started from the last."""

    def __init__(self, penalties: Penalties, null: Null, approximate: bool = False) -> None:
        self.penalties, self.problem, self.null = penalties, penalties.problem, null
        self.is_lasso = penalties.shape.name == "lasso"
        self.free = null.estimated | null.candidates
        self.engine = LaplaceEngine(self.problem, ON_A_PATH, approximate)
        self.engine.last = self.engine.point(null.model.theta)
        self.top = max(entry_lambda(self.engine.last, penalties, self.free), 1e-12)
        self.saturation: str | None = None
        self.reached = (self.top, null.model)  # the last lambda before that, and its model
        self.before = self.reached

    def solutions(self, lambdas: Iterable[float]) -> Iterator[tuple[float, Model]]:
        """Each lambda with its model, until one saturates."""
        for wanted in map(float, lambdas):
            # The objective is not convex, so a coarse grid must follow the same branch as a fine.
            while wanted < self.reached[0]:
                stride = (_LASSO_STRIDE if self.is_lasso else _CONCAVE_STRIDE) * self.reached[0]
                if not self._advance(
                    stride if stride > max(wanted, _AS_GOOD_AS_ZERO * self.top) else wanted
                ):
                    return
            yield wanted, self.reached[1]

    def _advance(self, lambda0: float) -> bool:
        def give_up(point: LaplacePoint) -> bool:
            return saturation(point, self.is_lasso, _SLACK) is not None

        penalty = self.penalties.at(lambda0, 0.0)
        model = self.engine.fit(penalty, self._start(lambda0), self.free, give_up)
        require_finite_likelihood(model.log_lik)
        self.saturation = saturation(self.engine.point(model.theta), self.is_lasso)
        if self.saturation is None:
            self.before, self.reached = self.reached, (lambda0, model)
        return self.saturation is None

    def _start(self, lambda0: float) -> Array:
        """The last solution, carried on along the line from the one before.

        Only the lasso's path is continuous enough for that: MCP and SCAD jump.
        """
        (far, old), (near, new) = self.before, self.reached
        if not self.is_lasso or not far - near > (near - lambda0) / 2:
            return new.theta
        theta = new.theta + (new.theta - old.theta) * (near - lambda0) / (far - near)
        p = self.problem.p
        theta[:p] *= theta[:p] * new.theta[:p] > 0
        is_near = np.abs(theta[p:] - new.theta[p:]) < 0.2 * np.abs(new.theta[p:])
        theta[p:] = np.where(is_near, theta[p:], new.theta[p:])
        return theta

    def trace(self, grid: Grid, criterion: str, stage: int, report: Report) -> Trace:
        """Follow the grid; a default one only until the criterion is far past its minimum."""
        lambdas = grid.below(self.top)
        steps: list[Step] = []
        scores: list[float] = []
        for lambda0, model in self.solutions(lambdas):
            steps.append(self._step(stage, lambda0, model))
            scores.append(steps[-1].criterion(self.problem, criterion))
            report(len(steps), len(lambdas))
            if grid.given is None and self._is_spent(steps, scores):
                break
        missed = 0 if grid.given is None else len(lambdas) - len(steps)
        if not steps:
            steps, scores = [self._step(stage, *self.reached)], [0.0]
        best = int(np.argmin(scores))
        steps[best] = self._polished(steps[best])
        return Trace(steps, best, len(lambdas), self.saturation, missed)

    def _is_spent(self, steps: list[Step], scores: list[float]) -> bool:
        """Whether later models are not worth their cost.

        The criterion can rise while effects enter, and fall again as their shrinkage fades. So
        the model must have grown a good deal, with the criterion still rising.
        """
        theta = steps[-1].model.theta
        if len(scores) > 1 and theta[self.null.candidates].all():  # only shrinkage is left to go
            return abs(scores[-2] - scores[-1]) < _NEGLIGIBLE_GAIN
        best = steps[int(np.argmin(scores))].size.total
        grown = steps[-1].size.total >= best + max(_PATIENCE, best)
        return grown and len(scores) > 2 and scores[-3] < scores[-2] < scores[-1]

    def _step(self, stage: int, lambda0: float, model: Model) -> Step:
        size = Size.of(self.problem, model.theta, self.null.estimated)
        size = replace(size, fixed=size.fixed - round(self._unspent(model.theta)))
        return Step(stage, lambda0, 0.0, model, size)

    def _unspent(self, theta: Array) -> float:
        """The degrees of freedom that shrinkage saves in the groups of several columns.

        A group of d, at a share s of its unpenalised size, spends 1 + (d - 1) s. Charged for all d
        at its first, tiny step into the model, a factor of many levels would never be chosen.
        """
        together, sizes = self.penalties.together, effect_sizes(self.penalties, theta)
        widths, saved = np.bincount(together), 0.0
        for group in np.flatnonzero((sizes > 0) & (widths > 1)):
            point, own = self.engine.point(theta), np.flatnonzero(together == group)
            newton_step = np.linalg.norm(point.gradient[own]) / np.diag(point.curvature(own)).mean()
            saved += (len(own) - 1) * newton_step / (newton_step + np.linalg.norm(theta[own]))
        return saved

    def _polished(self, step: Step) -> Step:
        """The same model, to the tolerance of a single fit."""
        if step.model is self.null.model:
            return step
        engine = LaplaceEngine(self.problem, TIGHT, self.engine.approximate)
        model = engine.fit(self.penalties.at(step.lambda0, 0.0), step.model.theta, self.free)
        if not model.converged:
            return step
        model = replace(model, iterations=step.model.iterations + model.iterations)
        return self._step(step.stage, step.lambda0, model)


def adaptive_path(path: LassoPath, theta: Array) -> LassoPath | None:
    """The path with each penalty divided by the size of its effect in theta; None if all are 0.

    Effects that are zero there stay out. The largest keeps its penalty, so lambda keeps its units.
    """
    penalties = path.penalties
    sizes = effect_sizes(penalties, theta)
    if not sizes.any():
        return None
    weights = sizes.max() / np.where(sizes > 0, sizes, sizes.max())
    candidates = path.null.candidates.copy()
    candidates[: path.problem.p] = (sizes > 0)[penalties.together]
    return LassoPath(
        replace(penalties, fixed=penalties.fixed * weights),
        replace(path.null, candidates=candidates),
        path.engine.approximate,
    )


def effect_sizes(penalties: Penalties, theta: Array) -> Array:
    """For each group of fixed effects, their root mean square; zero if it is not penalised."""
    together = penalties.together
    squares = sum_by(together, theta[: len(together)] ** 2) / np.bincount(together)
    return np.sqrt(squares) * (penalties.fixed > 0)
