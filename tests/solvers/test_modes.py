import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    FAMILIES,
    dense_loadings,
    layout_problem,
    one_factor_problem,
    row_log_densities,
)

from pglmm._solvers.curvature import marginal_gram
from pglmm._solvers.modes import find_mode
from pglmm._threads import numerical_work


@pytest.mark.parametrize("family", FAMILIES)
def test_the_joint_density_is_flat_at_the_mode(family):
    problem, theta = one_factor_problem(family)
    (A,), u = dense_loadings(problem, theta), find_mode(problem, theta).u
    fixed = problem.offset + problem.X @ theta[: problem.p]

    def joint(points):
        densities = row_log_densities(family, problem, theta, fixed[:, None] + A @ points)
        return densities.sum(axis=0) - (points**2).sum(axis=0) / 2

    steps = 1e-5 * np.eye(len(u))
    assert_allclose((joint(u[:, None] + steps) - joint(u[:, None] - steps)) / 2e-5, 0, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("guess", [-15.0, 15.0])
def test_a_wild_guess_leads_to_the_same_mode(family, guess):
    problem, theta = one_factor_problem(family)
    with numerical_work():
        found = find_mode(problem, theta, np.full(len(problem.y), guess))
    assert_allclose(found.u, find_mode(problem, theta).u, atol=1e-7)


@pytest.mark.parametrize("layout", ["one factor", "crossed", "wide blocks"])
def test_the_gram_matrix_is_that_of_generalised_least_squares(layout):
    problem, theta = layout_problem("logit", layout)
    mode, A, X = find_mode(problem, theta), np.hstack(dense_loadings(problem, theta)), problem.X
    V = np.diag(1 / mode.weights) + A @ A.T
    assert_allclose(marginal_gram(mode, X), X.T @ np.linalg.solve(V, X), atol=1e-10)
