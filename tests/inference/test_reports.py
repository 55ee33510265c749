"""REML, tests, profiles and means against lme4, lmerTest and emmeans. See tests/r_reports.R."""

import json
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from r_reports import FIGURES, JOBS, data_of

import pglmm

R = json.loads(FIGURES.read_text())
GAUSSIAN = [name for name, job in JOBS.items() if job.family == "gaussian"]


@cache
def fitted(name, reml=True):
    job = JOBS[name]
    options = {"reml": reml} if job.family == "gaussian" else {"engine": "laplace"}
    return pglmm.glmm(job.formula, data_of(name), job.family, **options)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_reml_is_lmers(name):
    fit = fitted(name)
    table, sd = fit.coefficients(), np.sort([*fit.variances(), fit.dispersion()]) ** 0.5
    assert -2 * fit.log_lik() == pytest.approx(R[f"{name} criterion"][0], abs=1e-4)
    assert_allclose(table.estimate, R[f"{name} estimate"], rtol=1e-4, atol=1e-6)
    assert_allclose(table.std_error, R[f"{name} std_error"], rtol=1e-4)
    assert_allclose(sd, R[f"{name} sd"], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_degrees_of_freedom_and_f_tests_are_lmertests(name):
    tests = fitted(name).anova()
    assert_allclose(fitted(name).coefficients().df, R[f"{name} df"], rtol=0.01)
    assert_allclose(fitted(name, reml=False).coefficients().df, R[f"{name} ml_df"], rtol=0.01)
    assert_allclose(tests.statistic.astype(float), R[f"{name} F"], rtol=0.01)
    assert_allclose(tests.den_df.astype(float), R[f"{name} den_df"], rtol=0.01)


@pytest.mark.parametrize("name", [name for name, job in JOBS.items() if job.profile])
def test_profile_intervals_are_lme4s(name):
    ours, theirs = fitted(name).conf_int(method="profile", variances=True), R[f"{name} profile"]
    ours, theirs = (
        each[np.argsort(each[:, 1])] for each in (ours.to_numpy(), np.reshape(theirs, (-1, 2)))
    )
    assert_allclose(ours, theirs, rtol=0.01)


@pytest.mark.parametrize("name", [name for name, job in JOBS.items() if job.means])
def test_marginal_means_and_their_differences_are_emmeans(name):
    term, *by = JOBS[name].means.split(" | ")
    columns = ["estimate", "std_error", "df"][: 2 + (name in GAUSSIAN)]
    for what in ("means", "pairs"):
        ours = fitted(name).marginal_means(
            term, by, what == "pairs", marginal=False, adjust="tukey"
        )
        assert_allclose(
            ours[columns], np.reshape(R[f"{name} {what}"], (-1, 3))[:, : len(columns)], rtol=0.01
        )
    if name in GAUSSIAN:
        assert_allclose(ours.p_value, R[f"{name} tukey"], rtol=0.02, atol=1e-6)
