"""What the log-likelihood would gain if one block's standard deviation moved, however far.

The likelihood is even in a standard deviation, so under a lasso zero is always a local minimum,
and no gradient can bring a block in. In the Gaussian working model, with V = W^-1 + A A', adding
t to a block's variance gains

    sum_k [ t (c_k^2 - g_k^2) / (1 + t e_k) - log(1 + t d_k) ] / 2,

where d are the eigenvalues of Z'V^-1 Z, and e those of the same with X projected out. In the
eigenvectors of the latter, c is Z'(score - drift) and g is Z'drift. The drift is how half the
log-determinant changes with X beta, through the weights: it makes the slope at t = 0 exact.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import linalg, sparse

from pglmm._model.matrices import dense, times
from pglmm._model.penalties import Penalty
from pglmm._model.problem import Problem, RandomTerm
from pglmm._solvers.curvature import marginal_gram
from pglmm._solvers.modes import Mode
from pglmm._solvers.quadratic import solve_positive
from pglmm._types import Array, Indices, Operand

_GRID = np.append(0.0, np.geomspace(0.1, 300, 47))  # in units of a block's `unit`
_COARSE = slice(0, 34, 3)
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


def profiles(
    problem: Problem, sd: Array, mode: Mode, drift: Array, true_gain: Callable[[int, float], float]
) -> Profiles:
    """The profiles at a mode. `true_gain(block, sd)` serves the blocks that are too wide."""
    widths = np.array([term.Z.shape[1] * term.groups.count for term in problem.terms])
    unit, gains = np.zeros(len(sd)), np.full((len(_GRID), len(sd)), -np.inf)
    for blocks, grams, projected, scores in _working_model(problem, mode, drift, widths):
        d = np.maximum(np.linalg.eigvalsh(grams), 0)
        e, vectors = np.linalg.eigh(projected)
        c, g = np.einsum("bqk,bqj->jbk", vectors, scores)
        unit[blocks] = ((d**2).sum(axis=1) + 1e-300) ** -0.25
        t = (np.outer(_GRID, unit[blocks]) ** 2 - sd[blocks] ** 2)[:, :, None]
        fit = t * (c**2 - g**2) / np.maximum(1 + t * np.maximum(e, 0), 1e-12)
        gains[:, blocks] = (fit - np.log(np.maximum(1 + t * d, 1e-12))).sum(axis=2) / 2
    for i in np.flatnonzero(widths > _WIDEST):
        term = problem.terms[i]
        information = term.groups.sum(term.Z**2 * mode.weights[:, None])
        unit[i] = ((information**2).sum() + 1e-300) ** -0.25
        tried = slice(0, 1) if sd[i] else _COARSE
        gains[tried, i] = [true_gain(int(i), each) for each in _GRID[tried] * unit[i]]
    return Profiles(unit, np.where(np.isfinite(gains), gains, -np.inf))


def _working_model(
    problem: Problem, mode: Mode, drift: Array, widths: Indices
) -> Iterator[tuple[Indices, Array, Array, Array]]:
    """For the blocks of each width: which, Z'V^-1 Z without and with X projected out, c and g."""
    p, X, gram = problem.p, dense(problem.X), _gram_function(problem, mode)
    weighted = X * mode.weights[:, None]
    if p and mode.loadings.size:
        explained = mode.precision.solve(mode.loadings.transposed_dot(weighted))
        weighted -= mode.weights[:, None] * times(mode.loadings.sparse, explained)
    regression = solve_positive(X.T @ weighted, weighted.T) if p else X.T
    score = mode.score - drift
    score = np.column_stack([score - regression.T @ (X.T @ score), drift])
    for width in np.unique(widths[widths <= _WIDEST]):
        alike = np.flatnonzero(widths == width)
        for blocks in np.array_split(alike, 1 + len(alike) * width**2 // 2**22):
            each = [_matrix(problem.terms[i]) for i in blocks]
            grams = np.array([gram(Z) for Z in each])
            shared = np.array([(Z.T @ weighted) @ (regression @ Z) for Z in each])
            yield blocks, grams, grams - shared, np.array([Z.T @ score for Z in each])


def _gram_function(problem: Problem, mode: Mode) -> Callable[[Operand], Array]:
    """Z -> Z'V^-1 Z. With dense blocks, one solve serves them all."""
    n, loadings, weights = len(problem.y), mode.loadings, mode.weights[:, None]
    if all(term.groups.count > 1 for term in problem.terms):
        return lambda Z: marginal_gram(mode, Z)
    if loadings.size > n:
        inverse = marginal_gram(mode, np.eye(n))
        return lambda Z: times(Z.T, times(inverse, Z))
    # V^-1 = W - B'B
    A = loadings.dense
    lower = np.linalg.cholesky(A.T @ (weights * A) + np.eye(loadings.size))
    B = linalg.solve_triangular(lower, (weights * A).T, lower=True) if loadings.size else A.T

    def gram(Z: Operand) -> Array:
        explained = B @ Z
        return dense(cast(Operand, Z.T @ (Z * weights))) - explained.T @ explained

    return gram


def _matrix(term: RandomTerm) -> Operand:
    if term.groups.count == 1:
        return term.Z
    n = len(term.Z)
    entries = (term.Z[:, 0], term.groups.codes, np.arange(n + 1))
    return sparse.csr_array(entries, shape=(n, term.groups.count))
