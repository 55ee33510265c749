"""The choice among the factorisations of the random effects' precision."""

import numpy as np

from pglmm._solvers.iterative import IterativePrecision
from pglmm._solvers.links import links_of
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.precision import (
    BlockPrecision,
    ColumnPrecision,
    Precision,
    RowPrecision,
    SpectralPrecision,
)
from pglmm._solvers.schur import SchurPrecision
from pglmm._types import Array

# Up to this many rows for each effect, the rows' matrix is the cheaper: it needs no products.
_ROWS_PER_EFFECT = 1.8


def factorise(loadings: Loadings, weights: Array) -> Precision:
    """I + A'WA, in the way that suits A. Raises `LinAlgError` unless it is positive definite.

    Conjugate gradients take the roots of the weights, so they also raise it if one is negative.
    """
    if loadings.has_kinship:
        return _with_kinship(loadings, weights)
    if len(loadings.parts) == 1 and loadings.parts[0].width <= loadings.n_rows:
        return BlockPrecision(loadings.parts[0], weights)
    if loadings.is_dense or len(loadings.parts) <= 1:
        wide = loadings.size > loadings.n_rows and weights.min() >= 0
        return (RowPrecision if wide else ColumnPrecision)(loadings, weights)
    links = links_of(loadings.parts)
    if not links.is_exact and weights.min() < 0:
        raise np.linalg.LinAlgError("a weight is negative")
    return (SchurPrecision if links.is_exact else IterativePrecision)(loadings, weights, links)


def _with_kinship(loadings: Loadings, weights: Array) -> Precision:
    part = loadings.parts[0]
    if (kinship := part.groups.kinship) is not None and loadings.size == part.groups.rank:
        ratios = part.groups.squares(part.values, weights)[:, 0] / kinship.sizes
        if np.ptp(ratios) <= 1e-11 * ratios.max():
            return SpectralPrecision(part, kinship, weights, float(ratios.mean()))
    by_rows = loadings.n_rows < _ROWS_PER_EFFECT * loadings.size and weights.min() >= 0
    return (RowPrecision if by_rows else ColumnPrecision)(loadings, weights)
