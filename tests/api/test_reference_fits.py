"""`glmm` against lme4 and glmmTMB. Each R call stands in `r_fits.py`."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_fits import R_FITS
from scipy import linalg
from support import reference

import pglmm


def names(wanted):
    return [name for name, entry in R_FITS.items() if wanted(entry)]


def has_one_factor(entry):
    return len({name.split(".")[0] for name in entry["covariance"]}) == 1


def fitted(name, **options):
    """The seizure counts of `epil` vary twice as much as Poisson counts. No others warn."""
    is_overdispersed = name in ("epil_laplace", "epil_quadrature")
    warns = pytest.warns(pglmm.DataWarning, match="Overdispersion")
    with warns if is_overdispersed else nullcontext():
        return reference(name).fit(**options)


def assert_reaches(fit, expected, coefficients, deviations, log_lik):
    assert fit.converged
    assert_allclose((fit.fixef() - expected.fixef) / expected.se, 0, atol=coefficients)
    assert_allclose(np.sqrt(np.diag(fit.vcov())), expected.se, rtol=0.05)
    assert fit.log_lik() == pytest.approx(expected.log_lik, abs=log_lik)
    assert fit.dispersion() == pytest.approx(expected.dispersion, rel=deviations)
    blocks = {}
    for name, matrix in expected.covariances.items():  # R names the blocks of || as g, g.1, ...
        blocks.setdefault(name.split(".")[0], []).append(matrix)
    for factor, own in blocks.items():
        ours, theirs = fit.sigma(factor).to_numpy(), linalg.block_diag(*own)
        sd = np.sqrt(np.diag(theirs))
        assert_allclose(np.sqrt(np.diag(ours)), sd, rtol=deviations)  # so a zero must be exact
        assert (np.abs(ours - theirs) <= 2.1 * deviations * np.outer(sd, sd)).all()


def assert_mcecm_reaches(name, **options):
    expected = reference(name)
    fit = fitted(name, optim_options=pglmm.OptimControl(**options), seed=1)
    assert "MCECM" in str(fit.summary())
    assert_reaches(fit, expected, coefficients=0.15, deviations=0.05, log_lik=0.2)
    return fit


@pytest.mark.parametrize("name", names(lambda e: e["exact"] and has_one_factor(e)))
def test_nuts_reaches_the_exact_maximum(name):
    assert_mcecm_reaches(name, sampler="stan")


@pytest.mark.parametrize("name", names(lambda e: e["exact"] and has_one_factor(e)))
def test_the_default_reaches_it_as_closely_as_r_does(name):
    expected = reference(name)
    assert_reaches(fitted(name), expected, coefficients=0.02, deviations=0.01, log_lik=0.01)


@pytest.mark.parametrize("name", names(lambda entry: "nAGQ" not in entry["call"]))
def test_the_laplace_engine_reaches_the_gaussian_and_laplace_fits(name):
    expected = reference(name)
    fit = fitted(name, engine="laplace")
    assert_reaches(fit, expected, coefficients=0.02, deviations=0.01, log_lik=0.01)


@pytest.mark.parametrize("name", ["cbpp_quadrature", "epil_quadrature"])
@pytest.mark.parametrize("sampler", ["random_walk", "independence"])
def test_the_metropolis_samplers_reach_the_exact_maximum(name, sampler):
    fit = assert_mcecm_reaches(name, sampler=sampler)
    assert sampler.replace("_", " ") in str(fit.summary())


@pytest.mark.parametrize("name", ["cbpp_quadrature", "epil_quadrature"])
def test_cmdstan_reaches_the_exact_maximum(cmdstan, name):
    fit = assert_mcecm_reaches(name, stan_backend="cmdstanpy")
    assert "cmdstanpy" in str(fit.summary())
