"""A boolean is a factor, and keeps its bare name wherever one column is enough."""

import numpy as np
import pandas as pd
import pytest
from fitters import table

import pglmm

DATA = table().assign(treated=lambda d: d["x3"] > 0, arm=list("abc") * 80)
DATA["dose"] = DATA["treated"] * DATA["x2"]


def gaussian(right, data=DATA):
    return pglmm.glmm(f"size ~ {right}", data, "gaussian", engine="laplace")


@pytest.mark.parametrize(
    "right",
    ["treated / x1 + (1 | g)", "0 + treated + (1 | g)", "treated + (0 + treated | g)"],
)
def test_the_fit_is_that_of_the_column_as_text(right):
    ours, text = gaussian(right), gaussian(right, DATA.astype({"treated": str}))
    np.testing.assert_allclose(ours.fixef(), text.fixef())
    new = DATA.astype({"treated": int})
    np.testing.assert_allclose(ours.predict(new, fixed_only=False), text.fitted(fixed_only=False))
    with pytest.raises(pglmm.InputError, match="'treated' is 2 in row 0"):
        ours.predict(DATA.assign(treated=2), fixed_only=False)


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]", pd.SparseDtype(bool)])
def test_every_boolean_type(dtype):
    if dtype == "bool[pyarrow]":
        pytest.importorskip("pyarrow")
    names = gaussian("treated / x1 + (1 | g)", DATA.astype({"treated": dtype})).fixef().index
    assert list(names) == ["Intercept", "treated", "treated[False]:x1", "treated[True]:x1"]


@pytest.mark.parametrize(
    "right",
    [
        "treated * x1",
        "arm / treated",
        "0 + treated + arm",
        "treated / dose",  # no dose without treatment
        "x1 + treated:I(x1 - 1) + treated",
        "I(treated * 1):x1",
    ],
)
def test_where_the_number_spans_the_same_it_keeps_its_names(right):
    ours, number = (
        gaussian(f"{right} + (1 | g)", d) for d in (DATA, DATA.astype({"treated": int}))
    )
    pd.testing.assert_series_equal(ours.fixef(), number.fixef())
