"""What the figures show, read back from their artists."""

import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from support import rdataset

import pglmm
from pglmm._results.result import Result
from pglmm._results.tables import named_draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # such as a collapsed layout


def gaussian(n=300, ptot=3, groups=4, seed=1):
    return pglmm.sim_data(n, ptot, min(ptot, 2), groups, family="gaussian", seed=seed)


def words(figure):
    return " ".join(" ".join(t.get_text().split()) for t in figure.findobj(Text))


def pixels(figure):
    buffer = io.BytesIO()
    figure.savefig(buffer, format="rgba", dpi=50)
    return buffer.getvalue()


def line(axes, label):
    return next(each for each in axes.lines if each.get_label() == label)


def stars(figure):
    return [(a, *m.get_xydata()[0]) for a in figure.axes for m in a.lines if m.get_marker() == "*"]


def every_figure(fit):
    return [fit.plot(), fit.plot_path(), fit.plot_ranef(), *pglmm.plot_mcmc(fit, "all").values()]


@pytest.fixture(scope="module")
def fit():
    data = gaussian().assign(group=lambda d: (d.group * 4).astype(str))
    return pglmm.glmm_pen("y ~ . + (. | group)", data, "gaussian", covar="independent", seed=1)


@pytest.fixture(scope="module")
def counts():
    data = pglmm.sim_data(120, 1, 1, 8, sd_raneff=0.7, family="poisson", seed=1)
    return pglmm.glmm("y ~ x1 + (1 | group)", data, "poisson", seed=1)


@pytest.fixture(scope="module")
def chains(fit):
    """The chains of x2 in group "8"."""
    draws = named_draws(fit._design, fit._result.with_draws.estimate)
    return draws.values[:, :, draws.groups.get_loc("8"), draws.terms.index("x2")]


def panel(fit, kind, **options):
    (axes,) = pglmm.plot_mcmc(fit, kind, grps=8, vars="x2", **options)[kind].axes
    return axes


# plot_mcmc


def test_sample_paths_and_cumulative_sums_are_those_of_the_chains(fit, chains):
    assert_array_equal([each.get_ydata() for each in panel(fit, "sample_path").lines], chains)
    sums = [each.get_ydata() for each in panel(fit, "cumsum").lines[:2]]
    assert_allclose(np.diff(sums, prepend=0) + chains.mean(), chains)


def test_autocorrelations_are_scipys(fit, chains):
    centred = chains[1] - chains[1].mean()
    expected = signal.correlate(centred, centred)[len(centred) - 1 :][:31] / (centred @ centred)
    assert_allclose(panel(fit, "autocorr").lines[1].get_ydata(), expected, atol=1e-12)


def test_a_histogram_counts_every_draw_in_bins_of_the_given_width(fit, chains):
    heights, edges, _ = panel(fit, "histogram", bin_width=0.05).patches[-1].get_data()
    assert_allclose(np.diff(edges), 0.05)
    assert_array_equal(heights, np.histogram(chains, edges)[0])
    assert heights.sum() == chains.size


def test_groups_are_columns_and_terms_are_rows_in_the_order_asked(fit):
    def layout(**options):
        grid = pglmm.plot_mcmc(fit, **options)["sample_path"].axes
        titles = [axes.get_title().split()[-1] for axes in grid if axes.get_title()]
        return titles, [axes.get_ylabel() for axes in grid if axes.get_ylabel()]

    assert layout(vars="x1") == (["12", "16", "4", "8"], ["x1"])
    assert layout(vars="x1", numeric_grp_order=True)[0] == ["4", "8", "12", "16"]
    assert layout(grps=["8", 4], vars=["x2", "Intercept"]) == (["8", "4"], ["x2", "Intercept"])


def test_all_gives_the_four_kinds_and_a_dropped_slope_is_explained(fit):
    figures = pglmm.plot_mcmc(fit, "ALL", grps="4", vars=["x1", "x3"])
    assert list(figures) == ["sample_path", "autocorr", "cumsum", "histogram"]
    assert "No variance, so no draws: 'x3'" in words(figures["cumsum"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"plots": "sample.path"}, "Did you mean 'sample_path'"),
        ({"plots": []}, "plots is empty"),
        ({"grps": "nowhere"}, "not among the groups"),
        ({"grps": [[4]]}, "labels of groups"),
        ({"vars": "x9"}, "vars names 'x9'"),
        ({"bin_width": 0}, "bin_width must be"),
        ({"plots": "histogram", "bin_width": 1e-9}, "Give a larger one"),
        ({"numeric_grp_order": "yes"}, "True or False"),
        ({"groups": "4"}, "Did you mean 'grps'"),
    ],
)
def test_bad_arguments_are_refused(fit, options, message):
    with pytest.raises(pglmm.InputError, match=message):
        pglmm.plot_mcmc(fit, **options)


