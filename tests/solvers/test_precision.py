"""Each factorisation of H = I + A'WA, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import LAYOUTS, dense_loadings, layout_problem

from pglmm._solvers import precision
from pglmm._solvers.loadings import Loadings


def check_against_dense_algebra(layout):
    problem, theta = layout_problem("poisson", layout)
    rng, loadings = np.random.default_rng(1), Loadings(problem, theta)
    by_term = dense_loadings(problem, theta)
    A = np.hstack([by_term[part.term] for part in loadings.parts])
    weights = rng.uniform(0.1, 2, len(A)) * (np.arange(len(A)) != 3)
    H = np.eye(A.shape[1]) + A.T @ (A * weights[:, None])
    v, rows = rng.normal(size=(len(H), 3)), rng.normal(size=(len(A), 4))

    assert_allclose(loadings.dot(v[:, 0]), A @ v[:, 0], atol=1e-12)
    assert_allclose(loadings.transposed_dot(rows), A.T @ rows, atol=1e-12)
    assert_allclose(loadings.transposed_dot(sparse.csc_array(rows)), A.T @ rows, atol=1e-12)

    factor = precision.factorise(loadings, weights)
    assert type(factor).__name__ == LAYOUTS[layout]
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(H)[1], abs=1e-10)
    assert_allclose(factor.solve(v), np.linalg.solve(H, v), atol=1e-11)
    assert_allclose(factor.solve(v[:, 0]), np.linalg.solve(H, v[:, 0]), atol=1e-11)
    full = A @ np.linalg.inv(H)
    for part, spread in zip(loadings.parts, factor.spread(), strict=True):
        assert_allclose(spread, np.take_along_axis(full, part.positions, axis=1), atol=1e-11)
    return factor


@pytest.mark.parametrize("layout", LAYOUTS)
def test_solves_determinants_and_inverses_are_those_of_the_dense_matrix(layout):
    check_against_dense_algebra(layout)


@pytest.mark.parametrize("layout", ["crossed", "nested"])
@pytest.mark.parametrize(("is_sparse", "is_chunked"), [(True, False), (False, True), (True, True)])
def test_the_schur_paths_for_large_problems_agree_too(monkeypatch, layout, is_sparse, is_chunked):
    if is_sparse:
        monkeypatch.setattr(precision, "_DENSE_ENTRIES", 0)
    if is_chunked:
        monkeypatch.setattr(precision, "_CHUNK_ENTRIES", 50)
    factor = check_against_dense_algebra(layout)
    assert sparse.issparse(factor.eliminated) == is_sparse
    assert sparse.issparse(factor.rest_inverse) == (is_sparse and layout == "nested")
