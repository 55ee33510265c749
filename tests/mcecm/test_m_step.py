"""The Q-function and its minimisation."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import (
    FAMILIES,
    NOT_GAUSSIAN,
    STRUCTURES,
    central_differences,
    likelihood,
    one_factor_problem,
    quadrature,
    textbook_penalty,
)

from pglmm._mcecm.m_step import Expectation, QPoint
from pglmm._mcecm.whitening import Whitened
from pglmm._model.covariance import Block
from pglmm._model.penalties import PenaltyShape
from pglmm._solvers.modes import find_mode
from pglmm._solvers.newton import Stopping, minimise
from pglmm._threads import numerical_work

GAMMAS = {"lasso": None, "MCP": 3.0, "SCAD": 4.0}


def arbitrary_expectation(problem, theta, size=20):
    """What is tested with these holds for any draws and weights."""
    rng, mode = np.random.default_rng(1), find_mode(problem, theta)
    part = mode.loadings.parts[0]
    u = rng.normal(0.1, 1, (part.groups.count, part.width, size))
    return Expectation(mode, u, rng.dirichlet(np.full(size, 5.0), part.groups.count))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_gradient_of_q_is_exact_away_from_the_e_step(family, structure):
    problem, theta = one_factor_problem(family, *STRUCTURES[structure])
    moved = theta + np.random.default_rng(2).normal(0, 0.15, len(theta))
    point = QPoint(problem, moved, arbitrary_expectation(problem, theta))
    expected = central_differences(lambda x: point.at(x).value, moved)
    assert_allclose(point.gradient, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("family", NOT_GAUSSIAN)
def test_q_on_the_exact_posterior_majorises_the_marginal_loss_and_touches_it(family):
    problem, theta = one_factor_problem(family, n=24, groups=4)
    mode = find_mode(problem, theta)
    log_lik, nodes, mass = quadrature(family, problem, theta, points=41)
    u = Whitened.at_mode(problem, theta, mode).whiten(np.broadcast_to(nodes, (4, *nodes.shape)))
    point = QPoint(problem, theta, Expectation(mode, u, mass))

    def marginal_loss(x):
        return -quadrature(family, problem, x, points=41)[0]

    assert_allclose(point.gradient, central_differences(marginal_loss, theta), atol=2e-3)
    for moved in theta + np.random.default_rng(1).normal(0, 0.2, (5, len(theta))):
        assert point.at(moved).value - point.value >= marginal_loss(moved) + log_lik


class Penalised:
    """An M-step with two idle covariates and a lambda that drops some effects and keeps others."""

    def __init__(self, family, kind, name, alpha):
        self.problem, self.start, self.expectation = self._data(family, kind)
        problem, covariance = self.problem, self.problem.terms[0].covariance
        extra = np.full(int(problem.likelihood.has_dispersion), problem.p + 3)
        self.group = np.concatenate([np.arange(problem.p), problem.p + covariance.row_of, extra])
        self.lambdas = (
            np.array([0, 0.04, 0.04, 0.04, 0.5, 0, 0.01, 0.5, 0][: 8 + len(extra)]) / alpha
        )
        self.shape = (name, GAMMAS[name], alpha, likelihood(family).typical_curvature(1.5, 2.0))
        self.penalty = PenaltyShape(name, None, alpha).at(
            self.group, self.lambdas, self.shape[3], problem.sample_size
        )
        self.free = np.ones(problem.size, dtype=bool)

    @staticmethod
    @cache
    def _data(family, kind):
        problem, theta = one_factor_problem(family, Block(kind, 3), n=240, groups=12, p=5)
        return problem, theta, arbitrary_expectation(problem, theta)

    def q(self, theta):
        return QPoint(self.problem, theta, self.expectation).value

    def formula(self, theta):
        name, *rest = self.shape
        return self.problem.sample_size * sum(
            textbook_penalty(name, np.linalg.norm(theta[self.group == k]), each, *rest)
            for k, each in enumerate(self.lambdas)
        )


every_penalty = pytest.mark.parametrize(
    "case",
    [
        (family, kind, name, alpha)
        for family, kind in [
            ("logit", "unstructured"),
            ("logit", "independent"),
            ("negative_binomial", "unstructured"),
        ]
        for name in GAMMAS
        for alpha in (1.0, 0.6)
    ],
    ids=lambda case: "-".join(map(str, case)),
)


@every_penalty
def test_no_step_raises_the_penalised_objective(case):
    own, objectives = Penalised(*case), []

    def record(point):
        objectives.append(point.value + own.formula(point.theta))
        return False

    with numerical_work():
        start = QPoint(own.problem, own.start, own.expectation)
        record(minimise(start, own.penalty, own.free, Stopping(), give_up=record).point)
    assert len(objectives) > 3 and objectives[-1] < objectives[0] - 1
    assert np.diff(objectives).max() < 1e-9


@every_penalty
def test_the_m_step_ends_at_its_optimality_conditions(case):
    own = Penalised(*case)
    with numerical_work():
        solution = minimise(
            QPoint(own.problem, own.start, own.expectation), own.penalty, own.free, Stopping()
        )
    assert solution.converged
    theta = solution.point.theta
    of_loss, of_penalty = (central_differences(f, theta, 1e-6) for f in (own.q, own.formula))
    kept = np.bincount(own.group, theta != 0) > 0
    assert kept[own.lambdas > 0].any() and not kept.all()
    assert_allclose((of_loss + of_penalty)[kept[own.group]], 0, atol=2e-3)
    thresholds = own.problem.sample_size * own.lambdas * case[3]
    assert (np.sqrt(np.bincount(own.group, of_loss**2)) <= thresholds)[~kept].all()


def test_parameters_that_are_not_free_stay_where_they_are():
    own = Penalised("logit", "independent", "MCP", 1.0)
    free = np.arange(own.problem.size) % 2 == 0
    theta = minimise(
        QPoint(own.problem, own.start, own.expectation), own.penalty, free, Stopping()
    ).point.theta
    assert np.array_equal(theta != own.start, free)
