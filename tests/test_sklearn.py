import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import pglmm
from pglmm.sklearn import GLMMClassifier, GLMMRegressor

RNG = np.random.default_rng(1)
X = pd.DataFrame(RNG.normal(size=(180, 4)), columns=["a", "b", "odd name", "d"])
GROUPS = np.repeat(list("uvwxyz"), 30)
Y = (5 * X["a"] + 0.7 * X["b"] + np.repeat([-3, -2, 0, 1, 2, 4], 30) + RNG.normal(size=180)).values
LABELS = np.where(Y + 4 * RNG.logistic(size=180) > 0, "yes", "no")


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def expected_failures(estimator):
    exact = "Its y is a column of X, and with no residual the likelihood has no maximum."
    is_regressor = isinstance(estimator, GLMMRegressor)
    return {"check_regressors_no_decision_function": exact} if is_regressor else {}


@pytest.mark.filterwarnings("ignore::pglmm.DataWarning", "ignore::pglmm.ConvergenceWarning")
@parametrize_with_checks(
    [GLMMClassifier(), GLMMRegressor()], expected_failed_checks=expected_failures
)
def test_scikit_learns_checks_pass(estimator, check):
    check(estimator)


def test_the_regressor_is_glmm_pen_on_the_same_rows():
    shuffled = pd.Series(GROUPS, index=RNG.permutation(180))  # labels must not reorder the rows
    model = GLMMRegressor(random_slopes=["b", 0], engine="laplace").fit(X, Y, groups=shuffled)
    data = X.assign(y=Y, g=GROUPS)
    fit = pglmm.glmm_pen("y ~ . + (a + b | g)", data, "gaussian", engine="laplace")
    assert [model.intercept_, *model.coef_] == pytest.approx(fit.fixef().tolist())
    assert model.fit_.variances().tolist() == pytest.approx(fit.variances().tolist())
    assert model.predict(X) == pytest.approx(model.intercept_ + X.to_numpy() @ model.coef_)
    assert model.predict(X, GROUPS) == pytest.approx(fit.predict(fixed_only=False).to_numpy())
    assert model.predict(X, ["new"] * 180) == pytest.approx(model.predict(X))
    copy = pickle.loads(pickle.dumps(model))
    assert (copy.predict(X, GROUPS) == model.predict(X, GROUPS)).all()


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_classifier_is_the_binomial_fit_and_predicts_the_likelier_class(link):
    options = {"family": pglmm.Binomial(link), "engine": "laplace"}
    model = GLMMClassifier(lambda0=0, **options).fit(X, LABELS, groups=GROUPS)
    fit = pglmm.glmm("y ~ . + (1 | g)", X.assign(y=LABELS, g=GROUPS), **options)
    chances = model.predict_proba(X, GROUPS)
    assert chances[:, 1] == pytest.approx(fit.predict(None, "response", False).values, abs=2e-3)
    assert (model.predict(X, GROUPS) == np.where(chances[:, 1] > 0.5, "yes", "no")).all()
    assert model.score(X, LABELS, groups=GROUPS) == np.mean(model.predict(X, GROUPS) == LABELS)


def test_the_evidence_chooses_under_the_given_prior():
    prior, data = pglmm.PriorControl(effect_scale=3), X.assign(y=Y, g=GROUPS)
    model = GLMMRegressor(prior=prior, group_factors=True, heredity=True, engine="laplace")
    ours, default = (
        each.fit(X, Y, groups=GROUPS).fit_.evidence()["fixed"]
        for each in (clone(model), clone(model).set_params(prior=None))
    )
    fit = pglmm.glmm_pen("y ~ . + (1 | g)", data, "gaussian", engine="laplace", prior=prior)
    assert ours.to_dict() == pytest.approx(fit.evidence()["fixed"].to_dict(), abs=1e-3)
    assert ours["d"] < default["d"] - 0.1  # a wider prior speaks more against noise


