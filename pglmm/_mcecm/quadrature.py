"""Nodes in place of the E-step's draws: Gauss-Hermite for few effects, and Sobol's for more.

The nodes are values of the whitened effects u. Their posterior weights are known at every theta, so
the M-step can minimise the likelihood itself, and no longer only its bound Q.
"""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from pglmm._compiled import compiled_as_written
from pglmm._mcecm.m_step import Expectation, WhitenedPoint
from pglmm._mcecm.whitening import Whitened
from pglmm._model.elementary import exp_of
from pglmm._model.problem import Problem
from pglmm._solvers.modes import Mode
from pglmm._types import Array

# For each number of effects, the nodes along an axis of ever finer rules.
_LADDERS = {1: (3, 5, 9, 15, 25, 41, 71, 121), 2: (3, 5, 7, 11, 17, 27, 41), 3: (3, 5, 7, 10, 14)}
MOST_EFFECTS = max(_LADDERS)
# The groups' errors in the log-likelihood, added without their signs. Beyond a hundred groups the
# bound grows as their root, which keeps the estimates' errors the same share of a standard error.
_ACCURATE, _HUNDRED = 0.005, 100
_LEEWAY = 5.0  # on that for each further effect, where a finer rule costs several times as much
# With this error in the average group, even on the finest rule, the posteriors are like walls: a
# variance is running off to infinity, and draws would do no better.
_BROKEN = 0.005
_MOST_ENTRIES = 30_000_000  # groups times nodes times effects, to bound the memory

_MANY_GROUPS = 50  # from here, the independent errors of Sobol's points average out
_POINTS = (8, 16, 32, 64, 128, 256, 512, 1024, 2048)
# Their standard error in the average group's log-likelihood: that of some thousands of draws, and
# that beyond which some hundreds of NUTS draws do better.
_PRECISE, _POOR = 0.01, 0.05


@dataclass(frozen=True, eq=False)
class Rule:
    name: str
    nodes: Array  # (K, r, M), or (1, r, M) for all the groups
    log_weights: Array  # (K, M) or (1, M), over the standard normal's kernel

    def integrate(self, energies: Array) -> tuple[Array, Array]:
        """The log of each group's integral over u, and in place the (K, M) posterior weights."""
        logs = np.empty(len(energies))
        _normalise(energies, self.log_weights, logs)
        return logs, energies


@compiled_as_written
def _normalise(mass: Array, log_weights: Array, logs: Array) -> None:
    count = mass.shape[1]
    for k in range(len(mass)):
        own, top, total = k if len(log_weights) > 1 else 0, -np.inf, 0.0
        for m in range(count):
            mass[k, m] = log_weights[own, m] - mass[k, m]
            top = max(top, mass[k, m])
        for m in range(count):
            mass[k, m] = exp_of(mass[k, m] - top)
        for m in range(count):
            total += mass[k, m]
        for m in range(count):
            mass[k, m] *= 1 / total
        logs[k] = top + np.log(total)


@cache
def _hermite(effects: int, rung: int) -> Rule:
    axis, weights = special.roots_hermitenorm(_LADDERS[effects][rung])
    index = np.array(list(itertools.product(range(len(axis)), repeat=effects))).T
    log_weights = np.log(weights / weights.sum()) + axis**2 / 2
    return Rule(
        "adaptive quadrature",
        np.ascontiguousarray(axis[index][None]),
        log_weights[index].sum(axis=0)[None],
    )


