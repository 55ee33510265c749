"""Each factorisation of H = I + A'WA, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import LAYOUTS, dense_loadings, layout_problem

import pglmm
from pglmm._solvers import iterative, links, schur, stack
from pglmm._solvers.factorise import factorise
from pglmm._solvers.loadings import Loadings


def check_against_dense_algebra(layout, kind=None, noise=1e-11):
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

    factor = factorise(loadings, weights)
    assert type(factor).__name__ == (kind or LAYOUTS[layout])
    assert factor.log_determinant == pytest.approx(
        np.linalg.slogdet(H)[1], abs=1e-10 + 3 * factor.error
    )
    assert_allclose(factor.solve(v), np.linalg.solve(H, v), atol=max(1e-11, 1e-7 * noise))
    assert_allclose(
        factor.solve(v[:, 0]), np.linalg.solve(H, v[:, 0]), atol=max(1e-11, 1e-7 * noise)
    )
    full = A @ np.linalg.inv(H)
    for part, spread in zip(loadings.parts, factor.spread(), strict=True):
        assert_allclose(spread, np.take_along_axis(full, part.positions, axis=1), atol=noise)
    assert_allclose(factor.variances(), np.diag(np.linalg.inv(H)), atol=5 * noise)
    return factor


@pytest.mark.parametrize("layout", LAYOUTS)
def test_solves_determinants_and_inverses_are_those_of_the_dense_matrix(layout):
    check_against_dense_algebra(layout)


@pytest.mark.parametrize("layout", ["crossed", "nested"])
@pytest.mark.parametrize("large", [1, 100], ids=["by LAPACK", "compiled"])
def test_the_schur_paths_for_large_problems_agree_too(monkeypatch, layout, large):
    monkeypatch.setattr(schur, "_DENSE_SHARE", float("inf"))
    monkeypatch.setattr(links, "_FEW", 0)
    monkeypatch.setattr(stack, "_LARGE", large)
    factor = check_against_dense_algebra(layout)
    assert sparse.issparse(factor.G)
    assert (factor.links.entries < factor.links.size**2) == (layout == "nested")


@pytest.mark.parametrize("layout", ["crossed", "nested"])
def test_conjugate_gradients_solve_exactly_and_probes_estimate_the_rest(monkeypatch, layout):
    monkeypatch.setattr(links, "MOST_CONNECTED", 1)
    monkeypatch.setattr(iterative, "PROBES", 4000)
    assert 0 < check_against_dense_algebra(layout, "IterativePrecision", noise=0.03).error < 0.1


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_an_iterative_fit_is_the_factorised_one_and_states_its_error(monkeypatch, family):
    rng, n = np.random.default_rng(1), 6000
    a, b, x = rng.integers(400, size=n), rng.integers(300, size=n), rng.normal(size=n)
    latent = x + rng.normal(size=400)[a] + rng.normal(size=300)[b] + rng.logistic(size=n)
    data = {"y": latent > 0 if family == "binomial" else latent, "x": x, "a": a, "b": b}
    exact = pglmm.glmm("y ~ x + (1 | a) + (1 | b)", data, family)
    errors = np.sqrt(np.diag(exact.vcov()))
    monkeypatch.setattr(links, "MOST_CONNECTED", 100)
    fit = pglmm.glmm("y ~ x + (1 | a) + (1 | b)", data, family)
    stated = float(" ".join(fit.summary().split()).split("standard error ")[1].split(")")[0])
    assert fit.converged and abs(fit.log_lik() - exact.log_lik()) < 3 * stated < 1
    assert_allclose((fit.fixef() - exact.fixef()) / errors, 0, atol=0.02)
    assert_allclose(fit.variances(), exact.variances(), rtol=0.005)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), errors, rtol=0.01)
