"""How blocks are read, refused, predicted from and saved."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import pglmm


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(120, 2)), columns=["age", "dose"])
    blocks = {
        "gene": pd.DataFrame(rng.binomial(2, 0.3, (120, 5)), columns=list("abcde")),
        "X": np.eye(6)[np.arange(120) % 6],
        "idle": sparse.csr_array(rng.binomial(1, 0.3, (120, 4))),
    }
    y = X["age"] + blocks["gene"] @ rng.normal(size=5) + blocks["X"] @ np.arange(6)
    return y + rng.normal(size=120), X, blocks


@pytest.fixture(scope="module")
def fit(data):
    return pglmm.vc_select(*data, "gaussian", scale_blocks=True, nlambda=6)


def test_indicator_blocks_give_the_fit_of_a_formula():
    table = pglmm.sim_data(n=300, ptot=1, pnonzero=1, nstudies=12, family="poisson", seed=1)
    offset = np.linspace(0, 1, 300)
    dummies = pd.get_dummies(table["group"])
    blocks = {"level": dummies, "slope": dummies.mul(table["x1"], axis=0)}
    ours = pglmm.vc_fit(table["y"], table["x1"], blocks, "poisson", offset=offset)
    theirs = pglmm.glmm("y ~ x1 + (x1 || group)", table, "poisson", engine="laplace", offset=offset)
    np.testing.assert_allclose(ours.variances(), theirs.variances(), rtol=1e-3)
    np.testing.assert_allclose(ours.bic(), theirs.bic())
    new = ours.predict(table["x1"], fixed_only=False, blocks=blocks, offset=offset)
    np.testing.assert_allclose(new, theirs.fitted(fixed_only=False), atol=1e-3)


def test_scaling_multiplies_each_variance_by_the_width(data):
    plain, scaled = (pglmm.vc_fit(*data, "gaussian", scale_blocks=flag) for flag in (False, True))
    np.testing.assert_allclose(scaled.variances(), plain.variances() * [5, 6, 4], rtol=1e-6)
    np.testing.assert_allclose(scaled.fitted(False), plain.fitted(False), atol=1e-7)


def test_rows_are_matched_by_their_labels(data, fit):
    y, X, blocks = data
    turned = blocks | {"gene": blocks["gene"][::-1]}
    again = pglmm.vc_select(y, X[::-1], turned, "gaussian", scale_blocks=True, nlambda=6)
    np.testing.assert_allclose(again.variances(), fit.variances())


def test_a_model_can_have_no_fixed_effect(data):
    y, _, blocks = data
    fits = [
        pglmm.vc_fit(y, None, blocks, "gaussian", intercept=False, algorithm=algorithm)
        for algorithm in ("laplace", "mmla1")
    ]
    assert fits[0].fixef().empty
    assert fits[0].log_lik() == pytest.approx(fits[1].log_lik(), abs=1e-6)


def test_prediction_needs_only_the_selected_blocks_with_columns_in_any_order(data, fit):
    _, X, blocks = data
    assert fit.selected().random == ["gene", "X"]
    new = {"gene": blocks["gene"][:7].iloc[:, ::-1], "X": sparse.csr_array(blocks["X"][:7])}
    expected = fit.fitted(fixed_only=False)[:7]
    np.testing.assert_allclose(fit.predict(X[:7], fixed_only=False, blocks=new), expected)
    np.testing.assert_allclose(fit.predict({"X": X[:7], "blocks": new}, "link", False), expected)
    np.testing.assert_allclose(fit.predict(X[:7]), fit.fitted()[:7])


def test_a_flat_mapping_serves_as_new_data_and_a_missing_value_gives_nan(data):
    y, X, blocks = data
    fit = pglmm.vc_fit(y, X, {"gene": blocks["gene"]}, "gaussian")
    gene = blocks["gene"].astype(float)
    gene.iloc[2, 0] = np.nan
    expected = fit.fitted(fixed_only=False).mask(X.index == 2)
    np.testing.assert_allclose(fit.predict({"X": X, "gene": gene}, fixed_only=False), expected)


def test_prediction_refuses_absent_unknown_and_misshapen_blocks(data, fit):
    _, X, blocks = data
    for new, words in [
        ({"X": blocks["X"]}, "new rows of 'gene'"),
        (blocks | {"gnee": blocks["gene"]}, "Did you mean 'gene'"),
        (blocks | {"gene": blocks["gene"].iloc[:, :3]}, "lacks the columns 'd', 'e'"),
    ]:
        with pytest.raises(pglmm.InputError, match=words):
            fit.predict(X, fixed_only=False, blocks=new)
    with pytest.raises(pglmm.InputError, match="was given an X"):
        fit.predict(blocks=blocks)


def test_a_saved_fit_gives_the_same_report_and_predictions(data, fit, tmp_path):
    fit.save(tmp_path / "model")
    loaded = pglmm.load(tmp_path / "model")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(loaded.results_all, fit.results_all)
    new = {"X": data[1], "blocks": data[2]}
    assert loaded.predict(new, fixed_only=False).equals(fit.predict(new, fixed_only=False))


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (np.ones((119, 2)), "'bad' has 119 rows"),
        (np.full((120, 2), np.nan), "'bad' has missing values"),
        (sparse.csr_array(np.full((120, 2), np.nan)), "'bad' has missing values"),
        (np.full((120, 2), np.inf), "'bad1' is not finite"),
        (np.zeros((120, 2)), "'bad' holds only zeros"),
        (sparse.csr_array((120, 2)), "'bad' holds only zeros"),
        (np.zeros((120, 0)), "'bad' holds only zeros"),
        (np.arange(120) % 4, "'bad' is a vector"),
        (np.full((120, 2), "AA"), "'bad' must hold real numbers"),
        (np.eye(120), "'bad' has one column for each row"),
        (None, "'bad' is a single value"),
    ],
)
def test_a_bad_block_is_refused_by_name(data, block, words):
    y, X, blocks = data
    with pytest.raises(pglmm.InputError, match=words):
        pglmm.vc_fit(y, X, blocks | {"bad": block}, "gaussian")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"blocks": {}}, "blocks is empty"),
        ({"blocks": [np.ones((120, 2))]}, "must be a mapping"),
        ({"algorithm": "mmla1"}, "algorithm must be one of"),
        ({"family": "negative_binomial", "algorithm": "mmla2"}, "no step for"),
        ({"family": "binomial"}, "two levels"),
        ({"lambdas": [-1]}, "lambdas"),
        ({"nlamda": 3}, "Did you mean 'nlambda'"),
    ],
)
def test_a_bad_argument_is_refused(data, options, words):
    arguments = dict(zip(("y", "X", "blocks"), data, strict=True), family="gaussian")
    with pytest.raises(pglmm.InputError, match=words):
        pglmm.vc_select(**arguments | options)


def test_identical_blocks_warn_and_share_one_variance(data):
    y, X, blocks = data
    gene = {"gene": blocks["gene"]}
    with pytest.warns(pglmm.DataWarning, match="'gene', 'twin' are identical"):
        both = pglmm.vc_fit(y, X, gene | {"twin": blocks["gene"].iloc[:, ::-1]}, "gaussian")
    alone = pglmm.vc_fit(y, X, gene, "gaussian")
    assert both.variances().sum() == pytest.approx(alone.variances().sum(), rel=1e-3)
