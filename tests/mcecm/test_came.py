"""The estimator of the marginal log-likelihood."""

import numpy as np
import pytest
from support import (
    NOT_GAUSSIAN,
    STRUCTURES,
    gaussian_log_likelihood,
    one_factor_problem,
    quadrature,
)

from pglmm import AdaptControl, OptimControl
from pglmm._laplace.objective import LaplacePoint
from pglmm._mcecm import came as came_module
from pglmm._mcecm.samplers.choose import choose_sampler
from pglmm._mcecm.whitening import Whitened
from pglmm._model.covariance import Block
from pglmm._solvers.modes import find_mode


def estimate(problem, theta, points=10_000, draws=1000):
    rng, target = (
        np.random.default_rng(1),
        Whitened.at_mode(problem, theta, find_mode(problem, theta)),
    )
    sampler = choose_sampler(problem.likelihood, OptimControl(), AdaptControl())[0]
    u = sampler.draw(target, draws // 2, rng).u
    return came_module.came(target, u, np.full(u[:, 0].shape, 1 / draws), points, rng)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_it_equals_the_gaussian_closed_form(structure):
    problem, theta = one_factor_problem("gaussian", *STRUCTURES[structure])
    exact = gaussian_log_likelihood(problem, theta)
    assert estimate(problem, theta) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("family", NOT_GAUSSIAN)
def test_it_equals_quadrature(family):
    problem, theta = one_factor_problem(family, n=30, groups=8)
    theta[problem.slices[0]] = [1.6, 0.5, 1.0]
    exact = quadrature(family, problem, theta, points=101)[0]
    assert estimate(problem, theta) == pytest.approx(exact, abs=0.03)


def test_errors_do_not_add_up_over_many_tiny_groups():
    problem, theta = one_factor_problem("logit", Block("independent", 1), n=900, groups=400)
    theta[-1] = 2.5
    exact = quadrature("logit", problem, theta, points=121)[0]
    assert abs(-LaplacePoint(problem, theta).value - exact) > 5
    assert estimate(problem, theta, points=2000, draws=200) == pytest.approx(exact, abs=0.2)


def test_the_mass_outside_the_box_is_accounted_for(monkeypatch):
    monkeypatch.setattr(came_module, "_BOX", 1.0)  # it now holds under half of the posterior
    problem, theta = one_factor_problem("gaussian")
    exact = gaussian_log_likelihood(problem, theta)
    assert estimate(problem, theta, draws=20_000) == pytest.approx(exact, abs=0.1)


def test_working_in_chunks_gives_the_same_answer(monkeypatch):
    monkeypatch.setattr(came_module, "_CHUNK_ENTRIES", 10_000)
    problem, theta = one_factor_problem("gaussian")
    exact = gaussian_log_likelihood(problem, theta)
    assert estimate(problem, theta) == pytest.approx(exact, abs=0.02)
