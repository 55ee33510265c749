"""The EM loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pglmm._laplace.boundary import FAINT_SIGNAL, revived, snapped
from pglmm._laplace.engine import ON_A_PATH, LaplaceEngine, restarted
from pglmm._laplace.objective import LaplacePoint
from pglmm._mcecm.came import came
from pglmm._mcecm.e_step import EStep
from pglmm._mcecm.m_step import QPoint
from pglmm._mcecm.quadrature import Choice, Quadrature, QuadraturePoint
from pglmm._mcecm.samplers.base import CHAINS, Chains, Sampler, Statistics
from pglmm._mcecm.sizes import check_draws, most_draws
from pglmm._mcecm.whitening import Whitened
from pglmm._model.engine import Model
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem
from pglmm._options import OptimControl, insists_on_draws
from pglmm._solvers.marginal import MarginalPoint
from pglmm._solvers.modes import Mode
from pglmm._solvers.newton import Stopping, minimise
from pglmm._solvers.secants import Secants
from pglmm._types import Array, Indices, Mask

# A row of Gamma with less total signal than this is within Monte Carlo noise of zero.
_NOISE_SIGNAL = 0.05
_ENOUGH = 1e-4  # of an M-step's gain: the next E-step moves its maximum by more
_NEAR = 0.03  # in a standardised parameter
_REACH = 3.0  # times the largest standard deviation, in one M-step
_SLOW_RATE = 0.4
_LONGEST_LEAP = 15.0  # in EM steps


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws of alpha, for the columns of Gamma that are not zero."""

    columns: Indices  # (r,)
    effects: Array  # (K, r, M), one chain after the other
    statistics: Statistics  # each (CHAINS, M / CHAINS)


@dataclass(frozen=True)
class Effort:
    """How precisely models are fitted, unless the user's options say."""

    points: int  # for CAME
    draws: int = 100  # in the first E-step
    stopping: Stopping = ON_A_PATH


