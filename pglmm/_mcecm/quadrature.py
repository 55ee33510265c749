"""Adaptive Gauss-Hermite quadrature in place of the E-step's draws, for few effects in a group.

The nodes are values of the whitened effects u. Their posterior weights are known at every theta, so
the M-step can minimise the likelihood itself, and no longer only its bound Q.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from pglmm._mcecm.m_step import Expectation, QPoint, moved
from pglmm._mcecm.whitening import Whitened
from pglmm._model.problem import Problem
from pglmm._solvers.marginal import MarginalPoint
from pglmm._solvers.modes import Mode
from pglmm._types import Array

# For each number of effects, the nodes along an axis of ever finer rules.
_LADDERS = {1: (3, 5, 9, 15, 25, 41, 71, 121), 2: (3, 5, 7, 11, 17, 27, 41), 3: (3, 5, 7, 10, 14)}
MOST_EFFECTS = max(_LADDERS)
ACCURATE = 0.005  # the groups' errors in the log-likelihood, added without their signs
_LEEWAY = 5.0  # on that for each further effect, where a finer rule costs several times as much
# With this error in the average group, even on the finest rule, the posteriors are like walls: a
# variance is running off to infinity, and draws would do no better.
_BROKEN = 0.005
_MOST_ENTRIES = 30_000_000  # groups times nodes times effects, to bound the memory


@dataclass(frozen=True, eq=False)
class Rule:
    nodes: Array  # (r, M)
    log_weights: Array  # (M,), over the standard normal's kernel

    def at(self, target: Whitened) -> Array:
        """(K, r, M)."""
        return np.broadcast_to(self.nodes, (len(target.mean), *self.nodes.shape))

    def integrate(self, target: Whitened) -> tuple[Array, Array]:
        """The log of each group's integral over u, and (K, M) the posterior weights."""
        logs = self.log_weights - target.energies(self.at(target))
        top = logs.max(axis=1, keepdims=True)
        mass = np.exp(logs - top)
        total = mass.sum(axis=1, keepdims=True)
        return (top + np.log(total))[:, 0], mass / total


@cache
def _rule(effects: int, rung: int) -> Rule:
    axis, weights = special.roots_hermitenorm(_LADDERS[effects][rung])
    index = np.array(list(itertools.product(range(len(axis)), repeat=effects))).T
    log_weights = np.log(weights / weights.sum()) + axis**2 / 2
    return Rule(axis[index], log_weights[index].sum(axis=0))


@dataclass(frozen=True, eq=False)
class Choice:
    rule: Rule
    log_lik: float  # by the finest rule that was tried
    is_trusted: bool


class Quadrature:
    """Finds the coarsest rule that agrees with the next. It never goes back to a coarser one."""

    def __init__(self, tolerance: float = ACCURATE) -> None:
        self.tolerance, self._rungs = tolerance, dict.fromkeys(_LADDERS, 0)

    def choose(self, target: Whitened) -> Choice:
        """That rule, or else the finest."""
        effects, coarse, error = target.part.width, None, np.inf
        first, tolerance = self._rungs[effects], self.tolerance * _LEEWAY ** (effects - 1)
        rule = _rule(effects, first)
        for rung in range(first, len(_LADDERS[effects])):
            entries = target.mean.size * _LADDERS[effects][rung] ** effects
            if rung > first + 1 and entries > _MOST_ENTRIES:
                break
            fine = _rule(effects, rung).integrate(target)[0]
            if coarse is not None:
                self._rungs[effects], error = rung - 1, float(np.abs(fine - coarse).sum())
            if error < tolerance:
                break
            rule, coarse = _rule(effects, rung), fine
        log_lik = (
            fine.sum() - target.log_determinant / 2 + target.problem.constant(target.dispersion)
        )
        return Choice(rule, float(log_lik), error < max(tolerance, _BROKEN * len(target.mean)))


class QuadraturePoint(MarginalPoint):
    """Minus the log-likelihood, on nodes that move with the working model at `anchor`."""

    def __init__(self, problem: Problem, theta: Array, anchor: Mode, rule: Rule) -> None:
        super().__init__(problem, theta)
        self.anchor, self.rule = anchor, rule
        try:
            self._moved = target, self.mode = moved(problem, theta, anchor)
        except np.linalg.LinAlgError:
            self.value = np.inf
            return
        logs, self._weights = rule.integrate(target)
        constant = problem.constant(target.dispersion)
        self.value = float(target.log_determinant / 2 - logs.sum() - constant)

    def at(self, theta: Array) -> "QuadraturePoint":
        return QuadraturePoint(self.problem, theta, self.anchor, self.rule)

    def _gradient(self) -> Array:
        """That of Q under the weights at this theta, by Fisher's identity."""
        expectation = Expectation(self.anchor, self.rule.at(self._moved[0]), self._weights)
        return QPoint(self.problem, self.theta, expectation, self._moved).gradient
