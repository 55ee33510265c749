"""The choice among the factorisations of the random effects' precision."""

import numpy as np

from pglmm._solvers.iterative import IterativePrecision
from pglmm._solvers.links import links_of
from pglmm._solvers.loadings import Loadings
from pglmm._solvers.precision import BlockPrecision, ColumnPrecision, Precision, RowPrecision
from pglmm._solvers.schur import SchurPrecision
from pglmm._types import Array


def factorise(loadings: Loadings, weights: Array) -> Precision:
    """I + A'WA, in the way that suits A. Raises `LinAlgError` unless it is positive definite.

    Conjugate gradients take the roots of the weights, so they also raise it if one is negative.
    """
    if len(loadings.parts) == 1 and loadings.parts[0].width <= loadings.n_rows:
        return BlockPrecision(loadings.parts[0], weights)
    if loadings.is_dense or len(loadings.parts) <= 1:
        wide = loadings.size > loadings.n_rows and weights.min() >= 0
        return (RowPrecision if wide else ColumnPrecision)(loadings, weights)
    links = links_of(loadings.parts)
    if not links.is_exact and weights.min() < 0:
        raise np.linalg.LinAlgError("a weight is negative")
    return (SchurPrecision if links.is_exact else IterativePrecision)(loadings, weights, links)
