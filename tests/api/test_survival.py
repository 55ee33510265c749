import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from support import rdataset

import pglmm

FORMULA = "Surv(time, event) ~ x1 + x2 + (1 | site)"


def simulate(seed=1, n=400, sites=16, slope_sd=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=[f"x{j}" for j in range(1, 6)])
    site = np.arange(n) % sites
    slope = 0.7 + slope_sd * rng.normal(size=sites)[site]
    eta = slope * data.x1 - 0.5 * data.x2 + 0.6 * rng.normal(size=sites)[site]
    time, censor = rng.exponential(np.exp(-eta)), rng.uniform(0, 4, n)
    return data.assign(time=np.minimum(time, censor), event=time < censor, site=site)


def split_rows(data, cuts):
    rows = []
    for row in data.itertuples():
        for k, (start, end) in enumerate(zip([0, *cuts], [*cuts, np.inf], strict=True)):
            if row.time > start:
                died = int(row.event and row.time <= end)
                rows.append((died, k, min(row.time, end) - start, row.x1, row.x2, row.site))
    return pd.DataFrame(rows, columns=["died", "k", "exposure", "x1", "x2", "site"])


@pytest.fixture(scope="module")
def fit():
    return pglmm.phmm(FORMULA, simulate(), engine="laplace")


@pytest.mark.parametrize("engine", ["laplace", "mcecm"])
def test_it_equals_a_poisson_fit_on_split_rows_even_with_ties_at_the_cuts(engine):
    data, cuts = simulate(n=160), [0.2, 0.5, 1.0]
    data["time"] = np.ceil(data.time * 10) / 10
    options = pglmm.SurvivalControl(cut_points=cuts)
    ours = pglmm.phmm(FORMULA, data, survival_options=options, engine=engine, seed=1)
    split = split_rows(data, cuts)
    formula = "died ~ 0 + factor(k) + x1 + x2 + offset(log(exposure)) + (1 | site)"
    poisson = pglmm.glmm(formula, split, "poisson", engine=engine, seed=1)
    np.testing.assert_allclose(ours.fixef(), poisson.fixef()[4:], atol=2e-3)
    np.testing.assert_allclose(np.log(ours.baseline_hazard()), poisson.fixef()[:4], atol=2e-3)
    np.testing.assert_allclose(ours.variances(), poisson.variances(), rtol=1e-2)
    np.testing.assert_allclose(ours.vcov(), poisson.vcov().iloc[4:, 4:], atol=1e-4)
    # A density of times lacks the Poisson likelihood's factor of the exposure.
    exposure = split.died @ np.log(split.exposure)
    assert ours.log_lik() == pytest.approx(poisson.log_lik() - exposure, abs=0.01)
    assert ours.nobs() == len(data)


def test_kidney_matches_lme4_on_split_rows():
    # s <- survSplit(Surv(time, status) ~ ., kidney, cut = c(15, 30, 100, 200), episode = "k")
    # glmer(status ~ 0 + factor(k) + age + sex + offset(log(time - tstart)) + (1 | id), s,
    #       poisson, nAGQ = 25)
    options = pglmm.SurvivalControl(cut_points=[15, 30, 100, 200])
    formula, data = "Surv(time, status) ~ age + sex + (1 | id)", rdataset("survival/kidney")
    fit = pglmm.phmm(formula, data, survival_options=options, seed=1)
    errors = np.array([0.0108148, 0.4200306])
    assert (np.abs(fit.fixef() - [0.00456743, -1.23505886]) < 0.05 * errors).all()
    np.testing.assert_allclose(np.sqrt(np.diag(fit.vcov())), errors, rtol=0.05)
    assert fit.variances().iloc[0] == pytest.approx(0.2527498, rel=0.1)
    baseline = [-2.8265136, -2.1888823, -3.2119264, -2.7307939, -2.8682528]
    np.testing.assert_allclose(np.log(fit.baseline_hazard()), baseline, atol=0.05)
    np.testing.assert_allclose(fit.hazard_ratios().hazard_ratio, np.exp(fit.fixef()))


def test_the_default_intervals_share_the_events_equally(fit):
    data, intervals = simulate(), fit.baseline_hazard().index
    counts = pd.cut(data.time[data.event], intervals).value_counts()
    assert len(counts) == 8
    assert counts.max() - counts.min() <= 1


