import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pglmm
from pglmm import plot_stability, stability_selection

QUICK = {"family": "gaussian", "engine": "laplace", "seed": 1}


def grouped(groups, size):
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(groups), size)
    frame = pd.DataFrame(rng.normal(size=(len(g), 3)), columns=list("abc")).assign(g=g)
    slope = 3 + np.resize([-1, 1], groups)[g]
    noise = rng.normal(size=groups)[g] + rng.normal(size=len(g))
    return frame.assign(y=slope * frame["a"] + 0.35 * frame["b"] + noise)


def with_fits(fitter, formula, data, **options):
    fits = []

    def recording(formula, rows, **options):
        fits.append(fitter(formula, rows, **options))
        return fits[-1]

    return stability_selection(recording, formula, data, **options), fits


def test_the_shares_count_selections_on_half_of_each_of_four_groups():
    table, fits = with_fits(
        pglmm.glmm_pen, "y ~ . + (a + b | g)", grouped(4, 50), n_resamples=6, covar="independent",
        tuning_options=pglmm.SelectControl(nlambda=5, bic_option="BICh"), **QUICK,
    )  # fmt: skip
    assert (list(table.index), list(table.columns)) == (["a", "b", "c"], ["fixed", "random"])
    assert np.allclose(table["fixed"], np.mean([f.fixef()[1:] != 0 for f in fits], axis=0))
    assert np.allclose(table["random"][:2], np.mean([f.variances()[1:] > 0 for f in fits], axis=0))
    assert table.loc["a"].tolist() == [1, 1]
    assert 0 < table.loc["b", "fixed"] < 1
    frames = [fit.model_frame() for fit in fits]
    assert all(f.index.is_unique and f["g"].value_counts().tolist() == [25] * 4 for f in frames)
    assert len({tuple(frame.index) for frame in frames}) == 6
    assert (table.attrs["by_group"], table.attrs["n_failed"]) == (False, 0)


def test_by_default_the_columns_of_a_factor_have_one_share():
    data = grouped(4, 60).assign(f=list("pqr") * 80)
    data["y"] += 4 * (data["f"] == "q")
    table, fits = with_fits(pglmm.glmm_pen, "y ~ a + f + (a | g)", data, n_resamples=3, **QUICK)
    assert table.loc[["f[T.q]", "f[T.r]"], "fixed"].tolist() == [1, 1]  # r is no different from p
    assert table["random"].tolist() == [1, 0, 0]
    assert all(fit.evidence().loc["f", "fixed"] > 3 for fit in fits)


