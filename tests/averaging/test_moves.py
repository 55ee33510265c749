"""The walk among models, and the working model that it walks on."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from support import likelihood

from pglmm._averaging.chain import State
from pglmm._averaging.learning import SiteLearner
from pglmm._averaging.moves import UNIFORMS, Block, Model, Terms, Tuning, log_prior, walk
from pglmm._averaging.working import Grams
from pglmm._model.covariance import Block as CovarianceBlock
from pglmm._model.covariance import Covariance
from pglmm._model.groups import Groups
from pglmm._model.priors import Prior
from pglmm._model.problem import Problem, RandomTerm
from pglmm._model.terms import FIXED, Effect, ModelSpace


def problem_of(X, y):
    ones, covariance = np.ones(len(y)), Covariance([CovarianceBlock("independent", X.shape[1])])
    term = RandomTerm(X, Groups(np.arange(len(y)) % 2, 2), covariance)
    return Problem(likelihood("logit"), y, ones, ones, 0 * ones, X, (term,), len(y))


@pytest.mark.parametrize("hierarchy", [False, True])
def test_with_no_data_the_walk_keeps_the_prior_however_lopsided_its_offers(hierarchy):
    rng = np.random.default_rng(1)
    needs = [frozenset(each) for each in ((), (), (0, 1), ())]
    effects = [Effect(FIXED, np.array([j]), needs[j]) for j in range(4)]
    effects += [Effect(0, np.array([j]), frozenset([j] * hierarchy), j) for j in (0, 2, 3)]
    space, prior = ModelSpace(effects, []), Prior(1.0, 100, expected_terms=2)
    problem = problem_of(rng.normal(size=(8, 4)), np.arange(8.0) % 2)
    terms, block = Terms.of(problem, space, prior), Block.of(problem, space, 0)
    grams = Grams(*map(np.zeros, [(4, 4), (4, 4, 2), (4, 4, 2), 4, (4, 2), 1]))
    chances = np.array([1, 8, 2, 4, 1, 5, 11]) / 32
    tuning = Tuning(chances, chances.cumsum(), np.zeros(7), np.full(7, 1.5), np.ones(7))
    model, seen = Model(np.zeros(7, dtype=bool), np.zeros(7), 0), []
    for _ in range(10_000):
        draws = rng.random((60, UNIFORMS)), rng.standard_normal(60)
        model = walk(grams, terms, block, tuning, model, log_prior(terms, model), *draws)
        seen.append(model.inside)
    models = [frozenset(m) for n in range(8) for m in itertools.combinations(range(7), n)]
    models = [each for each in models if space.with_needs(each) == each]
    weights = special.softmax([prior.log_probability(space, each) for each in models])
    assert_allclose(np.mean(seen, axis=0), weights @ list(map(space.mask, models)), atol=0.02)


@pytest.mark.parametrize(
    ("size", "spread", "flatness"), [(0.5, 0.1, (0.9, 1)), (8, 0.5, (0.3, 0.7))]
)
def test_the_working_model_is_flattened_only_near_separation(size, spread, flatness):
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    problem = problem_of(x[:, None], 1.0 * (rng.logistic(size * x) > 0))
    learner = SiteLearner(problem, 2)
    for is_pooled in (False, True):
        draws = size * np.exp(spread * rng.normal(size=(300, 2, 1))) * x
        for f in draws:
            learner.add(State(*[None] * 5, np.zeros((2, 0)), None, f))
        sites = learner.sites(is_pooled)
    mean = (special.expit(draws) * special.expit(-draws)).mean(axis=(0, 1))
    ratios = sites.weights / mean
    assert np.ptp(ratios) < 1e-9 and flatness[0] <= ratios.mean() <= flatness[1] + 1e-9