# plot


def test_residuals_are_pearson_if_gaussian_and_deviance_otherwise(fit, counts):
    for each, kind in [(fit, "pearson"), (counts, "deviance")]:
        (axes,) = each.plot().axes
        expected = np.column_stack([each.fitted(fixed_only=False), each.residuals(kind)])
        assert_array_equal(axes.collections[0].get_offsets(), expected)
        assert axes.get_ylabel() == f"{kind.capitalize()} residual"
    points = counts.plot("working", fixed_only=True).axes[0].collections[0].get_offsets()
    assert_array_equal(points.T, [counts.fitted(), counts.residuals("working")])


# plot_path


def test_both_stages_show_their_estimates_and_the_chosen_model():
    options = {"covar": "independent", "tuning_options": pglmm.SelectControl(bic_option="BICq")}
    fit = pglmm.glmm_pen("y ~ . + (. | group)", gaussian(), "gaussian", seed=1, **options)
    figure, table, path = fit.plot_path(), fit.results_all, fit.path()
    grid, best = np.reshape(figure.axes, (3, 2)), table[table.chosen].iloc[0]
    for column, stage, along in zip(grid.T, (1, 2), ("lambda1", "lambda0"), strict=True):
        own = table.stage == stage
        assert_array_equal(
            line(column[0], "x1").get_data(), [table[along][own], path.fixef.x1[own]]
        )
        assert_array_equal(line(column[1], "x2").get_ydata(), path.variances["group", "x2"][own])
        assert_allclose(column[2].lines[0].get_ydata(), table.criterion[own] - best.criterion)
    assert stars(figure) == [(grid[2, 1], best.lambda0, 0)]


def row_labels(axes):
    return [text.get_text() for text in axes.get_yticklabels()]


def with_evidence(fit, **changes):
    path = fit._estimate.path
    path = replace(path, evidence=replace(path.evidence, **changes))
    return pglmm.Fit(Result(fit._design, replace(fit._estimate, path=path)))


def test_the_model_that_the_evidence_chose_is_on_no_sweep(fit):
    figure, table = fit.plot_path(), fit.results_all
    *sweeps, moves, _ = figure.axes
    for axes, stage in zip(np.reshape(sweeps, (3, 2))[2], (1, 2), strict=True):
        expected = table.criterion[table.stage == stage] - table.criterion[table.chosen].item()
        assert_allclose(axes.lines[0].get_ydata(), expected)
    assert [axes for axes, *_ in stars(figure)] == [moves]


def test_the_moves_climb_to_the_chosen_model(fit):
    moves = ["start", "+x1", r"−$\nothing{$ +x2"]
    figure = with_evidence(fit, moves=moves, log_posteriors=[-30.0, -12.0, -10.0]).plot_path()
    axes = figure.axes[-2]
    assert (row_labels(axes), axes.lines[0].get_xdata().tolist()) == (moves, [-20, -2, 0])
    assert stars(figure) == [(axes, 0, 2)] and pixels(figure)
    long = with_evidence(fit, moves=["start"] + ["+x1"] * 40, log_posteriors=list(range(41)))
    assert "the last 25 of 40 moves" in words(long.plot_path())


def test_the_bars_are_the_evidence_of_the_kept_terms_and_then_of_the_near_misses(fit):
    axes, evidence, kept = fit.plot_path().axes[-1], fit.evidence(), fit.selected(terms=True)
    expected = pd.concat([evidence.fixed, evidence.random.rename("({} | group)".format)])
    names, count = row_labels(axes), len(kept.fixed) + len(kept.random)
    assert dict(zip(names, axes.containers[0].datavalues, strict=True)) == expected.to_dict()
    assert set(names[:count]) == {*kept.fixed, *map("({} | group)".format, kept.random)}
    colours = [bar.get_facecolor() for bar in axes.patches]
    assert colours.count(colours[0]) == count < len(colours)


