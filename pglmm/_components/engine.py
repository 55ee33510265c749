"""Fit one model of variance components: descend on the blocks that are in, then change the set."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pglmm._components.mm import BlockPoint, solve_by_mm
from pglmm._components.profile import Profiler, Profiles
from pglmm._laplace.boundary import snapped
from pglmm._laplace.engine import ON_A_PATH, TIGHT, restarted
from pglmm._laplace.objective import require_finite_likelihood
from pglmm._laplace.start import fit_glm
from pglmm._model.covariance import Block, Covariance
from pglmm._model.engine import Model
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.newton import minimise
from pglmm._types import Array, Indices, Mask

LEAST_GAIN = 1e-4  # in log-likelihood, for a block to enter or leave
_MOST_FAILED_MOVES = 3


def _narrowed(term: RandomTerm) -> RandomTerm:
    """A block with the same Z Z', and so the same likelihood, and no more columns than rows."""
    n, width = term.Z.shape
    if width <= n:
        return term
    Z = np.ascontiguousarray(np.transpose(np.linalg.qr(term.Z.T, mode="r")))
    return RandomTerm(Z, term.groups, Covariance([Block("identity", n)]))


def _point(problem: Problem, theta: Array, guess: Array | None) -> tuple[BlockPoint, Indices]:
    """The likelihood without the blocks at zero, and where its parameters stand in theta."""
    blocks = np.flatnonzero(theta[problem.p : problem.p + len(problem.terms)])
    rest = np.arange(problem.p + len(problem.terms), problem.size)
    index = np.concatenate([np.arange(problem.p), problem.p + blocks, rest])
    smaller = replace(problem, terms=tuple(problem.terms[i] for i in blocks))
    return BlockPoint(smaller, theta[index], guess), index


@dataclass(eq=False)
class State:
    """A fitted model, with what the next fit can reuse."""

    profiler: Profiler
    model: Model
    point: BlockPoint
    is_exact: bool  # whether the algorithm follows the exact gradient

    @property
    def problem(self) -> Problem:
        return self.profiler.problem

    @property
    def sd(self) -> Array:
        return self.model.theta[self.problem.p :][: len(self.problem.terms)]

    @property
    def is_saturated(self) -> bool:
        """Whether the blocks so nearly separate the response that the approximation fails."""
        return self.point.has_broken_down

    def objective(self, penalty: Penalty) -> float:
        return penalty.value(self.model.theta) - self.model.log_lik

    def with_sd(self, blocks: Indices | int, sd: Array | float) -> Array:
        theta = self.model.theta.copy()
        theta[self.problem.p + blocks] = sd
        return theta

    @cached_property
    def profiles(self) -> Profiles:
        def true_gain(block: int, sd: float) -> float:
            trial = _point(self.problem, self.with_sd(block, sd), self.point.mode.eta)[0]
            return self.point.value - trial.value

        drift = self.point.drift if self.is_exact else np.zeros(len(self.problem.y))
        return self.profiler.at(self.sd, self.point.mode, drift, true_gain)


class ComponentEngine:
    """Fits a problem whose terms have one standard deviation each."""

    def __init__(self, problem: Problem, algorithm: str, tight: bool) -> None:
        self.problem = replace(problem, terms=tuple(map(_narrowed, problem.terms)))
        self.profiler = Profiler(self.problem)
        self.algorithm, self.tight = algorithm, tight
        self.blocks = problem.p + np.arange(len(problem.terms))
        self.no_penalty = Penalty.none(problem.size)

    @cached_property
    def fallback(self) -> "ComponentEngine | None":
        """MMLA1, for where the Laplace approximation breaks down: its fixed point stays finite."""
        if self.algorithm != "laplace" or self.problem.likelihood.has_dispersion:
            return None
        return ComponentEngine(self.problem, "mmla1", self.tight)

    def null(self) -> State:
        """The model without any block."""
        glm = fit_glm(self.problem, self.no_penalty, np.ones(self.problem.size, dtype=bool))
        require_finite_likelihood(glm.log_lik)
        return self.descend(self.no_penalty, glm.theta)

    def unpenalised(self) -> State:
        """Fit all the blocks, from equal shares of a total variance."""
        null = self.null()
        total = (
            self.problem.dispersion(null.model.theta) if self.problem.likelihood.is_normal else 1
        )
        theta = null.with_sd(self.blocks - self.problem.p, np.sqrt(total / len(self.blocks)))
        state = self.descend(self.no_penalty, theta)
        return state if state.sd.all() else self.settle(self.no_penalty, state)

    def descend(self, penalty: Penalty, theta: Array, near: State | None = None) -> State:
        """The local optimum from theta. Blocks can go to zero, and none can leave it."""
        guess = None if near is None else near.point.mode.eta
        point, index = _point(self.problem, restarted(self.problem, theta), guess)
        is_exact = self.algorithm == "laplace"
        if is_exact:
            free, stopping = np.ones(len(index), dtype=bool), TIGHT if self.tight else ON_A_PATH
            solution = minimise(
                point, penalty.on(index), free, stopping, lambda at: at.has_broken_down
            )
        else:
            tolerance = 1e-6 if self.tight else 1e-3
            solution = solve_by_mm(point, penalty.on(index), self.algorithm, tolerance)
        end = solution.point
        if np.isfinite(end.value):
            tidy = snapped(end.problem, end.theta, end.mode.weights, 1e-3)
            end = end if np.array_equal(tidy, end.theta) else end.at(tidy)
        theta = np.zeros_like(theta)
        theta[index] = end.theta
        model = Model(theta, -end.value, solution.converged, solution.iterations)
        return State(self.profiler, model, end, is_exact)

    def settle(self, penalty: Penalty, state: State, allowed: Mask | None = None) -> State:
        """Let blocks enter and leave while that lowers the objective.

        The profiles only propose a move; a fit decides. Moves are tried together, and then singly.
        """
        if not np.isfinite(state.model.log_lik):
            return state
        open_to = np.ones(len(self.blocks), dtype=bool) if allowed is None else allowed.copy()
        on_blocks, iterations, failures = penalty.on(self.blocks), state.model.iterations, 0
        together = True
        while failures < _MOST_FAILED_MOVES and not state.is_saturated:
            targets, gains = state.profiles.moves(state.sd, on_blocks)
            gains = np.where(open_to, gains, 0.0)
            room = max(np.count_nonzero(state.sd), 3) if together else 1
            moving = np.argsort(-gains, kind="stable")[: min(room, (gains > LEAST_GAIN).sum())]
            if len(moving) == 0:
                break
            trial = self.descend(penalty, state.with_sd(moving, targets[moving]), state)
            iterations += trial.model.iterations
            if trial.objective(penalty) < state.objective(penalty) - LEAST_GAIN / 10:
                state, together = trial, True
            elif len(moving) > 1:
                together = False
            else:
                open_to[moving], failures = False, failures + 1
        state.model = replace(state.model, iterations=iterations)
        return state
