from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse, stats
from sklearn import metrics

import pglmm
from pglmm import cross_validate

QUICK = {"family": "gaussian", "engine": "laplace", "seed": 1}
FORMULA = "y ~ a + b + (1 | g)"


@pytest.fixture
def data():
    rng = np.random.default_rng(1)
    n, g = 120, np.arange(120) % 6
    frame = pd.DataFrame({"a": rng.normal(size=n), "b": rng.normal(size=n), "g": g})
    eta = frame["a"] + rng.normal(size=6)[g]
    frame["y"] = eta + rng.normal(size=n)
    frame["trials"] = rng.integers(0, 5, n)
    frame["wins"] = rng.binomial(frame["trials"], stats.logistic.cdf(eta))
    frame["label"] = np.where(rng.random(n) < stats.logistic.cdf(eta), "yes", "no")
    frame["w"], frame["shift"] = rng.uniform(0.5, 2, n), rng.normal(size=n) / 2
    frame["count"] = rng.poisson(np.exp(eta / 2 + frame["shift"]))
    time = np.ceil(10 * rng.exponential(np.exp(-eta))) / 10
    return frame.assign(time=np.minimum(time, 2), died=time <= 2, h=rng.integers(0, 8, n))


def with_fits(fitter, formula, data, **options):
    """The table, and for each fold its fit and the rows that the fit did not get."""
    fits = []

    def recording(formula, rows, **options):
        fits.append((fitter(formula, rows, **options), data.drop(rows.index)))
        return fits[-1][0]

    return cross_validate(recording, formula, data, **options), fits


def test_a_left_out_group_is_scored_by_the_fixed_effects_of_the_others(data):
    weights, offset = data["w"].to_numpy(), data["shift"].to_numpy()
    table = cross_validate(
        pglmm.glmm, FORMULA, data, folds=3, weights=weights, offset=offset, **QUICK
    )
    assert sorted(table["groups"].sum()) == list(range(6))
    for row in table.itertuples():
        test = data[data["g"].isin(row.groups)]
        train = data.drop(test.index)
        beta = pglmm.glmm(FORMULA, train, weights="w", offset="shift", **QUICK).fixef()
        mean = beta["Intercept"] + test[["a", "b"]] @ beta[["a", "b"]] + test["shift"]
        squares = metrics.mean_squared_error(test["y"], mean, sample_weight=test["w"])
        assert (row.deviance, row.rmse**2) == pytest.approx((squares, squares))
        assert (row.n_train, row.n_test, row.converged, row.error) == (80, 40, True, None)


def test_by_default_each_fold_keeps_a_factor_whole_with_its_margins(data):
    data["f"] = np.random.default_rng(2).choice(list("pqr"), len(data))
    data["y"] += 4 * (data["f"] == "q") * data["b"]
    formula, prior = "y ~ b * f + (1 | g)", pglmm.PriorControl(effect_scale=2)
    table = cross_validate(pglmm.glmm_pen, formula, data, folds=3, prior=prior, **QUICK)
    assert table["n_fixed"].tolist() == [5] * 3
    test = data[data["g"].isin(table["groups"][0])]
    fit = pglmm.glmm_pen(formula, data.drop(test.index), prior=prior, **QUICK)
    expected = metrics.mean_squared_error(test["y"], fit.predict(test))
    assert table["deviance"][0] == pytest.approx(expected)


def test_left_out_rows_are_spread_over_the_groups_and_use_their_effects(data):
    table, fits = with_fits(pglmm.glmm, FORMULA, data, folds=4, by_group=False, **QUICK)
    assert sorted(i for _, test in fits for i in test.index) == list(range(120))
    for (fit, test), rmse in zip(fits, table["rmse"], strict=True):
        assert (test["g"].value_counts() == 5).all()
        own = fit.coef().loc[test["g"]].to_numpy()
        mean = own[:, 0] + (own[:, 1:] * test[["a", "b"]]).sum(axis=1)
        assert rmse == pytest.approx(metrics.root_mean_squared_error(test["y"], mean))


def test_binary_scores_are_scikit_learns(data):
    options = QUICK | {"family": pglmm.Binomial(link="probit"), "folds": 2}
    table, fits = with_fits(pglmm.glmm, "label ~ I(a > 0) + (1 | g)", data, **options)
    for (fit, test), row in zip(fits, table.itertuples(), strict=True):
        y, chance = test["label"] == "yes", fit.predict(test, "response")
        assert row.deviance == pytest.approx(2 * metrics.log_loss(y, chance))
        assert row.auc == pytest.approx(metrics.roc_auc_score(y, chance))