def test_of_many_candidates_the_bars_show_the_weakest_kept_and_five_misses():
    data = gaussian(ptot=60)
    data["y"] += 2 * data.loc[:, "x1":"x30"].sum(axis=1)
    options = {"engine": "laplace", "tuning_options": pglmm.SelectControl(nlambda=4)}
    fit = pglmm.glmm_pen("y ~ . + (1 | group)", data, "gaussian", **options)
    figure, kept = fit.plot_path(), fit.evidence().fixed[fit.selected().fixed]
    names = row_labels(figure.axes[-1])
    assert (set(names[:25]), len(names)) == (set(kept.nsmallest(25).index), 30)
    assert f"Weakest 25 of {len(kept)} kept" in words(figure) and pixels(figure)


def test_a_selection_without_candidates_says_so():
    fit = pglmm.glmm_pen("y ~ x1 + (1 | group)", gaussian(), "gaussian", fixef_no_pen="x1", seed=1)
    assert "No term was a candidate" in words(fit.plot_path()) and pixels(fit.plot_path())


def test_a_full_grid_shows_the_two_sweeps_through_the_chosen_model():
    control = pglmm.SelectControl(search="full_grid", lambda0_seq=[0, 0.1, 1], nlambda=4)
    fit = pglmm.glmm_pen(
        "y ~ . + (x1 + x3 | group)", gaussian(), "gaussian", tuning_options=control
    )
    figure, best = fit.plot_path(), fit.results_all.query("chosen").iloc[0]
    assert [x for _, x, _ in stars(figure)] == [best.lambda1, best.lambda0]
    x, y = line(figure.axes[1], "x1").get_data()
    assert_allclose(x, [0, 0.1, 1])
    assert y[x == best.lambda0] == fit.fixef()["x1"]
    assert figure.axes[1].get_xlim()[0] <= 0


def test_thousands_of_coefficients_name_a_few_and_count_the_rest():
    data = gaussian(n=100, ptot=2000)
    fit = pglmm.glmm_lasso("y ~ . + (1 | group)", data, "gaussian", refit="threshold")
    figure, ever = fit.plot_path(), fit.path().fixef.iloc[:, 1:].any().sum()
    names = [text.get_text() for text in figure.axes[1].get_legend().get_texts()]
    assert {"x1", "x2"} <= set(names[:11])
    assert sum(int(name.split()[0]) for name in names[11:]) == ever - 11
    assert figure.axes[-1].get_xlabel() == "Threshold"
    assert pixels(figure)


def test_models_that_did_not_converge_are_crossed(fit):
    first, *rest = fit._estimate.path.steps
    failed = replace(first, model=replace(first.model, converged=False))
    estimate = replace(fit._estimate, path=replace(fit._estimate.path, steps=[failed, *rest]))
    assert "Not converged" in words(pglmm.Fit(Result(fit._design, estimate)).plot_path())
    assert "Not converged" not in words(fit.plot_path())


# plot_ranef


def intervals(axes, labelled):
    bounds = np.array(axes.collections[0].get_segments())[:, :, 0]
    return pd.DataFrame(bounds, [text.get_text() for text in labelled.get_yticklabels()])


@pytest.mark.parametrize(
    ("formula", "data", "factor", "level", "sds"),
    [  # sqrt(diag(attr(ranef(m)[[factor]], "postVar")[, , 1])) in lme4, with REML = FALSE
        ("Reaction ~ Days + (Days | Subject)", "sleepstudy", "Subject", "308", [11.873, 2.27108]),
        ("diameter ~ (1 | plate) + (1 | sample)", "Penicillin", "plate", "a", [0.270765]),
        ("diameter ~ (1 | plate) + (1 | sample)", "Penicillin", "sample", "A", [0.201286]),
        (
            "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)",
            "cbpp",
            None,
            "1",
            [0.3483],
        ),
    ],
)
def test_intervals_use_lme4s_conditional_variances(formula, data, factor, level, sds):
    family = "binomial" if data == "cbpp" else "gaussian"
    fit = pglmm.glmm(formula, rdataset(f"lme4/{data}"), family, engine="laplace")
    grid = fit.plot_ranef(factor, level=0.9).axes
    for axes, mode, sd in zip(grid, fit.ranef(factor).iloc[0], sds, strict=True):
        bounds = intervals(axes, grid[0]).loc[level]
        assert_allclose(bounds - mode, stats.norm.interval(0.9, 0, sd), rtol=1e-3)


