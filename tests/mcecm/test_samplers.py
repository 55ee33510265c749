"""The draws of every sampler, against quadrature."""

import numpy as np
import pytest
from support import NOT_GAUSSIAN, one_factor_problem, quadrature

from pglmm import AdaptControl, OptimControl
from pglmm._mcecm.e_step import EStep
from pglmm._mcecm.samplers.base import CHAINS
from pglmm._mcecm.samplers.choose import choose_sampler
from pglmm._mcecm.samplers.nuts import stan_data
from pglmm._mcecm.whitening import Whitened
from pglmm._model.covariance import Block
from pglmm._solvers.modes import find_mode

SAMPLERS = ["stan", "random_walk", "independence"]
BATCHES = 40


def whitened(problem, theta):
    return Whitened.at_mode(problem, theta, find_mode(problem, theta))


def sampler_for(problem, name):
    return choose_sampler(problem.likelihood, OptimControl(sampler=name), AdaptControl())[0]


def skewed_problem(family, **sizes):
    """Large variances and few rows, so that the normal approximation is poor."""
    problem, theta = one_factor_problem(family, **{"n": 12, "groups": 4} | sizes)
    theta[problem.slices[0]] = [1.6, 0.5, 1.0]
    return problem, theta


def monomials(alpha):
    first, second = alpha[..., 0, :], alpha[..., 1, :]
    return np.stack([first, second, first**2, first * second, second**2], axis=-2)


def errors_in_standard_errors(family, problem, theta, alpha):
    """For each group's means and second moments. The standard errors come from batch means."""
    _, nodes, mass = quadrature(family, problem, theta, points=81)
    exact = mass @ monomials(nodes).T
    means = monomials(alpha).reshape(*exact.shape, BATCHES, -1).mean(axis=3)
    error = means.std(axis=2, ddof=1) / np.sqrt(BATCHES)
    assert error[:, :2].max() < 0.04, "the chains are too noisy to show anything"
    return np.abs(means.mean(axis=2) - exact) / error


def assert_right_moments(family, problem, theta, name):
    target = whitened(problem, theta)
    length = 1000 if name == "random_walk" else 2000
    chains = sampler_for(problem, name).draw(target, length, np.random.default_rng(1))
    assert chains.u.shape == (*target.mean.shape, CHAINS * length)
    assert errors_in_standard_errors(family, problem, theta, target.effects(chains.u)).max() < 4.5


@pytest.mark.parametrize("name", SAMPLERS)
@pytest.mark.parametrize("family", NOT_GAUSSIAN)
def test_draws_have_the_moments_of_a_skewed_posterior(family, name):
    assert_right_moments(family, *skewed_problem(family), name)


@pytest.mark.parametrize("family", NOT_GAUSSIAN)
def test_the_normal_approximation_would_fail_that_check(family):
    problem, theta = skewed_problem(family)
    target = whitened(problem, theta)
    alpha = target.effects(np.random.default_rng(1).normal(size=(*target.mean.shape, 2000)))
    assert errors_in_standard_errors(family, problem, theta, alpha).max() > 4.5


def test_gaussian_draws_have_the_exact_moments():
    assert_right_moments("gaussian", *skewed_problem("gaussian"), "stan")


@pytest.mark.parametrize(
    ("family", "plain", "form"),
    [*((family, False, 1) for family in NOT_GAUSSIAN), ("logit", True, 2)],
)
def test_stans_forms_for_large_groups_have_the_right_moments(family, plain, form):
    problem, theta = one_factor_problem(family, n=100, groups=3, plain=plain)
    assert stan_data(whitened(problem, theta), np.arange(3))["form"] == form
    assert_right_moments(family, problem, theta, "stan")


def test_small_groups_take_stans_form_over_all_rows():
    assert stan_data(whitened(*skewed_problem("logit")), np.arange(4))["form"] == 0


def test_groups_that_stan_samples_in_several_calls_get_their_own_draws():
    problem, theta = one_factor_problem("logit", Block("independent", 1), n=1500, groups=500)
    theta[-1] = 2.5
    target = whitened(problem, theta)
    u = sampler_for(problem, "stan").draw(target, 500, np.random.default_rng(1)).u[:, 0]
    _, nodes, mass = quadrature("logit", problem, theta)
    exact = target.whiten((mass @ nodes.T)[:, :, None])[:, 0, 0]
    # The mean of u is each group's own skew, so draws in the wrong place would not follow it.
    assert np.sqrt(np.mean((u.mean(axis=1) - exact) ** 2)) < 0.35 * exact.std()


def test_reweighted_draws_have_the_moments_at_the_new_parameters():
    problem, theta = skewed_problem("logit")
    e_step = EStep(problem, sampler_for(problem, "stan"), 8000, 8000, np.random.default_rng(1))
    e_step(theta, find_mode(problem, theta))
    moved = theta + np.array([0.4, 0, -0.3, -0.4, 0.2, -0.2])
    expectation = e_step(moved, find_mode(problem, moved))
    assert e_step.runs == 1
    alpha = whitened(problem, moved).effects(expectation.u)
    _, nodes, mass = quadrature("logit", problem, moved)
    ours = np.einsum("kjm,km->kj", monomials(alpha), expectation.weights)
    np.testing.assert_allclose(ours, mass @ monomials(nodes).T, atol=0.06)
