"""Tables, effects, intervals and checks, beyond what R's figures show."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import integrate, special, stats
from support import rdataset

import pglmm

FORMULA = "y ~ x1 * arm + dose + (x1 | group)"


@pytest.fixture(scope="module")
def data():
    table = pglmm.sim_data(900, 2, 1, 18, seed=3)
    return table.assign(
        arm=np.resize(["a", "b", "$c^"], 900),
        dose=np.sin(table.group.astype(int)),
        z=table.x1 + table.y,
    )


@pytest.fixture(scope="module")
def fit(data):
    return pglmm.glmm(FORMULA, data, seed=1)


def test_between_within_degrees_follow_where_each_column_varies(fit):
    degrees = fit.coefficients().df
    assert degrees["Intercept"] == degrees["dose"] == 18 - 2 and degrees["x1"] == 18 - 1
    assert degrees["arm[T.b]"] == degrees["x1:arm[T.b]"] == 900 - 18 - 4


def test_the_table_is_the_summarys_and_its_ratios_are_exponentials(fit):
    table, ratios = fit.coefficients(0.9), fit.coefficients(0.9, exponentiate=True)
    assert_allclose(table.std_error, np.sqrt(np.diag(fit.vcov())))
    assert_allclose(table.p_value, 2 * stats.t.sf(abs(table.estimate / table.std_error), table.df))
    assert_allclose(table.upper, table.estimate + stats.t.ppf(0.95, table.df) * table.std_error)
    assert_allclose(
        np.log(ratios[["estimate", "lower", "upper"]]), table[["estimate", "lower", "upper"]]
    )
    assert f"{table.p_value['dose']:.4g}" in fit.summary() and fit.conf_int(0.9).equals(
        table[["lower", "upper"]]
    )


@pytest.mark.parametrize(("response", "family"), [("y", "binomial"), ("z", "gaussian")])
def test_anova_depends_on_no_coding_and_no_unit(data, response, family):
    other = data.assign(x1=3 * data.x1, arm=pd.Categorical(data.arm, ["b", "a", "$c^"]))
    tables = [
        pglmm.glmm(response + FORMULA[1:], each[:-37], family).anova() for each in (data, other)
    ]
    assert tables[0].df.to_dict() == {"x1": 1, "arm": 2, "dose": 1, "x1:arm": 2}
    assert_allclose(*(each[["statistic", "den_df"]] for each in tables), rtol=2e-3)


def test_a_marginal_mean_is_the_integral_over_the_random_effects(fit, data):
    table = fit.marginal_means("x1", "arm", at={"x1": [1.5], "arm": "b"})
    eta = fit.predict({"x1": [1.5], "arm": ["b"], "dose": [data.dose.mean()]}).item()
    sd = np.sqrt([1, 1.5] @ fit.sigma().to_numpy() @ [1, 1.5])
    exact = integrate.quad(lambda u: special.expit(eta + sd * u) * stats.norm.pdf(u), -9, 9)[0]
    assert table.estimate.item() == pytest.approx(exact, abs=1e-8)
    assert 0 < table.lower.item() < exact < table.upper.item() < 1


def test_marginal_effects_are_mean_differences_of_predictions(fit, data):
    def mean(**changes):
        return fit.predict(data.assign(**changes), "response", marginal=True).mean()

    effects = fit.marginal_effects().estimate
    assert effects["x1"] == pytest.approx((mean(x1=data.x1 + 1e-4) - mean()) / 1e-4, rel=1e-3)
    assert effects["arm: b - $c^"] == pytest.approx(mean(arm="b") - mean(arm="$c^"))


def test_by_default_a_refit_gives_no_effect_for_what_was_dropped():
    data = pglmm.sim_data(300, 3, 1, 10, family="gaussian", seed=1)
    fit = pglmm.glmm_pen("y ~ . + (x1 | group)", data, "gaussian").refit()
    assert list(fit.marginal_effects().index) == fit.selected().fixed == ["x1"]


def test_the_error_of_a_marginal_mean_counts_that_of_the_variance():
    rng, group = np.random.default_rng(1), np.arange(600) // 4
    data = pd.DataFrame({"group": group, "arm": np.resize(["a", "b"], 600)})
    data["y"] = rng.poisson(np.exp(1.3 * rng.normal(size=150)[group]))
    fit = pglmm.glmm("y ~ arm + (1 | group)", data, "poisson")
    again = [
        pglmm.glmm(fit.formula(), data.assign(y=y), "poisson")
        for _, y in fit.simulate(150, seed=1).items()
    ]
    spread = np.std(
        [np.log(each.predict(data[:1], "response", marginal=True).item()) for each in again]
    )
    table = fit.marginal_means("arm")
    assert table.std_error["a"] / table.estimate["a"] == pytest.approx(spread, rel=0.15)
    assert table.std_error["a"] / table.estimate["a"] > fit.coefficients().std_error["Intercept"]


def test_a_profile_on_quadrature_ends_where_a_refit_loses_the_right_likelihood(data):
    fit = pglmm.glmm("y ~ x2 + (1 | group)", data)
    for bound in fit.conf_int(method="profile").loc["x2"]:
        held = pglmm.glmm("y ~ 1 + (1 | group)", data, offset=bound * data.x2)
        assert 2 * (fit.log_lik() - held.log_lik()) == pytest.approx(3.841, abs=0.02)


def test_the_bootstrap_agrees_with_the_profile_where_groups_are_many():
    data = pglmm.sim_data(800, 1, 1, 100, family="gaussian", seed=1)
    fit = pglmm.glmm("y ~ x1 + (x1 | group)", data, "gaussian", reml=True)
    profile, drawn = (
        fit.conf_int(0.8, method, True, n_boot=200) for method in ("profile", "bootstrap")
    )
    assert drawn.index.tolist()[2:] == [
        "sd(Intercept | group)",
        "sd(x1 | group)",
        "cor(Intercept, x1 | group)",
        "sd(Residual)",
    ]
    assert ((drawn - profile).abs().max(axis=1) < 0.2 * (profile.upper - profile.lower)).all()
    assert fit.conf_int(0.8, variances=True)[2:].equals(profile[2:])


def test_with_six_groups_the_bootstrap_gives_the_exact_interval_of_their_means():
    rng, group = np.random.default_rng(1), np.arange(60) % 6
    y = 3 * rng.normal(size=6)[group] + rng.normal(size=60)
    fit = pglmm.glmm(
        "y ~ arm + (1 | group)", {"y": y, "arm": group % 2, "group": group}, "gaussian"
    )
    means = y.reshape(-1, 6).mean(axis=0)
    low, high = stats.ttest_ind(means[1::2], means[::2]).confidence_interval(0.8)
    drawn = fit.conf_int(0.8, "bootstrap", n_boot=400, seed=1).loc["arm"]
    assert_allclose(drawn, [low, high], atol=0.1 * (high - low))  # percentiles fall short by 0.16


@pytest.mark.filterwarnings("ignore:Separation")
def test_a_bootstrap_keeps_the_tail_of_refits_that_separate_and_warns_of_a_fit_that_does():
    rows = np.arange(100)
    data = {"y": (rows % 4 < 2) | (rows < 9), "rare": 1 * (rows < 10), "group": rows % 7}
    data["y"][9] = False
    fit = pglmm.glmm("y ~ rare + (1 | group)", data, engine="laplace")
    drawn = fit.conf_int(method="bootstrap", n_boot=79, seed=1).loc["rare"]
    assert drawn.lower < fit.fixef().rare - 1 and drawn.upper > 10
    data["y"][9] = True
    with pytest.warns(pglmm.DataWarning, match="separated.*profile"):
        pglmm.glmm(fit.formula(), data, engine="laplace").conf_int(method="bootstrap", n_boot=20)


def test_compare_tests_nested_fits_and_halves_the_tail_on_a_boundary():
    sleep = rdataset("lme4/sleepstudy")
    bars = ("(Days | Subject)", "(1 | Subject)", "(Days || Subject)")
    table = pglmm.compare(
        *(pglmm.glmm(f"Reaction ~ Days + {each}", sleep, "gaussian") for each in bars)
    )
    assert table.index.tolist() == [1, 2, 0] and table.parameters.tolist() == [4, 5, 6]
    assert_allclose(table.statistic[1:], [42.075, 0.0639], atol=2e-3)  # lme4's anova
    assert_allclose(table.p_value[1:], stats.chi2.sf(table.statistic[1:], 1) * [0.5, 1])


def test_compare_refuses_what_cannot_be_compared_and_tests_only_what_is_nested(data):
    def fit(formula, rows=data, **options):
        return pglmm.glmm(f"{formula} + (1 | group)", rows, "gaussian", **options)

    for fits, words in [
        ((fit("z ~ x1"), fit("z ~ x1", data[1:])), "different rows"),
        ((fit("z ~ x1"), fit("x2 ~ x1")), "responses"),
        ((fit("z ~ x1", reml=True), fit("z ~ x1 + x2", reml=True)), "same fixed effects"),
        ((fit("z ~ x1", reml=True), fit("z ~ x1")), "one is by REML"),
        ((fit("z ~ x1"),), "two or more"),
    ]:
        with pytest.raises(pglmm.InputError, match=words):
            pglmm.compare(*fits)
    assert pglmm.compare(fit("z ~ x1"), fit("z ~ x2 + dose")).p_value.isna().all()


def test_compare_puts_one_factor_and_two_on_the_same_likelihood(data):
    one, two = (
        pglmm.glmm(f"y ~ x1 + {bars}", data) for bars in ("(1 | group)", "(1 | group) + (1 | arm)")
    )
    with pytest.warns(pglmm.DataWarning, match="Laplace"):
        table = pglmm.compare(one, two)
    assert table.log_lik[0] == pytest.approx(
        pglmm.glmm(one.formula(), data, engine="laplace").log_lik()
    )


def test_r_squared_and_icc_are_nakagawas():
    sleep = rdataset("lme4/sleepstudy")
    fit = pglmm.glmm("Reaction ~ Days + (Days | Subject)", sleep, "gaussian", reml=True)
    Z = np.column_stack([np.ones(180), sleep.Days])
    fixed, random = fit.predict().var(), np.trace(Z @ fit.sigma().to_numpy() @ Z.T) / 180
    assert_allclose(
        fit.r_squared(), np.array([fixed, fixed + random]) / (fixed + random + fit.dispersion())
    )
    binary = pglmm.glmm("I(Reaction > 300) ~ Days + (1 | Subject)", sleep)
    variance = binary.variances().item()
    assert binary.icc()["Subject"] == pytest.approx(variance / (variance + np.pi**2 / 3))


def test_after_a_selection_no_table_has_p_values_and_each_has_the_note(data):
    selection = pglmm.glmm_pen(
        "z ~ x1 + x2 + y + (1 | group) - y", data.assign(z=data.z + data.dose), "gaussian", seed=1
    )
    with pytest.raises(pglmm.InputError, match="refit"):
        selection.coefficients()
    final = selection.refit(reml=True)
    direct = pglmm.glmm("z ~ x1 + (1 | group)", final.model_frame(), "gaussian", reml=True)
    assert final.log_lik() == pytest.approx(direct.log_lik()) and "REML" in final.summary()
    tables = [
        final.coefficients(),
        final.anova(),
        final.marginal_means("x1", pairwise=True, adjust="tukey"),
    ]
    for table in [*tables, final.marginal_effects("x1"), pglmm.compare(final, direct)]:
        assert table.p_value.isna().all() and "ignore the selection" in table.attrs["note"]


def test_a_reml_fit_is_saved_as_one(data, tmp_path):
    fit = pglmm.glmm("z ~ x1 + (1 | group)", data, "gaussian", reml=True)
    fit.save(tmp_path / "fit")
    assert_allclose(pglmm.load(tmp_path / "fit").coefficients(), fit.coefficients(), rtol=1e-4)
    assert fit.refit().log_lik() == pytest.approx(
        pglmm.glmm(fit.formula(), data, "gaussian").log_lik()
    )


def test_simulations_have_the_fits_means_and_variances(data):
    fit = pglmm.glmm("z ~ x1 + (1 | group)", data.assign(z=data.z + 3 * data.dose), "gaussian")
    new, same = (fit.simulate(400, each, seed=1) for each in (True, False))
    assert_allclose(same.mean(axis=1), fit.predict(fixed_only=False), atol=0.12)
    assert same.var(axis=1).mean() == pytest.approx(fit.dispersion(), rel=0.02)
    assert new.var(axis=1).mean() == pytest.approx(
        fit.dispersion() + fit.variances().item(), rel=0.06
    )


@pytest.mark.parametrize("family", ["binomial", "gaussian", "poisson"])
def test_quantile_residuals_are_uniform_under_the_true_model_even_in_tiny_groups(family):
    data = pglmm.sim_data(3000, 1, 0, 1000, family=family, beta=[0, 0.5], seed=1)
    residuals = pglmm.glmm("y ~ x1 + (1 | group)", data, family, seed=1).residuals("quantile")
    assert stats.kstest(residuals, "uniform").pvalue > 0.01


def test_the_checks_flag_arabidopsis_as_poisson():
    formula = "total.fruits ~ nutrient * amd + (1 | popu) + (1 | gen)"
    with pytest.warns(pglmm.DataWarning, match="Overdispersion"):
        fit = pglmm.glmm(formula, rdataset("lme4/Arabidopsis"), "poisson", seed=1)
    assert stats.kstest(fit.residuals("quantile"), "uniform").pvalue < 1e-10
    titles = [axes.get_title() for axes in fit.plot_checks().axes]
    assert "Dispersion: p < 0.005" in titles and "Zeros: p < 0.005" in titles


def test_plots_draw_the_tables_and_into_the_users_axes(fit):
    figure = Figure()
    axes = figure.subplots(1, 4)
    assert (
        fit.plot_effect("dose", by="arm", ax=axes[0])
        is fit.plot_effect("arm", ax=axes[1])
        is figure
    )
    assert fit.plot_coefficients(exponentiate=True, ax=axes[2]) is fit.plot(ax=axes[3]) is figure
    x, y = axes[0].lines[1].get_data()
    assert_allclose(y, fit.marginal_means("dose", "arm", at={"dose": x}).estimate["a"])
    assert_allclose(axes[1].lines[0].get_ydata(), fit.marginal_means("arm").estimate)
    assert_allclose(axes[2].lines[0].get_xdata(), np.exp(fit.fixef()[1:]))
    figure.canvas.draw()
    assert (
        pglmm.plot_mcmc(fit, ["sample_path", "autocorr"], grps=1)._repr_html_().count("<img") == 2
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.marginal_means("dosis"), "Did you mean 'dose'"),
        (lambda fit: fit.marginal_means("arm", "arm"), "term itself"),
        (lambda fit: fit.marginal_means("arm", at={"arm": "z"}), "among its levels"),
        (lambda fit: fit.marginal_means("arm", at={"x1": "high"}), "finite numbers"),
        (lambda fit: fit.marginal_effects("group"), "among the fixed effects"),
        (lambda fit: fit.conf_int(method="profil"), "Did you mean 'profile'"),
        (lambda fit: fit.refit(reml=True), "only for a Gaussian"),
        (lambda fit: fit.simulate(0), "n must be"),
        (lambda fit: fit.plot_effect("x1", ax=[1]), "one matplotlib Axes"),
    ],
)
def test_bad_input_is_refused_with_its_cause(fit, call, words):
    with pytest.raises(pglmm.InputError, match=words):
        call(fit)
