"""A group with no weight is as good as absent."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pglmm

FORMULA = "y ~ x1 + bs(x2, df=4) + (x1 | group)"


@pytest.mark.parametrize(
    ("fitter", "family", "options"),
    [
        (pglmm.glmm, "gaussian", {}),
        (pglmm.glmm, "poisson", {"engine": "laplace"}),
        (pglmm.glmm_pen, "binomial", {}),
        (pglmm.glmm_lasso, "gaussian", {}),
    ],
)
def test_everything_is_as_for_the_other_groups_alone(fitter, family, options):
    data = pglmm.sim_data(1500, 2, 1, 30, 0.6, family, seed=1)
    data["w"] = 1.0 * (data.group % 6 == 3)
    ours = fitter(FORMULA, data, family, weights="w", seed=1, **options)
    alone = fitter(FORMULA, data[data.w > 0], family, seed=1, **options)
    assert ours.ngrps() == 5 and ours.ranef().index.equals(alone.ranef().index)
    assert_allclose(ours.fixef(), alone.fixef(), atol=0.02)
    assert_allclose(ours.bic()[["BIC", "BICh"]], alone.bic()[["BIC", "BICh"]], atol=0.1)
    new = data[data.w > 0].head(5)
    assert_allclose(*(f.predict_interval(new, "link") for f in (ours, alone)), atol=0.05)
    is_typical = np.isclose(ours.fitted(fixed_only=False), ours.fitted())
    assert is_typical.tolist() == (data.w == 0).tolist()


def test_a_group_with_no_trials_does_not_count():
    data = pglmm.sim_data(300, 1, 1, 10, seed=1)
    data = data.assign(s=data.y * (data.group > 3), f=(1 - data.y) * (data.group > 3))
    assert pglmm.glmm("cbind(s, f) ~ x1 + (1 | group)", data, engine="laplace").ngrps() == 7
