"""The ArviZ adapter. These run under both ArviZ 0.x and 1.x, on simulated data only."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pglmm
from pglmm._results.result import Result

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing:FutureWarning")


@pytest.fixture(scope="module")
def data():
    frame = pglmm.sim_data(n=400, ptot=1, pnonzero=1, nstudies=5, seed=2)
    return frame.assign(group="site " + frame.group.astype(str), x1=3 * frame.x1 + 1)[::-1]


@pytest.fixture(scope="module")
def fit(data):
    return pglmm.glmm("y ~ x1 + (x1 | group)", data, seed=1)


def test_the_container_is_that_of_the_installed_arviz(fit):
    import arviz

    expected = "InferenceData" if arviz.__version__.startswith("0.") else "DataTree"
    assert type(fit.to_arviz()).__name__ == expected


def test_there_are_two_different_chains_with_named_dimensions(fit):
    draws = fit.to_arviz().posterior["ranef"]
    assert dict(draws.sizes) == {"chain": 2, "draw": 500, "group": 5, "term": 2}
    assert draws["term"].values.tolist() == ["Intercept", "x1"]
    assert abs(np.corrcoef(draws.sel(group="site 2", term="x1"))[0, 1]) < 0.2


def test_the_draws_have_the_posterior_moments_of_quadrature(fit, data):
    rows = data[data.group == "site 4"]
    axis = np.linspace(-6, 6, 161)
    u = np.stack(np.meshgrid(axis, axis)).reshape(2, -1)
    b = np.linalg.cholesky(fit.sigma()) @ u
    eta = fit.predict(rows).to_numpy()[:, None] + b[0] + np.outer(rows.x1, b[1])
    mass = np.exp(rows.y.to_numpy() @ eta - np.logaddexp(0, eta).sum(0) - (u**2).sum(0) / 2)
    mean = np.average(b, 1, mass)
    table = fit.diagnostics().loc["site 4"]
    assert (abs(table["mean"] - mean) < 5 * table["mcse_mean"]).all()
    assert_allclose(table["sd"], np.sqrt(np.average(b**2, 1, mass) - mean**2), rtol=0.15)


def test_the_statistics_and_the_observed_data_come_along(fit, data):
    result = fit.to_arviz()
    assert {"diverging", "energy", "lp", "step_size"} <= set(result.sample_stats.data_vars)
    assert result.sample_stats["diverging"].dims == ("chain", "draw")
    assert_array_equal(result.observed_data["y"], data.y)
    assert_array_equal(result.observed_data["row"], data.index)


def test_diagnostics_match_arvizs_own_summary(fit):
    import arviz

    ours, theirs = fit.diagnostics(), arviz.summary(fit.to_arviz(), round_to=8)
    for column in ("mean", "r_hat", "ess_bulk", "mcse_mean"):
        expected = [theirs.loc[f"ranef[{group}, {term}]", column] for group, term in ours.index]
        assert_allclose(ours[column], np.array(expected, dtype=float), rtol=1e-4)
    assert ours["ess_tail"].min() > 200


def test_chains_that_disagree_show_in_their_own_row(fit):
    draws = fit._result.with_draws.estimate.draws
    effects = draws.effects.copy()
    effects[2, :, 500:] += 5
    estimate = replace(fit._estimate, draws=replace(draws, effects=effects))
    r_hat = pglmm.Fit(Result(fit._design, estimate)).diagnostics()["r_hat"]
    assert r_hat["site 3"].max() > 1.5
    assert r_hat.drop("site 3").max() < 1.05


def test_changing_the_result_does_not_change_the_fit(fit):
    before, result = fit.diagnostics(), fit.to_arviz()
    result.posterior["ranef"].values[:] = 0
    result.observed_data["y"].values[:] = 7
    pd.testing.assert_frame_equal(fit.diagnostics(), before)
    assert fit.to_arviz().observed_data["y"].max() == 1


def test_dates_and_tuples_become_text_labels(data):
    days = pd.to_datetime("2020-01-0" + data.group.str[-1]).dt.tz_localize("UTC")
    given = data.assign(group=days).set_index(["y", "x1"], drop=False)
    result = pglmm.glmm("x1 ~ y + (0 + y | group)", given.assign(x1=given.x1 + days.dt.day.values),
                        "gaussian", seed=1).to_arviz()  # fmt: skip
    assert result.posterior["group"].values[0] == "2020-01-01 00:00:00+00:00"
    assert result.observed_data["row"].dtype.kind == "U"


def test_a_fit_with_no_variance_has_no_terms():
    same = pd.DataFrame({"y": [0, 1, 1, 0] * 10, "group": np.repeat(range(5), 8)})
    fit = pglmm.glmm("y ~ 1 + (1 | group)", same, seed=1)
    assert fit.to_arviz().posterior["ranef"].sizes["term"] == 0
    assert fit.diagnostics().empty
    assert "r_hat" in fit.diagnostics()


def test_the_laplace_engine_says_that_it_has_no_draws(data):
    fit = pglmm.glmm("y ~ x1 + (1 | group)", data, engine="laplace")
    for member in (fit.to_arviz, fit.diagnostics):
        with pytest.raises(pglmm.InputError, match="engine='mcecm'"):
            member()
