"""MMLA1 and MMLA2, the MM algorithms of Hu, Lu, Zhou and Zhou, accelerated by SQUAREM.

Each term of the problem has one parameter, its standard deviation s. Both algorithms hold the
weights W fixed within a step, so they have the same fixed points: X'score = 0, and for each block
|u|^2 = s^2 tr(Z'V^-1 Z) + s penalty'(s), where V = W^-1 + A A'.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from pglmm._laplace.objective import LaplacePoint
from pglmm._model.matrices import times
from pglmm._model.penalties import Penalty
from pglmm._solvers.curvature import marginal_gram
from pglmm._solvers.factorise import factorise
from pglmm._solvers.modes import Mode
from pglmm._solvers.newton import Solution
from pglmm._solvers.quadratic import solve_positive
from pglmm._types import Array

_MAX_STEPS = 6000
_NEGLIGIBLE_DEGREES = 1e-4
_LONGEST_JUMP = 1.0  # in the log of a standard deviation


class BlockPoint(LaplacePoint):
    """A penalty stands against the log-likelihood itself, in every family."""

    @property
    def penalty_scale(self) -> float:
        return 1.0

    @property
    def drift(self) -> Array:
        """How half the log-determinant changes with X beta. The MM algorithms ignore it."""
        return self._sensitivities[3]

    def at(self, theta: Array) -> "BlockPoint":
        return BlockPoint(self.problem, theta, self.mode.eta if np.isfinite(self.value) else None)


class Iterate:
    """One point of an MM algorithm. Vectors over blocks follow `mode.loadings.parts`."""

    def __init__(self, point: BlockPoint, penalty: Penalty) -> None:
        self.point, self.penalty, self.problem = point, penalty, point.problem
        self.theta, self.mode, self.parts = point.theta, point.mode, point.mode.loadings.parts
        self.index = self.problem.p + np.array([part.term for part in self.parts], dtype=int)
        self.sd = self.theta[self.index]
        self.slopes = penalty.derivative(penalty.norms(self.theta))[penalty.group[self.index]]

    @cached_property
    def degrees(self) -> Array:
        """s^2 tr(Z'V^-1 Z), each block's effective degrees of freedom."""
        used = 1 - self.mode.precision.variances()
        return np.array([used[part.where].sum() for part in self.parts])

    def squares(self, u: Array) -> Array:
        return np.array([u[part.where] @ u[part.where] for part in self.parts])

    @cached_property
    def beta_step(self) -> Array:
        """Newton's step on the joint density, in which u follows beta."""
        X = self.problem.X
        if self.problem.p == 0:
            return np.zeros(0)
        return solve_positive(marginal_gram(self.mode, X), times(X.T, self.mode.score))

    def residual_ratio(self, mode: Mode) -> float:
        """Gaussian: the residual sum of squares over its expectation."""
        return float(mode.score**2 @ (1 / mode.weights) / (len(mode.eta) - self.degrees.sum()))

    @cached_property
    def imbalance(self) -> Array:
        """For each block, the relative error of its fixed-point equation: positive to shrink."""
        return 1 - (self.squares(self.mode.u) - self.sd * self.slopes) / self.degrees

    def distance(self) -> float:
        """How far this is from a fixed point. The length of an MM step would understate that."""
        gain = float(self.mode.score @ times(self.problem.X, self.beta_step))
        errors = [np.sqrt(abs(gain)) / 10]
        if self.problem.likelihood.is_normal:
            errors.append(self.residual_ratio(self.mode) - 1)
        return float(np.abs(np.append(errors, self.imbalance)).max())

    def moved(self, u: Array, eta: Array) -> Mode:
        problem = self.problem
        loss, score = problem.likelihood_at(self.theta).loss_and_score(problem.y, eta)
        total = float(problem.weights @ loss + u @ u / 2)
        return replace(self.mode, u=u, eta=eta, score=problem.weights * score, loss=total)

    def merit(self, weights: Array) -> float:
        """The penalised Laplace objective, with these weights in its determinant."""
        value = self.point.value + self.penalty.value(self.theta)
        if self.problem.likelihood.is_normal or weights is self.mode.weights:
            return value
        frozen = factorise(self.mode.loadings, weights).log_determinant
        return value + (frozen - self.mode.precision.log_determinant) / 2


def mmla1_update(here: Iterate, mode: Mode) -> Array:
    """The maximiser of the surrogate (3.5): s^4 = |s u|^2 / tr(Z'V^-1 Z)."""
    return here.sd * (here.squares(mode.u) / here.degrees) ** 0.25


def mmla2_update(here: Iterate, mode: Mode) -> Array:
    """Equations 3.12 and 3.14. A concave penalty is majorised by its tangent."""
    problem, sd = here.problem, here.sd
    effects = np.array([np.einsum("nr,nr->n", p.values, p.by_row(mode.u)) for p in here.parts])
    effects = effects.reshape(len(sd), len(mode.eta)) / sd[:, None]  # Z u
    pull, traces = effects @ mode.score, here.degrees / sd**2
    rows = problem.weights / 4 if problem.likelihood.link == "logit" else mode.weights
    bound = float((effects**2).sum(axis=0) @ rows)
    # Other links have no global bound on the curvature: raise it until it holds at the new point.
    for _ in range(50):
        new = np.maximum(pull + bound * sd - here.slopes, 0) / (traces + bound)
        step = new - sd
        rise = here.moved(mode.u, mode.eta + step @ effects).loss - mode.loss
        if rise <= bound * step @ step / 2 - pull @ step + 1e-12 * abs(mode.loss):
            break
        bound *= 2
    return new


UPDATES = {"mmla1": mmla1_update, "mmla2": mmla2_update}


def mm_step(here: Iterate, algorithm: str) -> Array:
    """The next theta: beta, and then the variances given beta and u."""
    problem, mode, theta = here.problem, here.mode, here.theta.copy()
    shift = times(problem.X, here.beta_step)
    follow = -mode.precision.solve(mode.loadings.transposed_dot(mode.weights * shift))
    shift = shift + mode.loadings.dot(follow)
    for length in 0.5 ** np.arange(30):
        moved = here.moved(mode.u + length * follow, mode.eta + length * shift)
        if moved.loss <= mode.loss + 1e-12 * abs(mode.loss):
            break
    theta[: problem.p] += length * here.beta_step
    theta[here.index] = UPDATES[algorithm](here, moved)
    theta[here.index[(here.degrees < _NEGLIGIBLE_DEGREES) & (here.imbalance > 0)]] = 0
    if problem.likelihood.is_normal:
        # The residual is one more component, with Z = I, and takes MMLA1's update.
        moved = here.moved(moved.u, moved.eta + _change(here, moved, theta, algorithm))
        theta[-1] += np.log(here.residual_ratio(moved)) / 2
    return theta


def _change(here: Iterate, mode: Mode, theta: Array, algorithm: str) -> Array:
    """What the new variances do to eta. MMLA1 holds s u fixed, and MMLA2 holds u."""
    growth = (theta[here.index] / here.sd - 1) * (algorithm == "mmla2")
    return mode.loadings.dot(mode.u * np.repeat(growth, [part.size for part in here.parts]))


def solve_by_mm(
    start: BlockPoint, penalty: Penalty, algorithm: str, tolerance: float
) -> Solution[BlockPoint]:
    """Iterate to a fixed point. A standard deviation that reaches zero stays there."""
    if not np.isfinite(start.value):
        return Solution(start, False, 0)
    here, steps, reach = Iterate(start, penalty), 0, 4.0

    def visit(origin: Iterate, theta: Array) -> Iterate:
        nonlocal steps
        steps += 1
        point = origin.point.at(theta)
        if not np.isfinite(point.value):
            raise FloatingPointError
        return Iterate(point, penalty)

    while steps < _MAX_STEPS:
        if here.distance() < tolerance:
            return Solution(here.point, True, steps)
        try:
            first = visit(here, mm_step(here, algorithm))
            second = mm_step(first, algorithm)
            jump, length = _extrapolate(here, first.theta, second, reach)
            best = None
            if length > 1:
                try:
                    landed = visit(first, jump)
                    best = visit(landed, mm_step(landed, algorithm))
                except FloatingPointError:
                    pass
                # The safeguard: a jump must lower the objective that these steps descend.
                weights = here.mode.weights
                limit = here.merit(weights)
                if best is None or not best.merit(weights) <= limit + 1e-13 * abs(limit):
                    best, reach = None, max(length / 4, 2.0)
                elif length == reach:
                    reach *= 4
            here = best or visit(first, second)
        except FloatingPointError:
            break
    return Solution(here.point, False, steps)


def _extrapolate(here: Iterate, first: Array, second: Array, reach: float) -> tuple[Array, float]:
    """SQUAREM's jump, in the logs of the standard deviations, and its step length."""
    index = here.index
    if not (len(index) and first[index].all() and second[index].all()):
        return second, 1.0
    x = np.array([here.theta, first, second])
    x[:, index] = np.log(x[:, index])
    r, v = x[1] - x[0], x[2] - 2 * x[1] + x[0]
    length = min(float(np.linalg.norm(r[index]) / (np.linalg.norm(v[index]) + 1e-300)), reach)
    while length > 1:
        change = 2 * length * r + length**2 * v
        if np.abs(change[index]).max() <= _LONGEST_JUMP:
            jump = x[0] + change
            jump[index] = np.exp(jump[index])
            return jump, length
        length /= 2
    return second, 1.0
