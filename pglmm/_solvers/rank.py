"""Linear dependence among columns."""

import numpy as np
from scipy import sparse

from pglmm._types import Array, Matrix

_RANK_TOLERANCE = 1e-7


def dependent(values: Matrix, weights: Array) -> list[int]:
    """The standardised columns that are linear combinations of earlier ones."""
    if values.shape[1] == 0:
        return []
    root = np.sqrt(weights / weights.sum())
    if isinstance(values, np.ndarray):
        triangle = values * root[:, None]
    else:
        scaled = sparse.diags_array(root) @ values
        eigenvalues, vectors = np.linalg.eigh((scaled.T @ scaled).toarray())
        eigenvalues[eigenvalues < 1e-12 * eigenvalues.max()] = 0
        triangle = np.sqrt(eigenvalues)[:, None] * vectors.T
    found: list[int] = []
    columns = list(range(values.shape[1]))
    while columns:
        triangle = np.asarray(np.linalg.qr(triangle, mode="r"))
        small = np.flatnonzero(np.abs(np.diag(triangle)) < _RANK_TOLERANCE)
        if len(small) == 0:
            return found + columns[len(triangle) :]
        first = int(small[0])
        found.append(columns[first])
        triangle, columns = triangle[first:, first + 1 :], columns[first + 1 :]
    return found
