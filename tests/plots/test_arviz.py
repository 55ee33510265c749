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


def test_the_laplace_engine_has_no_chains_and_draws_from_its_normal_approximation(data):
    data = data.assign(other=np.arange(400) % 7, z=data.x1 + 2 * data.y)
    fit = pglmm.glmm("y ~ x1 + (1 | group)", data, engine="laplace")
    with pytest.raises(pglmm.InputError, match="engine='mcecm'"):
        fit.diagnostics()
    draws = fit.to_arviz().posterior["ranef"].sel(term="Intercept")
    chance = fit.predict(type="response", fixed_only=False)
    precision = (chance * (1 - chance)).groupby(data.group).sum() + 1 / fit.variances().item()
    assert_allclose(draws.mean(["chain", "draw"]), fit.ranef()["Intercept"], atol=0.03)
    assert_allclose(draws.std(["chain", "draw"]), precision**-0.5, rtol=0.08)
    crossed = pglmm.glmm("z ~ (1 | group) + (1 | other)", data, "gaussian").to_arviz()
    assert set(crossed.posterior.data_vars) == {"ranef_group", "ranef_other"}


@pytest.fixture(scope="module")
def average(data):
    return pglmm.glmm_average("y ~ x1 + (x1 | group)", data, draws=250, seed=1)


def test_the_pointwise_log_likelihood_is_that_of_each_draw(average, data):
    result = average.to_arviz()
    draw = result.posterior.sel(chain=2, draw=7)
    coefficients = (
        draw["fixef"].to_numpy() + draw["ranef"].sel(group=data.group.to_numpy()).to_numpy()
    )
    eta = coefficients[:, 0] + coefficients[:, 1] * data.x1
    assert_allclose(
        result.log_likelihood["y"].sel(chain=2, draw=7), data.y * eta - np.logaddexp(0, eta)
    )
    assert result.posterior_predictive["y"].mean() == pytest.approx(data.y.mean(), abs=0.01)
    assert (result.observed_data["weights"] == 1).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_loo_compare_and_the_predictive_check_work_on_fits_and_averages(average, fit, data):
    import arviz
    import matplotlib.pyplot as plt

    null = pglmm.glmm("y ~ (1 | group)", data, seed=1)
    each = {"average": average.to_arviz(), "fit": fit.to_arviz(), "null": null.to_arviz()}
    assert arviz.compare(each).index[-1] == "null"
    for result in (each["average"], each["fit"]):
        loo = arviz.loo(result)
        assert 3 < (loo.p_loo if hasattr(loo, "p_loo") else loo.p) < 12
        if arviz.__version__.startswith("0."):
            assert arviz.plot_ppc(result, num_pp_samples=5).lines
        else:
            assert arviz.plot_ppc_pava(result, backend="matplotlib").viz is not None
    plt.close("all")