@pytest.mark.parametrize("ties", ["exact", "grouped"])
def test_heavy_ties_give_fewer_intervals_and_each_has_events(ties):
    data, options = (
        simulate().assign(time=lambda d: np.ceil(d.time)),
        pglmm.SurvivalControl(ties=ties),
    )
    hazard = pglmm.phmm(FORMULA, data, survival_options=options, engine="laplace").baseline_hazard()
    assert 1 < len(hazard) <= 4
    assert (hazard > 0).all()


def test_an_interval_with_no_event_has_no_hazard():
    data = simulate()
    data.loc[data.time.between(0.5, 0.8), "event"] = False
    options = pglmm.SurvivalControl(cut_points=[0.5, 0.8, 100])
    fit = pglmm.phmm(FORMULA, data, survival_options=options, engine="laplace")
    assert (fit.baseline_hazard() > 0).tolist() == [True, False, True, False]
    curves = fit.predict_survival(data.head(3), [0.4, 0.5, 0.8])
    assert (curves[0.4] > curves[0.5]).all()
    np.testing.assert_allclose(curves[0.5], curves[0.8])
    assert fit.converged


def test_survival_curves_integrate_the_hazard(fit):
    row, hazard = simulate().iloc[[5]], fit.baseline_hazard()
    spent = np.clip(0.9 - hazard.index.left, 0, hazard.index.length)
    cumulative = (
        hazard.to_numpy() @ np.asarray(spent) * np.exp(row[["x1", "x2"]].iloc[0] @ fit.fixef())
    )
    own, sd = fit.ranef().loc[5, "Intercept"], np.sqrt(fit.variances().iloc[0])
    averaged = integrate.quad(
        lambda b: np.exp(-cumulative * np.exp(b)) * stats.norm.pdf(b, 0, sd), -8, 8
    )[0]
    assert fit.predict_survival(row, [0]).iloc[0, 0] == 1
    for options, expected in [
        ({}, np.exp(-cumulative)),
        ({"fixed_only": False}, np.exp(-cumulative * np.exp(own))),
        ({"marginal": True}, averaged),
    ]:
        assert fit.predict_survival(row, [0.9], **options).iloc[0, 0] == pytest.approx(expected)


def test_response_residuals_are_martingale_residuals(fit):
    data = simulate()
    curves = fit.predict_survival(data.head(4), data.time.head(4), fixed_only=False)
    np.testing.assert_allclose(
        fit.residuals("response").head(4), data.event.head(4) + np.log(np.diag(curves))
    )


def test_the_units_of_time_change_only_the_baseline(fit):
    days = pglmm.phmm(FORMULA, simulate().assign(time=lambda d: d.time * 365), engine="laplace")
    np.testing.assert_allclose(days.fixef(), fit.fixef(), atol=1e-5)
    np.testing.assert_allclose(days.baseline_hazard() * 365, fit.baseline_hazard(), rtol=1e-4)


def test_selection_finds_the_truth_and_survives_saving(tmp_path):
    data = simulate(slope_sd=0.6)
    fit = pglmm.phmm_pen("Surv(time, event) ~ . + (. | site)", data, covar="independent", seed=1)
    assert fit.selected() == (["x1", "x2"], ["x1"])
    assert fit.baseline_hazard().nunique() == 8
    assert fit.hazard_ratios().columns.tolist() == ["hazard_ratio"]
    fit.save(tmp_path / "fit")
    loaded = pglmm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded.predict_survival(data), fit.predict_survival(data))
    assert loaded.summary() == fit.summary()
    assert all(figure.axes for figure in (fit.plot(), fit.plot_path(), fit.plot_ranef()))


def test_times_must_be_positive_and_the_response_must_be_surv():
    with pytest.raises(pglmm.InputError, match="must be positive"):
        pglmm.phmm(FORMULA, simulate().assign(time=lambda d: d.time - 0.5))
    with pytest.raises(pglmm.InputError, match=r"Surv\(time, event\)"):
        pglmm.phmm("time ~ x1 + (1 | site)", simulate())
    with pytest.raises(pglmm.InputError, match="phmm"):
        pglmm.glmm(FORMULA, simulate())
