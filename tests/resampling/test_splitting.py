import numpy as np
import pytest
from scipy import stats

import pglmm
from pglmm._resampling.splitting import _combined

DATA = pglmm.sim_data(600, 4, 1, 30, family="gaussian", beta=[0, 1, 0.3, 0, 0], seed=1)
FORMULA = "y ~ . + (x1 + x2 | group)"


def split(data=DATA, formula=FORMULA, fitter=pglmm.glmm_pen, **options):
    return pglmm.split_inference(
        fitter, formula, data, family="gaussian", seed=1, **{"n_splits": 10} | options
    )


def by_the_paper(estimate, error, degrees, null):
    """Equations 2.1 to 2.3, for the first column."""
    chances = 2 * stats.t.sf(abs(estimate - null) / error, degrees)
    adjusted = np.minimum(np.nan_to_num(chances[:, 0] * np.isfinite(chances).sum(axis=1), nan=1), 1)
    shares = np.arange(2, 41) / 40
    quantiles = np.quantile(adjusted, shares - 1e-9, method="inverted_cdf")
    return min(1, (1 - np.log(0.05)) * (quantiles / shares).min())


def test_the_p_value_is_the_papers_and_the_bounds_are_where_it_is_alpha():
    rng = np.random.default_rng(1)
    estimate = np.where(rng.random((40, 3)) < [0.8, 0.5, 0], rng.normal(1, 0.15, (40, 3)), np.nan)
    error, degrees = rng.uniform(0.2, 0.3, (40, 3)), rng.uniform(8, 30, (40, 3))
    found = _combined(estimate, error, degrees, 0.05)
    assert found["p_value"][0] == pytest.approx(by_the_paper(estimate, error, degrees, 0))
    for side in ("lower", "upper"):
        assert by_the_paper(estimate, error, degrees, found[side][0]) == pytest.approx(0.05)
    assert [own[2] for own in found.values()] == [1, -np.inf, np.inf, 0]


@pytest.mark.parametrize("fitter", [pglmm.glmm_pen, pglmm.glmm_lasso])
def test_true_effects_are_found_and_covered(fitter):
    table = split(fitter=fitter)
    assert (table.p_value < 0.05).tolist() == [True, True, False, False]
    assert ((table.lower < [1, 0.3, 0, 0]) & (table.upper > [1, 0.3, 0, 0])).all()
    assert table.frequency["x1"] == 1 and table.attrs["by_group"] == "group"


def test_the_workers_do_not_change_the_result():
    assert split(n_splits=4, n_jobs=2).equals(split(n_splits=4))


def test_few_groups_and_crossed_factors_are_sent_to_glmm_average():
    with pytest.raises(pglmm.InputError, match=r"has 6 groups.*glmm_average"):
        split(DATA[DATA.group <= 6])
    with pytest.raises(pglmm.InputError, match=r"crossed.*glmm_average"):
        split(DATA.assign(rater=np.arange(600) % 13), "y ~ x1 + (1 | group) + (1 | rater)")
