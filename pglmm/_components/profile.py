"""What the log-likelihood would gain if one block's standard deviation moved, however far.

The likelihood is even in a standard deviation, so under a lasso zero is always a local minimum,
and no gradient can bring a block in. In the Gaussian working model, with V = W^-1 + A A', adding
t to a block's variance gains

    sum_k [ t (c_k^2 - g_k^2) / (1 + t e_k) - log(1 + t d_k) ] / 2,

where d are the eigenvalues of Z'V^-1 Z, and e those of the same with X projected out. In the
eigenvectors of the latter, c is Z'(score - drift) and g is Z'drift. The drift is how half the
log-determinant changes with X beta, through the weights: it makes the slope at t = 0 exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pglmm._model.matrices import dense, times
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.curvature import marginal_gram
from pglmm._solvers.modes import Mode
from pglmm._solvers.quadratic import solve_positive
from pglmm._solvers.stack import Stack
from pglmm._threads import ordered_map
from pglmm._types import Array, Indices, Operand

_GRID = np.append(0.0, np.geomspace(0.1, 300, 47))  # in units of a block's `unit`
_COARSE = slice(0, 34, 3)
_STACK_ENTRIES, _MANY_BLOCKS = 2**20, 30
_WIDEST = 500  # beyond this many columns, a few true likelihoods cost less than the eigenvalues


@dataclass(frozen=True, eq=False)
class Profiles:
    """For each block, standard deviations to try, and the gain at each."""

    unit: Array  # (blocks,) about the least standard deviation that the data can tell from zero
    gains: Array  # (grid, blocks)

    @property
    def sd(self) -> Array:
        return np.outer(_GRID, self.unit)

    def moves(self, sd: Array, penalty: Penalty) -> tuple[Array, Array]:
        """Each block's best entry, or its exit if it is in, and the gain net of the penalty."""
        net = self.gains - penalty.values(self.sd) + penalty.values(sd)
        best = np.where(sd == 0, net.argmax(axis=0), 0)
        return _GRID[best] * self.unit, net[best, np.arange(len(sd))]


class Profiler:
    """Finds the profiles of a problem's blocks. Those of one width are worked on together."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._widths = np.array([term.Z.shape[1] * term.groups.count for term in problem.terms])

    @cached_property
    def _stacks(self) -> list[tuple[Indices, Operand]]:
        """Each is some blocks, and their columns as rows, one block after another."""
        problem, terms, widths = self.problem, self.problem.terms, self._widths
        stacks: list[tuple[Indices, Operand]] = []
        for width in np.unique(widths[widths <= _WIDEST]):
            alike = np.flatnonzero(widths == width)
            stacks += [
                (np.array([i]), _indicators(terms[i])) for i in alike if terms[i].groups.count > 1
            ]
            plain = [i for i in alike if terms[i].groups.count == 1]
            step = max(_STACK_ENTRIES // (width * max(width, len(problem.y))), 1)
            for own in (plain[low : low + step] for low in range(0, len(plain), step)):
                stacks.append((np.array(own), np.vstack([terms[i].Z.T for i in own]).copy()))
        return stacks

    def at(
        self, sd: Array, mode: Mode, drift: Array, true_gain: Callable[[int, float], float]
    ) -> Profiles:
        """The profiles at a mode. `true_gain(block, sd)` serves the blocks that are too wide."""
        unit, gains = np.zeros(len(sd)), np.full((len(_GRID), len(sd)), -np.inf)
        model = _WorkingModel(self.problem, mode, drift)

        def of_stack(stack: tuple[Indices, Operand]) -> None:
            blocks, (grams, projected, scores) = stack[0], model.of(stack[1], len(stack[0]))
            d = np.maximum(np.linalg.eigvalsh(grams), 0)
            e, vectors = np.linalg.eigh(projected)
            c, g = np.einsum("bqk,bqj->jbk", vectors, scores)
            unit[blocks] = ((d**2).sum(axis=1) + 1e-300) ** -0.25
            t = (np.outer(_GRID, unit[blocks]) ** 2 - sd[blocks] ** 2)[:, :, None]
            fit = t * (c**2 - g**2) / np.maximum(1 + t * np.maximum(e, 0), 1e-12)
            gains[:, blocks] = (fit - np.log(np.maximum(1 + t * d, 1e-12))).sum(axis=2) / 2

        list(ordered_map(of_stack, self._stacks, parallel=len(sd) > _MANY_BLOCKS))
        for i in np.flatnonzero(self._widths > _WIDEST):
            term = self.problem.terms[i]
            unit[i] = ((term.groups.squares(term.Z, mode.weights) ** 2).sum() + 1e-300) ** -0.25
            tried = slice(0, 1) if sd[i] else _COARSE
            gains[tried, i] = [true_gain(int(i), each) for each in _GRID[tried] * unit[i]]
        return Profiles(unit, np.where(np.isfinite(gains), gains, -np.inf))


class _WorkingModel:
    def __init__(self, problem: Problem, mode: Mode, drift: Array) -> None:
        self.mode, X = mode, dense(problem.X)
        weighted = X * mode.weights[:, None]
        if problem.p and mode.loadings.size:
            explained = mode.precision.solve(mode.loadings.transposed_dot(weighted))
            weighted -= mode.weights[:, None] * mode.loadings.dot(explained)
        regression = solve_positive(X.T @ weighted, weighted.T)
        score = mode.score - drift
        score -= regression.T @ (X.T @ score)
        self._columns = np.column_stack([score, drift, weighted, regression.T])
        self._explained: Array | None = None  # B, where V^-1 = W - B B'
        if any(term.groups.count == 1 for term in problem.terms):
            A, loadings = mode.loadings.dense, mode.loadings
            if loadings.size > len(A):  # a square A with the same A A'
                values, vectors = np.linalg.eigh(loadings.outer)
                A = vectors * np.sqrt(np.maximum(values, 0))
            scaled = A * mode.weights[:, None]
            self._explained = scaled @ Stack((A.T @ scaled)[None]).root[0]

    def of(self, rows: Operand, count: int) -> tuple[Array, Array, Array]:
        """For each of `count` blocks: Z'V^-1 Z without and with X projected out, and c and g."""

        def by_block(values: Array) -> Array:
            return values.reshape(count, rows.shape[0] // count, values.shape[1])

        if isinstance(rows, np.ndarray) and self._explained is not None:
            explained = by_block(rows @ self._explained)
            grams = by_block(rows * self.mode.weights) @ by_block(rows).transpose(0, 2, 1)
            grams -= explained @ explained.transpose(0, 2, 1)
        else:
            grams = marginal_gram(self.mode, rows.T)[None]
        products = by_block(times(rows, self._columns))
        weighted, regression = np.split(products[:, :, 2:], 2, axis=2)
        return grams, grams - weighted @ regression.transpose(0, 2, 1), products[:, :, :2]


def _indicators(term: RandomTerm) -> Operand:
    n = len(term.Z)
    entries = (term.Z[:, 0], term.groups.codes, np.arange(n + 1))
    return sparse.csc_array(entries, shape=(term.groups.count, n))
