import numpy as np
import pytest
from numpy.testing import assert_allclose

from pglmm._model.penalties import PenaltyShape
from pglmm._solvers.quadratic import solve_quadratic

GROUP = np.array([0, 1, 2, 3, 3, 3, 4, 4, 5, 6])
LAMBDAS = np.array([0, 0.2, 0.2, 0.3, 0.3, 0, 0.2])


def settle(gram, gradient, start, penalty):
    """Solve again from each answer, as Newton's method does: a call's error follows its step."""
    x, floors = start, np.zeros(len(penalty.slope))
    for _ in range(4):
        x = solve_quadratic(gram, gradient + gram @ (x - start), x, penalty, floors, 1e-20)
    return x


def firm(z, lam=1.0, gamma=3.0):
    return np.where(abs(z) > gamma * lam, z, soft(z, lam) / (1 - 1 / gamma))


def soft(z, lam=1.0):
    return np.sign(z) * np.maximum(abs(z) - lam, 0)


def scad(z, lam=1.0, gamma=4.0):
    middle = soft(z, gamma * lam / (gamma - 1)) / (1 - 1 / (gamma - 1))
    return np.select([abs(z) <= 2 * lam, abs(z) <= gamma * lam], [soft(z, lam), middle], z)


@pytest.mark.parametrize(("name", "rule"), [("lasso", soft), ("MCP", firm), ("SCAD", scad)])
def test_an_orthonormal_design_gives_the_thresholding_rule(name, rule):
    z = np.linspace(-5, 5, 24)
    penalty = PenaltyShape(name).at(np.arange(24), np.ones(24), 1.0, 1.0)
    x = settle(np.eye(24), -z, np.zeros(24), penalty)
    assert_allclose(x, rule(z), atol=1e-8)


@pytest.mark.parametrize("name", ["lasso", "MCP", "SCAD"])
@pytest.mark.parametrize("alpha", [1.0, 0.5])
@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_the_solution_is_stationary_and_below_the_start(name, alpha, correlation):
    rng, n = np.random.default_rng(1), len(GROUP)
    penalty = PenaltyShape(name, alpha=alpha).at(GROUP, LAMBDAS, 1.0, 1.0)
    for _ in range(10):
        X = np.sqrt(1 - correlation) * rng.normal(size=(40, n))
        X += np.sqrt(correlation) * rng.normal(size=(40, 1))
        gram, start = X.T @ X / 40, rng.normal(size=n)
        gradient = gram @ (start - rng.normal(size=n) * (rng.random(n) < 0.5))
        x = settle(gram, gradient, start, penalty)
        step = x - start
        assert step @ (gradient + gram @ step / 2) + penalty.value(x) < penalty.value(start)
        assert penalty.violations(x, gradient + gram @ step).max() < 1e-5


def test_a_group_shrinks_no_further_than_its_floor():
    penalty = PenaltyShape("lasso").at(np.zeros(2, int), np.array([100.0]), 1.0, 1.0)
    start = np.array([3.0, 4.0])
    x = solve_quadratic(np.eye(2), np.zeros(2), start, penalty, np.array([2.0]), 1e-16)
    assert_allclose(x, [1.2, 1.6])
