"""Minimise a quadratic plus a penalty."""

import numpy as np
from scipy.linalg import lapack

from pglmm._model.groups import sum_by
from pglmm._model.penalties import Penalty
from pglmm._types import Array

_SWEEPS = 60
_ROUNDS = 8


def solve_positive(matrix: Array, right: Array) -> Array:
    """Solve with a matrix that is positive semi-definite up to rounding."""
    if right.size == 0:
        return right
    _, solved, failed = lapack.dposv(matrix, right, lower=True)
    if not failed:
        return solved
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(np.abs(values), 1e-12 * np.abs(values).max() + 1e-300)
    return (vectors / values) @ (vectors.T @ right)


def solve_quadratic(
    gram: Array, gradient: Array, start: Array, penalty: Penalty, floors: Array, tolerance: float
) -> Array:
    """A local minimiser x of g'd + d'Gd/2 + penalty(x), where d = x - start.

    Unpenalised coordinates are eliminated exactly. No penalised group shrinks below its entry of
    `floors`.
    """
    soft, plain = penalty.penalised.nonzero()[0], (~penalty.penalised).nonzero()[0]
    if len(soft) == 0:
        return start - solve_positive(gram, gradient)
    reduced, slope = gram[soft[:, None], soft], gradient[soft]
    if len(plain):
        cross = gram[plain[:, None], soft]
        right = np.column_stack([cross, gradient[plain]])
        solved = solve_positive(gram[plain[:, None], plain], right)
        reduced = reduced - cross.T @ solved[:, :-1]
        slope = slope - cross.T @ solved[:, -1]
    x = start.copy()
    floors = floors[np.unique(penalty.group[soft])]
    x[soft] = _descend(reduced, slope, start[soft], penalty.on(soft), floors, tolerance)
    if len(plain):
        x[plain] -= solved[:, -1] + solved[:, :-1] @ (x - start)[soft]
    return x


def _descend(
    gram: Array, gradient: Array, x: Array, penalty: Penalty, floors: Array, tolerance: float
) -> Array:
    from pglmm._solvers.coordinate import descend

    starts = np.searchsorted(penalty.group, np.arange(len(penalty.slope) + 1))
    bounds = np.diag(gram)[starts[:-1]]
    sizes = np.diff(starts)
    for size in np.unique(sizes[sizes > 1]):
        index = starts[:-1][sizes == size, None] + np.arange(size)
        bounds[sizes == size] = np.linalg.eigvalsh(gram[index[:, :, None], index[:, None]])[:, -1]
    bounds = np.maximum(bounds, 1e-12)
    table = np.column_stack(
        [penalty.slope, penalty.bend, penalty.flat, penalty.ridge, bounds, floors]
    )
    gram = np.ascontiguousarray(gram)
    for _ in range(_ROUNDS):
        if descend(gram, gradient, x, starts, table, tolerance, _SWEEPS):
            break
        _newton_on_support(gram, gradient, x, penalty, floors)
    return x


def _newton_on_support(
    gram: Array, gradient: Array, x: Array, penalty: Penalty, floors: Array
) -> None:
    """One joint step on the non-zero groups, in place: it crosses valleys where sweeps crawl."""
    norms = penalty.norms(x)
    index = np.flatnonzero((norms > floors * (1 + 1e-9))[penalty.group])
    if len(index) == 0:
        return
    group = penalty.group[index]
    unit = x[index] / norms[group]
    pull = penalty.derivative(norms)[group]
    sideways = (group[:, None] == group) * (np.eye(len(index)) - np.outer(unit, unit))
    hessian = gram[np.ix_(index, index)] + sideways * (pull / norms[group])
    hessian += np.diag(penalty.ridge[group])
    step = np.zeros_like(x)
    step[index] = -solve_positive(hessian, gradient[index] + pull * unit)
    inward = -sum_by(group, step[index] * unit, len(norms))
    shrinking = inward > 0
    step *= np.min((norms - floors)[shrinking] / inward[shrinking], initial=1.0)
    moved = gram @ step
    if step @ (gradient + moved / 2) + penalty.value(x + step) < penalty.value(x):
        x += step
        gradient += moved