def test_a_fold_with_one_outcome_keeps_its_meaning_and_has_no_auc(data):
    data.loc[data["g"] == 0, "label"] = "yes"
    options = QUICK | {"family": "binomial", "folds": 6}
    table, fits = with_fits(pglmm.glmm, "label ~ a + (1 | g)", data, **options)
    fit, test = fits[0]
    assert table["deviance"][0] == pytest.approx(-2 * np.log(fit.predict(test, "response")).mean())
    assert table["auc"].isna().tolist() == [True] + [False] * 5


def test_successes_and_failures_count_each_trial(data):
    options = QUICK | {"family": "binomial", "folds": 2}
    table, fits = with_fits(pglmm.glmm, "cbind(wins, trials - wins) ~ a + (1 | g)", data, **options)
    for (fit, test), row in zip(fits, table.itertuples(), strict=True):
        test = test[test["trials"] > 0]
        k, n, chance = test["wins"], test["trials"], fit.predict(test, "response")
        gap = stats.binom.logpmf(k, n, k / n) - stats.binom.logpmf(k, n, chance)
        assert (row.n_test, row.deviance) == pytest.approx((len(test), 2 * gap.sum() / n.sum()))
        outcomes, weights = np.repeat([1, 0], len(test)), np.r_[k, n - k]
        expected = metrics.roc_auc_score(outcomes, np.tile(chance, 2), sample_weight=weights)
        assert row.auc == pytest.approx(expected)


def test_the_poisson_deviance_is_scikit_learns(data):
    options = QUICK | {"family": "poisson", "folds": 2}
    table, fits = with_fits(pglmm.glmm, "count ~ a + offset(shift) + (1 | g)", data, **options)
    for (fit, test), row in zip(fits, table.itertuples(), strict=True):
        y, mean = test["count"], fit.predict(test, "response")
        assert row.deviance == pytest.approx(metrics.mean_poisson_deviance(y, mean))
        assert row.rmse == pytest.approx(metrics.root_mean_squared_error(y, mean))


@pytest.mark.parametrize("fitter", [pglmm.phmm, pglmm.phmm_pen])
def test_survival_is_scored_by_its_likelihood_and_concordance(data, fitter):
    formula = "Surv(time, died) ~ a + (1 | g)"
    options = {"engine": "laplace", "seed": 1, "folds": 2}
    options["survival_options"] = pglmm.SurvivalControl(cut_points=[0.5])
    table, fits = with_fits(fitter, formula, data, **options)
    pd.testing.assert_frame_equal(table, cross_validate(fitter, formula, data, **options))
    for (fit, test), row in zip(fits, table.itertuples(), strict=True):
        time, died, eta = test["time"].to_numpy(), test["died"].to_numpy(), fit.predict(test).values
        hazard = fit.baseline_hazard().loc[time].to_numpy() * np.exp(eta)
        surviving = np.diag(fit.predict_survival(test, time))
        assert row.deviance == pytest.approx(-2 * np.log(hazard**died * surviving).mean())
        first = died[:, None] & ((time[:, None] < time) | ((time[:, None] == time) & ~died))
        assert row.concordance == pytest.approx((eta[:, None] > eta)[first].mean())


def test_selection_is_repeated_in_each_fold(data):
    data["y"] += 6 * data["b"] * (data["g"] == 0)
    table = cross_validate(pglmm.glmm_pen, FORMULA, data, folds=6, **QUICK)
    assert table["n_fixed"].tolist() == [1, 2, 2, 2, 2, 2]


@pytest.mark.parametrize("kind", ["repeated index", "polars", "dense", "sparse", "frame"])
def test_every_kind_of_data_gives_the_same_scores(data, kind):
    run = partial(
        cross_validate, pglmm.glmm_lasso, family="gaussian", nlambda=5, folds=2, seed=1,
        weights=data["w"].to_numpy(),
    )  # fmt: skip
    frame, X = data[["y", "a", "b", "g"]], data[["a", "b"]]
    given = {
        "repeated index": frame.set_axis(np.arange(120) % 7),
        "polars": pl.DataFrame(frame.to_dict("list")),
        "dense": {"y": data["y"].to_numpy(), "g": data["g"].tolist(), "X": X.to_numpy()},
        "sparse": {"y": data["y"], "g": data["g"], "X": sparse.coo_array(X)},
        "frame": {"y": data["y"], "g": data["g"], "X": X[::-1]},
    }[kind]
    pd.testing.assert_frame_equal(run("y ~ . + (1 | g)", given), run(FORMULA, frame), rtol=1e-4)


def test_a_dot_leaves_out_weights_and_subtracted_columns(data):
    frame = data[["y", "a", "b", "g", "w"]].assign(note=None)
    run = partial(cross_validate, pglmm.glmm, folds=2, **QUICK)
    expected = run(FORMULA, data, weights=data["w"][::-1])
    pd.testing.assert_frame_equal(run("y ~ . - note + (1 | g)", frame, weights="w"), expected)


