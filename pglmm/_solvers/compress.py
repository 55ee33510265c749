"""A Gaussian problem on fewer rows, with the same likelihood for every theta.

The likelihood does not change when the weighted rows that share all their groups are rotated. So
each such cell is reduced to a triangle in Z, as by QR. What is left of its rows has no Z, and all
the cells' remainders are reduced to one triangle in X and y. These are sufficient statistics.
"""

from dataclasses import replace

import numpy as np

from pglmm._compiled import compiled
from pglmm._model.groups import Groups
from pglmm._model.problem import Problem, RandomTerm
from pglmm._types import Array, Indices

_MOST_COLUMNS = 200  # a rotation of more costs more than a selection's passes over the rows
_LEAST_SAVING = 1.5  # a ratio of rows
_ROUNDING = 1e-13  # of a standardised entry, as when two terms both have an intercept


def compressed(problem: Problem) -> Problem:
    """The problem itself, unless it is Gaussian and has many more rows than effects."""
    X, terms, n = problem.X, problem.terms, len(problem.y)
    ends = np.cumsum([0, *(term.Z.shape[1] for term in terms)])
    q, width = int(ends[-1]), int(ends[-1]) + problem.p + 1
    if not (
        problem.likelihood.is_normal and isinstance(X, np.ndarray) and q and width <= _MOST_COLUMNS
    ):
        return problem
    cells = _cells(terms)
    if _LEAST_SAVING * (np.minimum(cells.sizes, q).sum() + width - q) > n:
        return problem
    rows = np.column_stack([*(term.Z for term in terms), X, problem.y - problem.offset])
    rows *= np.sqrt(problem.weights)[:, None]
    triangles, remainder = np.zeros((cells.count, q, width)), np.zeros((width - q, width))
    _rotate(cells.codes, rows, triangles, remainder)
    rows = np.concatenate([triangles.reshape(-1, width), remainder])
    cell = np.append(np.repeat(np.arange(cells.count), q), np.full(width - q, cells.count - 1))
    kept = rows.any(axis=1)
    rows, example = rows[kept], np.empty(cells.count, dtype=int)
    example[cells.codes] = np.arange(n)
    fewer = tuple(
        RandomTerm(
            rows[:, low:high].copy(),
            term.groups.of_rows(example[cell[kept]]),
            term.covariance,
        )
        for term, low, high in zip(terms, ends, ends[1:], strict=False)
    )
    ones, weights = np.ones(len(rows)), problem.weights[problem.weights > 0]
    return replace(
        problem, y=rows[:, -1].copy(), weights=ones, trials=ones, offset=0 * ones,
        X=rows[:, q:-1].copy(), terms=fewer,
        log_jacobian=problem.log_jacobian + float(np.log(weights).sum()) / 2,
        empty_rows=problem.empty_rows + len(weights) - len(rows),
    )  # fmt: skip


def _cells(terms: tuple[RandomTerm, ...]) -> Groups:
    cells = terms[0].groups
    for term in terms[1:]:
        pairs = cells.codes * term.groups.count + term.groups.codes
        found, codes = np.unique(pairs, return_inverse=True)
        cells = Groups(codes, len(found))
    return cells


@compiled
def _rotate(cells: Indices, rows: Array, triangles: Array, remainder: Array) -> None:
    """Givens rotations of each row into its cell's triangle, and then into the remainder's."""
    q, width = triangles.shape[1:]
    for n in range(len(rows)):
        for j in range(width):
            if abs(rows[n, j]) > _ROUNDING * (j < q):
                pivot = triangles[cells[n], j] if j < q else remainder[j - q]
                length = np.sqrt(pivot[j] ** 2 + rows[n, j] ** 2)
                cosine, sine = pivot[j] / length, rows[n, j] / length
                for i in range(j, width):
                    above, below = pivot[i], rows[n, i]
                    pivot[i], rows[n, i] = (
                        cosine * above + sine * below,
                        cosine * below - sine * above,
                    )
