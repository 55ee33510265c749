import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import STRUCTURES, central_differences

from pglmm._model.covariance import Covariance

pytestmark = pytest.mark.parametrize("structure", STRUCTURES)


def random_gamma(structure):
    covariance = Covariance(STRUCTURES[structure])
    parameters = np.random.default_rng(1).normal(size=covariance.size)
    return covariance, parameters, covariance.matrix(parameters)


def test_parameters_survive_the_trip_through_gamma(structure):
    covariance, parameters, gamma = random_gamma(structure)
    assert np.array_equal(covariance.parameters(gamma), parameters)


@pytest.mark.parametrize("some", [slice(None), slice(None, None, 2)])
def test_pull_back_is_the_chain_rule(structure, some):
    covariance, parameters, gamma = random_gamma(structure)
    Z, columns = (
        np.random.default_rng(2).normal(size=(9, len(gamma))),
        np.arange(gamma.shape[1])[some],
    )
    loaded = covariance.loaded(Z, parameters, columns)
    assert_allclose(loaded, Z @ gamma[:, some], atol=1e-12)
    expected = central_differences(
        lambda x: np.sin(Z @ covariance.matrix(x)[:, some]).sum(), parameters
    )
    assert_allclose(covariance.pull_back(Z, np.cos(loaded), columns), expected, atol=1e-7)


@pytest.mark.parametrize("dropped", [[], [0]])
def test_the_canonical_form_keeps_sigma_and_the_structure(structure, dropped):
    covariance, parameters, _ = random_gamma(structure)
    parameters *= ~np.isin(covariance.row_of, dropped)
    gamma, canonical = map(covariance.matrix, (parameters, covariance.canonical(parameters)))
    assert_allclose(canonical @ canonical.T, gamma @ gamma.T, atol=1e-12)
    assert_allclose(covariance.variances(parameters), np.diag(gamma @ gamma.T))
    assert np.array_equal(covariance.alive(parameters), gamma.any(axis=1))
    if structure != "factor":
        assert (np.diag(canonical) >= 0).all() and not canonical[:, dropped].any()


@pytest.mark.parametrize("dropped", [[], [0]])
def test_degrees_of_freedom_are_the_dimension_of_the_set_of_sigmas(structure, dropped):
    covariance, parameters, _ = random_gamma(structure)
    moving = ~np.isin(covariance.row_of, dropped)

    def sigma(x):
        gamma = covariance.matrix(x * moving)
        return (gamma @ gamma.T).ravel()

    rank = np.linalg.matrix_rank(central_differences(sigma, parameters), tol=1e-6)
    assert covariance.degrees_of_freedom(covariance.matrix(moving).any(axis=1)) == rank
