"""Prediction encodes new rows as the fit encoded its own."""

import numpy as np
import pandas as pd
import pytest
from fitters import FITTERS, fit, table
from scipy import sparse

import pglmm

RIGHT = "poly(x1, 2) + scale(x2) + bs(x3, df=4) + ns(size, 2) + arm + (center(x1) | g)"


@pytest.fixture(scope="module")
def data():
    return table().assign(arm=np.array(["a", "b", "c"])[np.arange(240) % 3])


@pytest.fixture(scope="module", params=FITTERS)
def fitted(request, data):
    return fit(request.param, data, RIGHT, fixef_no_pen=["poly(x1, 2)", "bs(x3, df=4)", "arm"])


@pytest.mark.parametrize("rows", [[17], [200, 5, 5, 11], []])
def test_a_few_rows_in_another_layout_get_the_training_transforms(fitted, data, rows):
    new = data.iloc[rows, ::-1].drop(columns=["y", "time"])
    expected = fitted.fitted(fixed_only=False).iloc[rows]
    pd.testing.assert_series_equal(fitted.predict(new, fixed_only=False), expected)


def test_an_unseen_group_gets_the_population_prediction(fitted, data):
    new = data.head(3).assign(g=[data["g"][0], 99, np.nan])
    expected = [fitted.fitted(fixed_only=False)[0], *fitted.fitted()[1:3]]
    np.testing.assert_allclose(fitted.predict(new, fixed_only=False), expected)


def test_an_unseen_level_is_refused_and_a_missing_value_gives_nan(fitted, data):
    with pytest.raises(pglmm.InputError, match="'arm' has the level 'z' in row 1"):
        fitted.predict(data.head(2).assign(arm=["a", "z"]))
    assert fitted.predict(data.head(2).assign(x2=[0, None])).isna().tolist() == [False, True]


@pytest.mark.filterwarnings("error")
def test_a_sparse_matrix_stays_sparse_in_the_model_matrix(data):
    X = sparse.csc_array(data[["x1", "x2"]].where(data["x3"] > 1, 0).to_numpy())
    ours = pglmm.glmm("y ~ X + (1 | g)", {"y": data["y"], "X": X, "g": data["g"]}, engine="laplace")
    matrix = ours.model_matrix()
    assert (matrix.dtypes == pd.SparseDtype(float, 0)).all()
    np.testing.assert_array_equal(matrix.sparse.to_dense().iloc[:, 1:], X.toarray())
