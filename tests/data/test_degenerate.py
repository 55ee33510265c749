"""Data at the edge of what a mixed model can say."""

import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from fitters import FITTERS, WITH_A_FAMILY, fit, table
from scipy import optimize, special, stats

import pglmm

ENGINES = ["mcecm", "laplace"]


def is_finite(fitted):
    numbers = [fitted.fixef(), fitted.variances(), fitted.residuals(), fitted.bic()]
    return all(np.isfinite(each).all() for each in numbers)


@pytest.mark.parametrize("engine", ENGINES)
def test_groups_that_explain_nothing_give_the_plain_glm(engine):
    # Copies of two small tables, one for each arm, so groups differ by the arm alone.
    arms = [table(seed, n=30).assign(arm=arm) for arm, seed in enumerate([1, 2])]
    data = pd.concat([arms[g % 2].assign(g=g) for g in range(10)])
    X, y = np.column_stack([np.ones(300), data["x2"], data["arm"]]), data["y"].to_numpy()
    glm = optimize.root(lambda beta: X.T @ (y - special.expit(X @ beta)), np.zeros(3)).x
    ours = pglmm.glmm("y ~ x2 + arm + (1 | g)", data, engine=engine, seed=1)
    assert ours.variances().tolist() == [0]
    np.testing.assert_allclose(ours.fixef(), glm, atol=1e-4)
    assert ours.log_lik() == pytest.approx(stats.bernoulli.logpmf(y, special.expit(X @ glm)).sum())


@pytest.mark.parametrize("engine", ENGINES)
def test_counts_with_one_row_for_each_group_give_the_overdispersion(engine):
    rng = np.random.default_rng(1)
    data = {"y": rng.poisson(np.exp(2 + 0.7 * rng.normal(size=300))), "g": np.arange(300)}
    ours = pglmm.glmm("y ~ 1 + (1 | g)", data, "poisson", engine=engine, seed=1)
    assert ours.variances().iloc[0] ** 0.5 == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize("name", [name for name in FITTERS if "pen" in name or "lasso" in name])
def test_every_method_works_when_nothing_is_selected(name, tmp_path):
    data = pd.concat([table(7, n=30).assign(g=g) for g in range(6)], ignore_index=True)
    data = pd.concat([data, data.assign(x2=-data.x2, x3=-data.x3)], ignore_index=True)
    empty = fit(name, data, "x2 + x3 + (1 | g)" if "lasso" in name else "x2 + x3 + (x2 + x3 | g)")
    assert empty.selected() == ([], [])
    assert not empty.variances().any() and not empty.ranef().to_numpy().any()
    assert empty.predict(data, fixed_only=False).nunique() == 1
    assert is_finite(empty) and empty.coef().shape[0] == 6
    assert empty.refit().log_lik() == pytest.approx(empty.log_lik(), abs=1e-3)
    assert len(empty.refit().conf_int()) == (not name.startswith("phmm"))
    assert "<table" in empty.summary()._repr_html_()
    assert all(figure.axes for figure in (empty.plot(), empty.plot_path(), empty.plot_ranef()))
    empty.save(tmp_path / "fit")
    assert pglmm.load(tmp_path / "fit").fixef().equals(empty.fixef())
    if name.endswith("mcecm"):
        assert empty.diagnostics().empty
        assert empty.to_arviz().observed_data is not None
        assert pglmm.plot_mcmc(empty)["sample_path"] is not None


@pytest.mark.parametrize("name", FITTERS)
def test_a_rare_dummy_that_separates_is_named(name):
    data = table().assign(rare=0)
    data.loc[data.index[data["y"] == 0][:6], "rare"] = 1
    with pytest.warns(pglmm.DataWarning, match="Separation.* along 'rare',"):
        ours = fit(name, data, "x1 + x2 + rare + (1 | g)", fixef_no_pen="rare")
    assert is_finite(ours) and "Separation" in str(ours.summary())
    assert ours.fixef()["x2"] < 0


@pytest.mark.parametrize("name", WITH_A_FAMILY)
def test_groups_of_all_zeros_or_all_ones_are_no_fault(name):
    data = table()
    ours = fit(name, data.assign(y=data["y"].mask(data["g"] == 0, 0).mask(data["g"] == 1, 1)))
    assert is_finite(ours) and ours.converged
    assert (ours.ranef()["Intercept"].idxmin(), ours.ranef()["Intercept"].idxmax()) == (0, 1)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("I(g > 3) ~ x1 + (1 | g)", "never varies within a group of 'g'"),
        ("y ~ x1 + factor(g) + (1 | g)", "already give each group of 'g' its own mean"),
        ("y ~ x1 + (1 | g) + (1 | site)", "'g' and 'site' form the same groups"),
        ("y ~ x1 + (arm | g)", "'Intercept', 'arm' by 'g' are not identified"),
    ],
)
@pytest.mark.filterwarnings("ignore::pglmm.ConvergenceWarning", "ignore:Separation|The Laplace")
def test_a_variance_that_the_layout_cannot_determine_is_flagged(formula, words):
    data = table().eval("site = 10 - g").eval("arm = g % 2")
    with pytest.warns(pglmm.DataWarning, match=words):
        pglmm.glmm(formula, data, engine="laplace")


@pytest.mark.parametrize("name", WITH_A_FAMILY)
def test_counts_near_a_million(name):
    data, rng = table(), np.random.default_rng(1)
    eta = 12 + 0.3 * rng.normal(size=8)[data["g"]] + 0.3 * data["x1"] - 0.3 * data["x2"]
    ours = fit(name, data.assign(y=rng.poisson(np.exp(eta))), family="poisson")
    assert is_finite(ours) and ours.converged
    np.testing.assert_allclose(ours.fixef()[1:], [0.3, -0.3, 0], atol=0.002)


@pytest.mark.parametrize("engine", ENGINES)
def test_groups_of_fifty_thousand_rows_give_the_likelihood_of_their_totals(engine):
    successes = np.array([10_000, 25_000, 32_000])
    rows = {"y": (np.arange(50_000) < successes[:, None]).ravel(), "g": np.repeat(range(3), 50_000)}
    few = pglmm.OptimControl(nmc_max=100, nmc_report=300, nmc_burnin=20, m=200)
    ours = pglmm.glmm("y ~ (1 | g)", rows, engine=engine, optim_options=few, seed=1)
    totals = pglmm.glmm("cbind(s, 50000 - s) ~ (1 | g)", {"s": successes, "g": range(3)}, seed=1)
    constant = -np.log(50_001) - special.betaln(successes + 1, 50_001 - successes)
    assert ours.log_lik() + constant.sum() == pytest.approx(totals.log_lik(), abs=0.1)
    assert ours.variances().iloc[0] == pytest.approx(totals.variances().iloc[0], rel=0.02)


INTERRUPTED = """
import pglmm, pglmm._selection.search as search
step = search.Search._step
def announced(*arguments):
    print("searching", flush=True)
    return step(*arguments)
search.Search._step = announced
data = pglmm.sim_data(3000, 20, 2, 20, seed=1)
pglmm.glmm_pen("y ~ . + (. | group)", data, seed=1)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_search_and_leaves_nothing(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        assert process.stdout.readline() == "searching\n"
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate()[1]
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)
