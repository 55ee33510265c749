import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import central_differences, textbook_penalty

from pglmm._model.penalties import PenaltyShape

GROUP = np.array([0, 1, 2, 2, 2, 3, 3])
LAMBDAS = np.array([0.0, 0.3, 0.5, 0.2])
THETA = np.array([1.0, -0.7, 0.3, -0.4, 1.2, 0.05, 0.02])
SAMPLE_SIZE = 50


@pytest.mark.parametrize("curvature", [1.0, 0.25])
@pytest.mark.parametrize("alpha", [1.0, 0.4])
@pytest.mark.parametrize(
    ("name", "given", "gamma"),
    [
        ("lasso", None, 0),
        ("MCP", None, 3),
        ("MCP", 1.5, 1.5),
        ("SCAD", None, 4),
        ("SCAD", 3.7, 3.7),
    ],
)
def test_value_and_derivative_follow_the_published_formula(name, given, gamma, alpha, curvature):
    penalty = PenaltyShape(name, given, alpha).at(GROUP, LAMBDAS, curvature, SAMPLE_SIZE)

    def formula(theta):
        return SAMPLE_SIZE * sum(
            textbook_penalty(name, np.linalg.norm(theta[k == GROUP]), each, gamma, alpha, curvature)
            for k, each in enumerate(LAMBDAS)
        )

    for theta in np.geomspace(0.03, 100, 15)[:, None] * THETA:
        assert penalty.value(theta) == pytest.approx(formula(theta), rel=1e-12)
        balancing = -central_differences(formula, theta, 1e-6)
        assert_allclose(penalty.violations(theta, balancing), 0, atol=1e-3)


def test_a_zero_group_is_optimal_until_its_gradient_exceeds_lambda():
    penalty = PenaltyShape("MCP").at(GROUP, LAMBDAS, 1.0, SAMPLE_SIZE)
    gradient = np.array([2.0, -14.0, 0.0, 18.0, 24.0, 6.0, 8.0])
    assert_allclose(penalty.violations(np.zeros(7), gradient), [2, 0, 5, 0])


def test_a_penalty_on_some_parameters_takes_the_others_as_zero():
    penalty = PenaltyShape("SCAD", alpha=0.7).at(GROUP, LAMBDAS, 1.0, SAMPLE_SIZE)
    index = np.array([1, 3, 4, 6])
    expected = penalty.value(THETA * np.isin(np.arange(7), index))
    assert penalty.on(index).value(THETA[index]) == pytest.approx(expected)