class McecmEngine:
    """Fits models one after another, keeping its draws for as long as they serve."""

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        options: OptimControl,
        rng: np.random.Generator,
        effort: Effort,
    ) -> None:
        self.problem, self.sampler, self.options, self.rng = problem, sampler, options, rng
        most = options.nmc_max or max(min(5000, most_draws(problem)), options.nmc_start or 8)
        first, stopping = options.nmc_start or min(effort.draws, most), effort.stopping
        self.e_step = EStep(problem, sampler, first, most, rng)
        self.laplace = LaplaceEngine(problem, stopping)
        self.points = options.m or effort.points
        self._may_integrate = not insists_on_draws(options) and not problem.likelihood.is_normal
        # The groups' errors change little between models, so a rough path bears ten times its gain.
        self._quadrature = Quadrature(10 * stopping.gain)
        self._last_choice: tuple[Mode, Choice | None] | None = None
        self._secants: Secants = []
        self.rules: set[str] = set()  # the names of those that M-steps have used
        # Every model's log-likelihood uses the same points, so that their differences are precise.
        self._came_seed = int(rng.integers(2**63))

    def _point(self, theta: Array) -> LaplacePoint:
        point = self.laplace.point(theta)
        if np.isfinite(point.value):
            self.laplace.last = point
        return point

    def _choice(self, point: LaplacePoint) -> Choice | None:
        """The rule that stands in for draws here, if one serves."""
        if not self._may_integrate or not np.isfinite(point.value) or point.mode.loadings.size == 0:
            return None
        if self._last_choice is None or self._last_choice[0] is not point.mode:
            target = Whitened.at_mode(self.problem, point.theta, point.mode)
            choice = self._quadrature.unless_drawn(target, point.has_broken_down)
            self._last_choice = point.mode, choice
        return self._last_choice[1]

    def _is_broken(self, point: LaplacePoint) -> bool:
        choice = self._choice(point)
        return choice is not None and not choice.is_trusted

    def rule_at(self, theta: Array) -> str | None:
        """The name of the rule that the E-step uses at theta, or None if it draws."""
        choice = self._choice(self._point(theta)) if self._may_integrate else None
        return None if choice is None else choice.rule.name

    def fit(
        self,
        penalty: Penalty,
        start: Array,
        free: Mask,
        give_up: Callable[[LaplacePoint], bool] | None = None,
    ) -> Model:
        return self.model(*self.iterate(penalty, start, free, give_up))

    def model(self, theta: Array, converged: bool, iterations: int) -> Model:
        log_lik = self.log_likelihood(theta)
        converged = converged and not self._is_broken(self._point(theta))
        canonical = self.problem.canonical(theta)
        return Model(canonical, log_lik, converged and bool(np.isfinite(log_lik)), iterations)

    def iterate(
        self,
        penalty: Penalty,
        start: Array,
        free: Mask,
        give_up: Callable[[LaplacePoint], bool] | None = None,
    ) -> tuple[Array, bool, int]:
        """EM from `start`: the estimates, whether they converged, and the iterations."""
        options, limit = self.options, self.options.maxit_em or 50
        self._secants.clear()
        history, passes, may_revive = [restarted(self.problem, start)], 0, True
        for iteration in range(1, limit + 1):
            point = self._point(history[-1])
            if not np.isfinite(point.value):
                return history[max(len(history) - 2, 0)], False, iteration
            is_lost = iteration > 1 and self._is_broken(point)
            if is_lost or (give_up is not None and give_up(point)):
                return history[-1], False, iteration
            theta, at_rest = self._step(point, penalty, free)
            earlier = history[max(len(history) - options.t, 0)]
            distance = np.linalg.norm(theta - earlier) / (np.count_nonzero(earlier) or 1)
            passes = passes + 1 if len(history) >= options.t and distance < options.conv_em else 0
            history.append(theta)
            is_creeping = not at_rest and self._choice(point) is None
            if is_creeping and (ahead := self._leap(history, penalty)) is not None:
                history, passes = [ahead], 0
            if at_rest or passes >= options.mcc:
                lifted = may_revive and revived(self._point(theta), free & ~penalty.penalised)
                if not isinstance(lifted, np.ndarray):
                    return theta, True, iteration
                history, passes, may_revive = [lifted], 0, False
        return history[-1], False, limit

    def _step(self, point: LaplacePoint, penalty: Penalty, free: Mask) -> tuple[Array, bool]:
        """One E-step and M-step: the new theta, and whether another step would change nothing."""
        problem, options = self.problem, self.options
        if problem.likelihood.is_normal or point.mode.loadings.size == 0:
            # Q is then the marginal likelihood itself, in closed form.
            model = self.laplace.fit(penalty, point.theta, free)
            exact = problem.likelihood.is_normal or not problem.alive(model.theta)[0].any()
            return model.theta, exact and model.converged
        stopping = Stopping(self.laplace.stopping.gain, options.conv_cd, options.maxit_cd, _ENOUGH)
        start: MarginalPoint
        if choice := self._choice(point):
            start = QuadraturePoint(problem, point.theta, point.mode, choice.rule)
            self.rules.add(choice.rule.name)
            if not choice.is_trusted:  # enough to tell whether the way leads back
                stopping = replace(stopping, iterations=2)
        else:
            expectation = self.e_step(point.theta, point.mode)
            start = QPoint(problem, point.theta, expectation)
        # The working model says little about a posterior with variances several times as large.
        where = start.variance_parameters
        reach = _REACH * max(np.abs(point.theta[where]).max(), 1.0)
        solution = minimise(
            start, penalty, free, stopping, lambda at: np.abs(at.theta[where]).max() > reach,
            self._secants if choice else None,
        )  # fmt: skip
        theta = solution.point.theta
        tidy = snapped(
            problem, theta, point.mode.weights, FAINT_SIGNAL if choice else _NOISE_SIGNAL
        )
        if not np.array_equal(tidy == 0, theta == 0):
            return tidy, False
        is_near = (
            np.abs(theta - point.theta).max() < _NEAR and ((theta == 0) == (point.theta == 0)).all()
        )
        if choice and solution.converged and is_near:
            # Nodes that have moved so little are as good as new ones.
            log_lik = choice.log_lik + start.value - solution.point.value
            if np.isfinite((there := self._point(theta)).value):
                self._last_choice = there.mode, replace(choice, log_lik=log_lik)
                return theta, True
        return theta, solution.converged and solution.iterations == 0

    def _leap(self, history: list[Array], penalty: Penalty) -> Array | None:
        """Where EM is creeping along a line, the limit of that (Aitken), if it is better.

        The rate is the share of the information that is missing, which is high for tiny groups
        with large variances. The Monte Carlo error grows with it, so the sample does too.
        """
        sample = self.e_step.sample
        if (
            len(history) < 3
            or sample is None
            or not np.array_equal(history[-3] == 0, history[-1] == 0)
        ):
            return None
        theta, before, last = history[-1], history[-2] - history[-3], history[-1] - history[-2]
        rate = float(last @ before / (before @ before + 1e-300))
        if not _SLOW_RATE < rate < 1.05 or rate**2 * (before @ before) < 0.9 * (last @ last):
            return None
        odds = min(rate / max(1 - rate, 1e-9), _LONGEST_LEAP)
        if odds * np.linalg.norm(last) < self.options.conv_em * np.count_nonzero(theta):
            return None

        def objective(at: Array) -> float:
            point = self.laplace.point(at)
            if not np.isfinite(point.value) or (at * theta < 0)[penalty.penalised].any():
                return np.inf
            target = Whitened.at_mode(self.problem, at, point.mode)
            return sample.loss_at(target) + penalty.total(at)

        here = objective(theta)
        for ahead in (theta + odds * last, theta + odds / 3 * last):
            if objective(ahead) < here:
                self.e_step.grow_to(self.e_step.first_size * odds / 3)
                return ahead
        return None

    def log_likelihood(self, theta: Array) -> float:
        """By a closed form or quadrature where they serve, and otherwise by CAME."""
        point = self._point(theta)
        exact = self.problem.likelihood.is_normal or not np.isfinite(point.value)
        if exact or point.mode.loadings.size == 0:
            return -point.value
        if choice := self._choice(point):
            return choice.log_lik
        expectation = self.e_step(theta, point.mode)
        whitened = Whitened.at_mode(self.problem, theta, point.mode)
        rng = np.random.default_rng(self._came_seed)
        return came(whitened, expectation.u, expectation.weights, self.points, rng)

    def last_draws(self, theta: Array) -> Draws | None:
        """Those of the latest E-step, carried to theta."""
        sample = self.e_step.sample
        if sample is None or not self.problem.alive(theta)[0].any() or self.rule_at(theta):
            return None
        target = Whitened.at_mode(self.problem, theta, self._point(theta).mode)
        return _in_effects(target, sample.on(target.part.columns, self.rng).chains)

    def draw(self, theta: Array, size: int) -> Draws:
        """Fresh draws from the posterior at theta."""
        mode, length = self._point(theta).mode, -(-size // CHAINS)
        if mode.loadings.size == 0:
            shape = (self.problem.terms[0].groups.count, 0, CHAINS * length)
            return Draws(np.zeros(0, dtype=int), np.zeros(shape), {})
        check_draws(mode.loadings.size, size)
        target = Whitened.at_mode(self.problem, theta, mode)
        return _in_effects(target, self.sampler.draw(target, length, self.rng))


def _in_effects(target: Whitened, chains: Chains) -> Draws:
    return Draws(target.part.columns, target.effects(chains.u), chains.statistics)