def test_sparse_and_constant_columns_keep_their_places():
    wide = np.column_stack([np.ones(180), X])
    with pytest.warns(pglmm.DataWarning, match="constant: 'x0'"):
        model = GLMMRegressor().fit(sparse.csr_array(wide), Y, groups=GROUPS)
    expected = GLMMRegressor().fit(X, Y, groups=GROUPS).coef_
    assert model.coef_ == pytest.approx([0, *expected], rel=1e-4)


def test_a_random_state_repeats_an_mcecm_fit():
    options = {"tuning_options": pglmm.SelectControl(bic_option="BIC")}
    options["optim_options"] = pglmm.OptimControl(sampler="stan")
    model = GLMMClassifier(lambda0=0.05, options=options, random_state=1)
    first, again, other = (
        clone(model).set_params(random_state=seed).fit(X, LABELS, groups=GROUPS).intercept_
        for seed in (1, 1, np.random.RandomState(2))
    )
    assert first == again != other


def test_without_groups_it_warns_and_fits_a_plain_glm():
    with pytest.warns(pglmm.DataWarning, match="no groups"):
        linear = GLMMRegressor(lambda0=0).fit(X, Y)
    with pytest.warns(pglmm.DataWarning, match="no groups"):
        logistic = GLMMClassifier(lambda0=0).fit(X, LABELS)
    assert linear.coef_ == pytest.approx(LinearRegression().fit(X, Y).coef_, abs=1e-4)
    plain = LogisticRegression(C=1e12, tol=1e-8).fit(X, LABELS)
    assert logistic.coef_ == pytest.approx(plain.coef_, abs=1e-3)
    with pytest.raises(pglmm.InputError, match="fitted without groups"):
        linear.predict(X, groups=GROUPS)


def test_a_search_without_routing_says_that_the_groups_were_lost():
    search = GridSearchCV(GLMMRegressor(), {"lambda0": [0.1]}, cv=GroupKFold(2))
    with pytest.warns(pglmm.DataWarning, match="enable_metadata_routing"):
        search.fit(X, Y, groups=GROUPS)


def test_a_search_over_a_pipeline_fits_each_fold_with_its_groups(routing):
    pipeline = make_pipeline(StandardScaler(), GLMMRegressor(engine="laplace"))
    search = GridSearchCV(pipeline, {"glmmregressor__lambda0": [0.1, 100]}, cv=GroupKFold(3))
    search.fit(X, Y, groups=GROUPS)
    train, test = next(GroupKFold(3).split(X, Y, GROUPS))
    alone = GLMMRegressor(lambda0=0.1).fit(X.iloc[train], Y[train], groups=GROUPS[train])
    expected = r2_score(Y[test], alone.predict(X.iloc[test]))
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected, rel=1e-4)
    assert search.best_params_ == {"glmmregressor__lambda0": 0.1}
    assert search.best_estimator_[-1].fit_.ngrps() == 6


def test_groups_reach_a_pipelines_scores_and_predictions(routing):
    pipeline = make_pipeline(StandardScaler(), GLMMClassifier(lambda0=0.05, engine="laplace"))
    pipeline.fit(X, LABELS, groups=GROUPS)
    for name in ("predict", "predict_proba", "decision_function"):
        expected = getattr(pipeline[-1], name)(pipeline[0].transform(X), GROUPS)
        assert (getattr(pipeline, name)(X, groups=GROUPS) == expected).all()
    model, cv = GLMMRegressor(lambda0=0.1), KFold(2, shuffle=True, random_state=1)
    train, test = next(cv.split(X))
    alone = clone(model).fit(X.iloc[train], Y[train], groups=GROUPS[train])
    scores = cross_val_score(model, X, Y, cv=cv, params={"groups": GROUPS})
    assert scores[0] == pytest.approx(r2_score(Y[test], alone.predict(X.iloc[test], GROUPS[test])))
    assert scores[0] > alone.score(X.iloc[test], Y[test]) + 0.05