@pytest.mark.parametrize(("groups", "size", "by_group"), [(30, 2, None), (4, 20, True)])
def test_small_groups_are_drawn_whole_and_others_on_request(groups, size, by_group):
    table, fits = with_fits(
        pglmm.glmm, "y ~ a + (1 | g)", grouped(groups, size), n_resamples=2, by_group=by_group,
        **QUICK,
    )  # fmt: skip
    assert table.attrs["by_group"] == "g"
    for fit in fits:
        assert fit.model_frame()["g"].value_counts().tolist() == [size] * (groups // 2)


def test_nested_groups_all_stay_when_their_rows_are_halved():
    data = grouped(8, 12).assign(site=lambda frame: frame["g"] // 2)
    _, fits = with_fits(pglmm.glmm, "y ~ a + (1 | site/g)", data, n_resamples=2, **QUICK)
    assert all(fit.model_frame()["g"].value_counts().tolist() == [6] * 8 for fit in fits)


def test_a_matrix_has_a_row_for_each_column():
    data = grouped(4, 30)
    given = {"y": data["y"], "g": data["g"], "X": sparse.csr_array(data[["c", "a"]])}
    table = stability_selection(
        pglmm.glmm_lasso, "y ~ X + (1 | g)", given, family="gaussian", n_resamples=2, nlambda=5,
        seed=1,
    )  # fmt: skip
    assert (list(table.index), table.loc["X2", "fixed"]) == (["X1", "X2"], 1)


def test_an_interaction_has_one_row_however_it_is_written():
    data = grouped(4, 30).assign(one=1.0)
    table = stability_selection(
        pglmm.glmm, "y ~ a:one + (0 + one:a | g)", data, n_resamples=1, **QUICK
    )
    assert table.to_dict("index") == {"a:one": {"fixed": 1, "random": 1}}


@pytest.mark.parametrize("rare", ["A", "Z"])
def test_a_contrast_is_not_selected_where_either_of_its_levels_is_absent(rare):
    data = grouped(4, 20).assign(f=lambda frame: np.where(frame["b"] > 0, "m", "n"))
    data.loc[1, "f"] = rare
    with pytest.warns(pglmm.DataWarning, match="A level of 'f' is absent") as caught:
        table, fits = with_fits(pglmm.glmm, "y ~ f + (1 | g)", data, n_resamples=6, **QUICK)
    share = np.mean([1 in fit.model_frame().index for fit in fits])
    assert len(caught) == 1
    assert 0 < share < 1
    expected = {"f[T.m]": share, "f[T.n]": share} if rare == "A" else {"f[T.n]": 1, "f[T.Z]": share}
    assert table["fixed"].to_dict() == pytest.approx(expected)


def test_failed_resamples_are_counted_and_left_out_of_the_shares():
    failures = []

    def fitter(formula, rows, **options):
        if 0 in rows.index:
            failures.append(1)
            raise np.linalg.LinAlgError("singular")
        return pglmm.glmm(formula, rows, **options)

    with pytest.warns(pglmm.ConvergenceWarning, match="(?s)of 8 resamples failed.*singular"):
        table = stability_selection(
            fitter, "y ~ a + (1 | g)", grouped(4, 10), n_resamples=8, **QUICK
        )
    assert 0 < len(failures) == table.attrs["n_failed"] < 8
    assert table.attrs["errors"] == {"LinAlgError: singular": len(failures)}
    assert table.loc["a", "fixed"] == 1


def test_if_every_resample_fails_there_is_no_table():
    with pytest.raises(RuntimeError, match=r"(?s)Every resample failed.*In 100.*ZeroDivision"):
        stability_selection(lambda *_, **__: 1 / 0, "y ~ a + (1 | g)", grouped(4, 10))


def test_unconverged_fits_are_counted_and_each_warning_is_given_once():
    data, filters = grouped(4, 20).assign(flat=1.0), list(warnings.filters)
    data["y"] = np.random.default_rng(1).poisson(np.exp(data["g"] / 2))
    optim = pglmm.OptimControl(maxit_em=1, sampler="independence", nmc_report=100, m=100)
    options = {"family": "poisson", "optim_options": optim, "seed": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = stability_selection(
            pglmm.glmm, "y ~ a + flat + (1 | g)", data, n_resamples=3, **options
        )
    convergence, dropped = (str(each.message) for each in caught)
    assert "3 of 3 resamples did not converge" in convergence
    assert "In 3 resamples: Dropped as constant: 'flat'" in dropped
    assert (table.attrs["n_unconverged"], table["fixed"].tolist()) == (3, [1, 0])
    assert warnings.filters == filters


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + (1 | g)", {"n_resamples": 0}, "n_resamples must be"),
        ("y ~ a + (1 | g)", {"by_group": True}, "it takes four"),
        ("y ~ 1 + (1 | g)", {}, "nothing to select"),
    ],
)
def test_what_cannot_be_resampled_is_refused(formula, options, message):
    with pytest.raises(pglmm.InputError, match=message):
        stability_selection(pglmm.glmm, formula, grouped(3, 10), **options, **QUICK)


def test_the_plot_has_the_commonest_terms_first_and_says_what_it_leaves_out():
    shares = np.linspace(0, 1, 50)
    table = pd.DataFrame({"fixed": shares, "random": shares / 2}, [f"$x_{j}" for j in range(50)])
    table.attrs = {"n_resamples": 100, "by_group": False, "n_failed": 2}
    figure = plot_stability(table)
    figure.canvas.draw()
    fixed, random = figure.axes[0].containers
    assert [bar.get_width() for bar in fixed] == pytest.approx(shares[:9:-1])
    assert [bar.get_width() for bar in random] == pytest.approx(shares[:9:-1] / 2)
    assert figure.axes[0].get_yticklabels()[0].get_text() == "$x_49"
    assert "2 failed. The 40 most often selected of 50" in " ".join(figure.get_suptitle().split())
    for bad in (table[["fixed"]], table * 100, table[:0], None):
        with pytest.raises(pglmm.InputError, match="as from stability_selection"):
            plot_stability(bad)