def test_a_blocks_intervals_are_those_of_the_normal_posterior():
    rng = np.random.default_rng(0)
    Z, x = rng.normal(size=(80, 9)) * 3, rng.normal(size=(80, 1))
    y = Z[:, :5] @ rng.normal(size=5) + Z[:, 5:] @ rng.normal(size=4) + rng.normal(size=80)
    fit = pglmm.vc_fit(y, x, {"a": Z[:, :5], "b": Z[:, 5:]}, "gaussian")
    precision = Z.T @ Z / fit.dispersion() + np.diag(1 / np.repeat(fit.variances(), [5, 4]))
    (axes,) = fit.plot_ranef("b").axes
    bounds = intervals(axes, axes).loc[fit.ranef("b").index.astype(str)]
    sd = np.sqrt(np.diag(np.linalg.inv(precision)))[5:]
    assert_allclose(bounds[1] - bounds[0], 2 * stats.norm.ppf(0.975) * sd, rtol=1e-6)


def test_intervals_under_mcecm_hold_their_share_of_the_draws(counts):
    (axes,) = counts.plot_ranef(level=0.8).axes
    draws = named_draws(counts._design, counts._result.with_draws.estimate).values[..., 0]
    low, high = intervals(axes, axes).loc[counts.ranef().index.astype(str)].to_numpy().T
    assert_allclose(((low < draws) & (draws < high)).mean(axis=(0, 1)), 0.8, atol=0.01)
    assert_array_equal(axes.lines[0].get_xdata(), np.sort(counts.ranef()["Intercept"]))


# Every figure


def test_many_groups_are_thinned_and_the_figure_says_so():
    fit = pglmm.glmm("y ~ x1 + (1 | group)", gaussian(2000, groups=500), "gaussian", seed=1)
    figure, modes = fit.plot_ranef(), fit.ranef()["Intercept"]
    assert "Showing 40 of 500 groups" in words(figure)
    assert figure.axes[0].lines[0].get_xdata()[[0, -1]].tolist() == [modes.min(), modes.max()]
    assert "Showing 6 of 500 groups" in words(pglmm.plot_mcmc(fit)["sample_path"])
    with pytest.raises(pglmm.InputError, match="Give fewer grps"):
        pglmm.plot_mcmc(fit, grps=modes.index)


def test_names_stay_text_and_a_loaded_fit_draws_the_same_pixels(tmp_path):
    odd = r"_$\nothing{$"  # not valid as mathematics, so reading it as that would raise
    data = gaussian(groups=3).assign(group=lambda d: odd + d.group.astype(str))
    data = data.rename(columns={"x1": odd, "group": odd + "g"}).drop(columns=["x2", "x3"])
    fit = pglmm.glmm_pen(f"y ~ . + (0 + . | `{odd}g`)", data, "gaussian", seed=1)
    fit.save(tmp_path / "fit")
    ours, loaded = every_figure(fit), every_figure(pglmm.load(tmp_path / "fit"))
    assert list(map(pixels, ours)) == list(map(pixels, loaded))
    assert all(odd in words(figure) for figure in ours[1:])
    with pytest.raises(pglmm.InputError, match="labels that are numbers"):
        pglmm.plot_mcmc(fit, numeric_grp_order=True)


@pytest.mark.parametrize("formula", ["y ~ x + (x | group)", "y ~ 0 + x + (0 + x | group)"])
def test_everything_works_when_nothing_is_selected(formula, tmp_path):
    data = pd.DataFrame({"y": [0, 1] * 40, "x": [1, 1, -1, -1] * 20, "group": np.arange(80) // 16})
    pglmm.glmm_pen(formula, data, seed=1).save(tmp_path / "fit")
    fit = pglmm.load(tmp_path / "fit")
    assert fit.selected() == ([], [])
    _, path, *others = figures = every_figure(fit)
    assert "None in any model" in words(path)
    assert all("no variance" in words(figure) for figure in others)
    assert all(map(pixels, figures))


def test_a_figure_draws_itself_for_a_notebook_without_pyplot():
    code = """
import sys, pglmm
assert "matplotlib" not in sys.modules
import matplotlib
before = dict.copy(matplotlib.rcParams)
data = pglmm.sim_data(60, 1, 1, 4, family="gaussian", seed=1)
figure = pglmm.glmm("y ~ x1 + (1 | group)", data, "gaussian").plot()
assert "matplotlib.pyplot" not in sys.modules and dict.copy(matplotlib.rcParams) == before
print(figure._repr_png_()[1:4].decode(), isinstance(figure, matplotlib.figure.Figure))
"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout.split() == ["PNG", "True"], result.stderr
