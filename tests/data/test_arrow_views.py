"""Arrow's string_view is text like any other."""

import numpy as np
import pandas as pd
import pytest
from fitters import table

import pglmm


def test_string_views_are_text(tmp_path):
    pa = pytest.importorskip("pyarrow", "16")
    data = table().assign(arm=list("abc") * 80).astype({"g": str, "y": str})
    data.index = data.index.astype(str)

    def view(values):
        return pd.arrays.ArrowExtensionArray(pa.array(list(values), pa.string_view()))

    views = data.assign(**{name: view(data[name]) for name in ("arm", "g", "y")})
    views.index = pd.Index(view(data.index))
    ours, plain = (pglmm.glmm("y ~ arm + (1 | g)", d, engine="laplace") for d in (views, data))
    ours.save(tmp_path / "fit")
    predicted = pglmm.load(tmp_path / "fit").predict(views, fixed_only=False)
    np.testing.assert_allclose(predicted, plain.fitted(fixed_only=False))
