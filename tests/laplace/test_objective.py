"""The Laplace objective and its gradient."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import (
    FAMILIES,
    LAYOUTS,
    NOT_GAUSSIAN,
    STRUCTURES,
    central_differences,
    dense_loadings,
    gaussian_log_likelihood,
    layout_problem,
    one_factor_problem,
    row_log_densities,
)

from pglmm._laplace.objective import LaplacePoint
from pglmm._solvers import links, schur


def assert_exact_gradient(problem, theta):
    point = LaplacePoint(problem, theta)
    expected = central_differences(lambda x: point.at(x).value, theta, 1e-5)
    assert_allclose(point.gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_gaussian_value_is_the_multivariate_normal_density(layout):
    problem, theta = layout_problem("gaussian", layout)
    assert_allclose(-LaplacePoint(problem, theta).value, gaussian_log_likelihood(problem, theta))


@pytest.mark.parametrize("family", NOT_GAUSSIAN)
def test_the_value_is_laplaces_formula_with_the_observed_curvature(family):
    problem, theta = layout_problem(family, "crossed")
    point, by_term = LaplacePoint(problem, theta), dense_loadings(problem, theta)
    A, u = np.hstack([by_term[part.term] for part in point.mode.loadings.parts]), point.mode.u
    eta = problem.offset + problem.X @ theta[: problem.p] + A @ u
    near = row_log_densities(family, problem, theta, eta[:, None] + [-1e-3, 0, 1e-3])
    H = np.eye(len(u)) + (A.T * (near @ [-1e6, 2e6, -1e6])) @ A
    expected = near[:, 1].sum() - u @ u / 2 - np.linalg.slogdet(H)[1] / 2
    assert -point.value == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_gradient_is_exact_for_every_covariance(family, structure):
    assert_exact_gradient(*one_factor_problem(family, *STRUCTURES[structure]))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name != "one factor"])
def test_the_gradient_is_exact_for_every_factorisation(family, layout):
    assert_exact_gradient(*layout_problem(family, layout))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("layout", ["crossed", "nested"])
def test_the_gradient_is_exact_with_a_sparse_schur_complement(monkeypatch, family, layout):
    monkeypatch.setattr(schur, "_DENSE_SHARE", float("inf"))
    monkeypatch.setattr(links, "_FEW", 0)
    assert_exact_gradient(*layout_problem(family, layout))


@pytest.mark.parametrize("structure", ["unstructured", "independent", "factor"])
@pytest.mark.parametrize("dropped", [[1], [0, 1, 2, 3]], ids=["one row", "all rows"])
def test_the_gradient_is_exact_where_variances_are_zero(structure, dropped):
    problem, theta = one_factor_problem("negative_binomial", *STRUCTURES[structure])
    theta[problem.slices[0]] *= ~np.isin(problem.terms[0].covariance.row_of, dropped)
    assert_exact_gradient(problem, problem.canonical(theta))


def test_a_sparse_design_gives_the_same_gradient_and_curvature():
    problem, theta = layout_problem("logit", "crossed")
    dense = LaplacePoint(problem, theta)
    other = LaplacePoint(replace(problem, X=sparse.csc_array(problem.X)), theta)
    index = np.arange(problem.size)
    assert_allclose(other.gradient, dense.gradient, atol=1e-10)
    assert_allclose(other.curvature(index), dense.curvature(index), atol=1e-10)


def test_the_approximate_gradient_lacks_exactly_what_it_declares():
    problem, theta = layout_problem("logit", "crossed")
    rough = LaplacePoint(problem, theta, approximate=True)
    assert np.abs(rough.ignored_gradient).max() > 0.01
    assert_allclose(rough.gradient + rough.ignored_gradient, LaplacePoint(problem, theta).gradient)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_working_curvature_is_positive_definite(family, structure):
    problem, theta = one_factor_problem(family, *STRUCTURES[structure])
    curvature = LaplacePoint(problem, theta).curvature(np.arange(problem.size))
    assert_allclose(curvature, curvature.T, atol=1e-10)
    assert np.linalg.eigvalsh(curvature)[0] > 0