@pytest.mark.parametrize(
    ("options", "kept"),
    [({}, ["a", "b"]), ({"penalty": "SCAD"}, ["a", "b"]), ({"lambda0": 100}, [])],
)
def test_select_from_model_takes_exactly_the_effects_that_are_not_zero(routing, options, kept):
    selector = SelectFromModel(GLMMRegressor(**options), threshold=1e-300).fit(X, Y, groups=GROUPS)
    assert list(selector.get_feature_names_out()) == kept
    assert (selector.get_support() == (selector.estimator_.coef_ != 0)).all()
    assert selector.estimator_.penalty != "l1"


def test_select_from_models_default_threshold_warns_only_where_it_changes_the_selection(routing):
    with pytest.warns(pglmm.DataWarning, match="than the 2 that .* threshold=1e-300"):
        selector = SelectFromModel(GLMMRegressor()).fit(X, Y, groups=GROUPS)
    assert list(selector.get_feature_names_out()) == ["a"]
    selector.fit(X, Y - 4.3 * X["a"], groups=GROUPS)
    assert list(selector.get_feature_names_out()) == ["a", "b"]


@pytest.mark.parametrize("key", ["random_slopes", "fixef_no_pen", "ranef_no_pen"])
def test_a_name_warns_where_a_pipeline_has_lost_the_names_and_both_ways_out_work(routing, key):
    data = X.set_axis(["x1", "x2", "x3", "x4"], axis=1)

    def chosen(feature, output="default"):
        own = {key: [feature]}
        arguments = own if key == "random_slopes" else {"random_slopes": [2, 3], "options": own}
        model = GLMMRegressor(lambda0=0.3, lambda1=0.3, engine="laplace", **arguments)
        pipeline = make_pipeline(StandardScaler(), model).set_output(transform=output)
        fit = pipeline.fit(data, Y + slopes, groups=GROUPS)[-1].fit_
        return [*fit.fixef(), *fit.variances()]

    slopes = np.repeat([-0.4, 0.4] * 3, 30) * (data["x3"] + data["x4"])
    with pytest.warns(pglmm.DataWarning, match=f"'x3' in {key} as position 3 .*set_output"):
        guessed = chosen("x3")
    assert guessed == pytest.approx(chosen(3))
    assert chosen("x3", "pandas") == pytest.approx(chosen(2))
    assert guessed != pytest.approx(chosen(2))


@pytest.mark.parametrize(
    ("options", "groups", "message"),
    [
        ({"random_slopes": "all"}, None, "needs groups"),
        ({"random_slopes": ["e"]}, GROUPS, "not a feature"),
        ({"random_slopes": [True, False]}, GROUPS, "whole number"),
        ({"family": "binomial"}, GROUPS, "for GLMMClassifier"),
        ({"penalty": "l1"}, GROUPS, "penalty must be"),
        ({"lambda0": -1}, GROUPS, "lambda0 must be"),
        ({"options": {"weights": 1}}, GROUPS, "Each key of options"),
        ({"group_factors": "yes"}, GROUPS, "group_factors must be"),
        ({"heredity": "yes"}, GROUPS, "heredity must be"),
        ({"prior": pglmm.PriorControl()}, GROUPS, "prior is only for"),
        ({}, GROUPS[:5], "each of the 180 rows"),
        ({}, [None, *GROUPS[1:]], "missing values"),
        ({}, np.column_stack([GROUPS, GROUPS]), "several grouping factors"),
    ],
)
def test_bad_input_is_refused_and_leaves_no_stale_fit(options, groups, message):
    model = GLMMRegressor(lambda0=0.1).fit(X, Y, groups=GROUPS).set_params(**options)
    with pytest.raises(pglmm.InputError, match=message):
        model.fit(X, Y, groups=groups)
    with pytest.raises(NotFittedError):
        model.predict(X)


def test_scikit_learn_is_optional():
    code = (
        "import sys, pglmm; assert not {'sklearn', 'joblib', 'distributed'} & set(sys.modules); "
        "sys.modules['sklearn'] = None; import pglmm.sklearn"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert ended.stderr.splitlines()[-1].startswith("ImportError: pglmm.sklearn needs scikit-learn")