def test_incomplete_rows_are_dropped_once_and_the_data_is_unchanged(data):
    data.loc[3, "a"], data.loc[10, "w"] = np.nan, np.nan
    before, run = data.copy(), partial(cross_validate, pglmm.glmm, FORMULA, folds=3, **QUICK)
    with pytest.warns(pglmm.DataWarning, match="Dropped 2 of 120") as caught:
        table = run(data, weights=data["w"].to_numpy())
    assert [each.filename for each in caught] == [__file__]
    pd.testing.assert_frame_equal(table, run(data.dropna(), weights="w"))
    pd.testing.assert_frame_equal(data, before)
    with pytest.raises(pglmm.InputError, match="missing values"):
        run(data, missing="raise")


@pytest.mark.parametrize(("by_group", "column"), [(True, "g"), ("h", "h")])
def test_with_several_factors_one_has_its_groups_left_out(data, by_group, column):
    formula = "y ~ a + (1 | g) + (1 | h)"
    table, fits = with_fits(pglmm.glmm, formula, data, folds=2, by_group=by_group, **QUICK)
    for (fit, test), row in zip(fits, table.itertuples(), strict=True):
        assert set(test[column]) == set(row.groups)
        assert fit.ranef(column).index.intersection(row.groups).empty
        assert row.deviance == pytest.approx(((test["y"] - fit.predict(test)) ** 2).mean())


@pytest.mark.parametrize("rare", ["A", "Z"])
def test_rows_of_a_level_that_the_fit_never_saw_are_counted_and_not_scored(data, rare):
    data["f"] = np.where(data["b"] > 0, "m", "n")
    data.loc[[0, 6], "f"] = rare
    with pytest.warns(pglmm.DataWarning, match="2 of 120 rows are not scored.*'f'"):
        table, fits = with_fits(pglmm.glmm, "y ~ f + (1 | g)", data, folds=6, **QUICK)
    assert table["n_unscored"].tolist() == [2, 0, 0, 0, 0, 0]
    fit, test = fits[0][0], fits[0][1].drop([0, 6])
    assert table["n_test"][0] == 18
    assert table["deviance"][0] == pytest.approx(((test["y"] - fit.predict(test)) ** 2).mean())


def test_a_fold_that_cannot_be_fitted_is_reported_beside_the_others(data):
    data["arm"] = np.where(data.index.isin([0, 6]), "new", "old")  # both rows are in group 0
    with pytest.warns(pglmm.ConvergenceWarning, match="1 of 6 folds failed"):
        table = cross_validate(pglmm.glmm, "y ~ I(arm == 'new') + (1 | g)", data, folds=6, **QUICK)
    assert "never holds the text" in table["error"][0]
    assert table["deviance"].isna().tolist() == [True] + [False] * 5
    assert table.attrs["n_failed"] == 1
    assert list(table.columns[:4]) == ["groups", "n_train", "n_unscored", "n_test"]


def test_by_default_a_few_groups_are_left_out_one_by_one(data):
    table = cross_validate(partial(pglmm.glmm, family="gaussian"), FORMULA, data[data["g"] < 3])
    assert table["groups"].tolist() == [(0,), (1,), (2,)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"folds": 1}, "folds must be"),
        ({"folds": 7}, "only 6 groups"),
        ({"by_group": "site"}, "by_group must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"seed": -1}, "seed must be"),
        ({"progress": "yes"}, "progress must be"),
        ({"famly": "poisson"}, "Did you mean 'family'"),
        ({"penalty": "ridge"}, "penalty must be"),
        ({"engine": "fast"}, "engine must be"),
        ({"fixef_no_pen": "c"}, "not among"),
        ({"family": "poisson"}, "must hold counts"),
        ({"weights": np.ones(7)}, "7 rows"),
        ({"bicq_posterior": "draws"}, "cannot be shared"),
        ({"formula": "y ~ a"}, "no groups"),
        ({"formula": "y ~ c + (1 | g)"}, "no column 'c'"),
        ({"fitter": "glmm"}, "fitter must be"),
        ({"fitter": pglmm.vc_fit}, "fitter must be"),
    ],
)
def test_a_bad_argument_is_refused_before_any_fold(data, change, message, monkeypatch):
    monkeypatch.setattr("pglmm._resampling.workers.results", None)
    call = {"fitter": pglmm.glmm_pen, "formula": FORMULA, "data": data} | QUICK | change
    with pytest.raises(pglmm.InputError, match=message):
        cross_validate(**call)


def test_a_fault_that_only_a_fit_can_find_stops_at_the_first_fold(data):
    sizes = []

    def fitter(formula, rows, **options):
        sizes.append(len(rows))
        return pglmm.glmm_lasso(formula, rows, "gaussian", **options)

    with pytest.raises(pglmm.InputError, match=r"^No fixed effect is left"):
        cross_validate(fitter, "y ~ a + (a | g)", data, folds=6)
    assert sizes == [100, 120]