def _sobol(groups: int, effects: int, points: int) -> Rule:
    """Two halves that are scrambled apart for each group, each in pairs of opposite points."""
    from scipy.stats import qmc

    bits, rng = 30, np.random.default_rng(0)
    net = qmc.Sobol(effects, bits=bits, seed=0).random(points // 4).T * 2**bits
    shifted = net.astype(int)[:, None, None] ^ rng.integers(
        2**bits, size=(groups, effects, 2, 1, 1)
    )
    half = special.ndtri((shifted + 0.5) / 2**bits)
    nodes = np.concatenate([half, -half], axis=3).reshape(groups, effects, points)
    log_weights = np.einsum("krm,krm->km", nodes, nodes) / 2 - np.log(points)
    return Rule("quasi-Monte Carlo", nodes, log_weights)


@dataclass(frozen=True, eq=False)
class Choice:
    rule: Rule
    log_lik: float  # by the finest rule that was tried
    is_trusted: bool


class Quadrature:
    """Finds the coarsest rule that is accurate. It never goes back to a coarser one."""

    def __init__(self, tolerance: float = 0.0) -> None:
        """`tolerance` is an error in the log-likelihood that the caller can bear."""
        self.tolerance, self._rungs = tolerance, dict.fromkeys(_LADDERS, 0)
        self._points = _POINTS[0]
        self._sobol: Rule | None = None

    def choose(self, target: Whitened) -> Choice:
        is_few = target.part.width <= MOST_EFFECTS
        return (self._by_hermite if is_few else self._by_sobol)(target)

    def unless_drawn(self, target: Whitened, has_walls: bool) -> Choice | None:
        """`choose`, or None where draws do better, which they do not between walls."""
        if target.part.width <= MOST_EFFECTS:
            return self.choose(target)
        choice = self.choose(target) if target.groups.count >= _MANY_GROUPS else None
        return choice if choice and (choice.is_trusted or has_walls) else None

    def _by_hermite(self, target: Whitened) -> Choice:
        """The first rule that agrees with the next, or else the finest."""
        effects, coarse, error = target.part.width, None, np.inf
        accurate = _ACCURATE * max(len(target.mean) / _HUNDRED, 1) ** 0.5
        tolerance = max(self.tolerance, accurate) * _LEEWAY ** (effects - 1)
        rule = _hermite(effects, first := self._rungs[effects])
        for rung in range(first, len(_LADDERS[effects])):
            entries = target.mean.size * _LADDERS[effects][rung] ** effects
            if rung > first + 1 and entries > _MOST_ENTRIES:
                break
            finer = _hermite(effects, rung)
            fine = finer.integrate(target.energies(finer.nodes))[0]
            if coarse is not None:
                self._rungs[effects], error = rung - 1, float(np.abs(fine - coarse).sum())
            if error < tolerance:
                break
            rule, coarse = finer, fine
        is_trusted = error < max(tolerance, _BROKEN * len(target.mean))
        return Choice(rule, target.log_likelihood(fine), is_trusted)

    def _by_sobol(self, target: Whitened) -> Choice:
        """The fewest points whose two halves agree, or else the most."""
        groups, effects = target.mean.shape
        tolerance = max(self.tolerance, _PRECISE * np.sqrt(groups))
        most = max(n for n in _POINTS if n == _POINTS[0] or n * groups * effects <= _MOST_ENTRIES)
        while True:
            points = min(self._points, most)
            if self._sobol is None or self._sobol.nodes.shape[1:] != (effects, points):
                self._sobol = _sobol(groups, effects, points)
            logs, weights = self._sobol.integrate(target.energies(self._sobol.nodes))
            error = float(np.linalg.norm(2 * weights[:, : points // 2].sum(axis=1) - 1))
            if not error > tolerance or points == most:
                break
            # The error falls about as the number of points rises.
            self._points = next((n for n in _POINTS if n * tolerance >= points * error), most)
        is_trusted = bool(error < max(tolerance, _POOR * np.sqrt(groups)))
        # The log of a noisy mean falls short by half its variance.
        return Choice(self._sobol, target.log_likelihood(logs) + error**2 / 2, is_trusted)


class QuadraturePoint(WhitenedPoint):
    """Minus the log-likelihood, on nodes that move with the working model at `anchor`.

    Its gradient is that of Q under the weights at this theta, by Fisher's identity.
    """

    def __init__(self, problem: Problem, theta: Array, anchor: Mode, rule: Rule) -> None:
        self.rule = rule
        super().__init__(problem, theta, anchor, rule.nodes)

    def _weigh(self, losses: Array) -> tuple[float, Expectation]:
        logs, weights = self.rule.integrate(self.whitened.with_prior(losses, self.rule.nodes))
        return -self.whitened.log_likelihood(logs), Expectation(
            self.anchor, self.rule.nodes, weights
        )

    def at(self, theta: Array) -> "QuadraturePoint":
        return QuadraturePoint(self.problem, theta, self.anchor, self.rule)
