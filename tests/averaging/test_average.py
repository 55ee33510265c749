"""What an `Average` gives."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pglmm

FORMULA = "y ~ x1 + x2 + x3 + arm + (x1 + x2 | group)"
DATA = pglmm.sim_data(500, 3, 1, 12, beta=[0, 1, 0.25, 0], seed=2).assign(arm=list("abc$") * 125)
DATA["x1"] = 10 * DATA.x1 + 50
SAVED = Path(__file__).parents[1] / "storage" / "saved"


@pytest.fixture(scope="module")
def average():
    return pglmm.glmm_average(FORMULA, DATA, draws=500, seed=1)


@pytest.fixture(scope="module")
def posterior(average):
    return average.to_arviz().posterior.stack(sample=("chain", "draw"))


def test_inclusion_has_a_row_for_each_term_and_agrees_with_the_models(average):
    table, models = average.inclusion(), average.models(10_000)
    assert table.index.tolist() == ["x1", "x2", "x3", "arm"] and table.random["x3"] == 0
    assert (
        models.probability.sum() == pytest.approx(1) and models.probability.is_monotonic_decreasing
    )
    for kind in table:
        shares = [
            models.probability[[term in own for own in models[kind]]].sum() for term in table.index
        ]
        assert_allclose(table[kind], shares)


def test_a_false_discovery_rate_keeps_the_most_terms_that_it_can(average):
    chances = average.inclusion().fixed.sort_values(ascending=False)
    for fdr in (0.15, 0.3, 0.5):
        count = len(kept := average.selected(fdr=fdr).fixed)
        assert set(kept) == set(chances.index[:count]) and 1 - chances[:count].mean() <= fdr
        assert count == 4 or 1 - chances[: count + 1].mean() > fdr


def test_estimates_and_intervals_are_on_the_scale_of_the_data(average, posterior):
    assert average.fixef()["x1"] == pytest.approx(0.1, abs=0.05)
    draws = posterior["fixef"].sel(column="x3").to_numpy()
    assert_allclose(average.conf_int(0.9).loc["x3"], np.quantile(draws, [0.05, 0.95]))
    given = average.conf_int(0.9, given_included=True).loc["x3"]
    assert_allclose(given, np.quantile(draws[draws != 0], [0.05, 0.95]))
    assert_allclose(average.variances(), (posterior["sd"] ** 2).mean("sample"))


def test_a_prediction_is_the_mean_over_the_draws(average, posterior):
    new = pd.DataFrame({"x1": [40.0, np.nan], "x2": 1.0, "x3": 0.0, "arm": "$", "group": 3})
    eta = [1, 40, 1] @ posterior["fixef"].to_numpy()[:3]
    own = eta + [1, 40, 1] @ posterior["ranef"].sel(group=3).to_numpy()
    assert_allclose(average.predict(new), [eta.mean(), np.nan])
    assert average.predict(new, "response")[0] == pytest.approx(
        special.expit(eta).mean(), abs=0.005
    )
    assert average.predict(new, "response", False)[0] == pytest.approx(
        special.expit(own).mean(), abs=0.005
    )
    typical, marginal = (
        average.predict(new, "response", marginal=each)[0] for each in (False, True)
    )
    assert abs(marginal - 0.5) < abs(typical - 0.5)


def test_predictive_intervals_cover_new_groups():
    data = pglmm.sim_data(3000, 2, 1, 200, family="gaussian", seed=1)
    old, new = data[data.group <= 40], data[data.group > 40]
    average = pglmm.glmm_average("y ~ . + (. | group)", old, "gaussian", draws=250, seed=1)
    bounds = average.predict_interval(new[::3], level=0.9)
    assert new.y[::3].between(bounds.lower, bounds.upper).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.filterwarnings("ignore::pglmm.ConvergenceWarning")
def test_a_seed_repeats_it_and_the_priors_are_stated_and_heeded():
    def run(**prior):
        return pglmm.glmm_average(
            FORMULA, DATA, prior=pglmm.PriorControl(**prior), draws=200, thin=1, seed=3
        )

    default, sparse = run(), run(expected_terms=0.1, effect_scale=4)
    assert default.summary() == run().summary() and "uniform up to 0.5" in default.summary()
    assert "one of 4, 2, 1" in sparse.summary() and "0.1 terms expected" in sparse.summary()
    assert sparse.inclusion().fixed["x3"] < default.inclusion().fixed["x3"] / 2


def test_the_plot_has_the_probabilities_and_the_intervals(average):
    bars, sizes = average.plot().axes
    names = [label.get_text() for label in bars.get_yticklabels()]
    widths = [bar.get_width() for bar in bars.containers[0]]
    assert_allclose(widths, average.inclusion().fixed[[name.split("[")[0] for name in names]])
    ends = sizes.collections[0].get_segments()[names.index("x1")][:, 0]
    assert_allclose(ends, average.conf_int(given_included=True).loc["x1"] * DATA.x1.std(ddof=0))


def test_it_is_saved_and_loaded_whole(average, tmp_path):
    average.save(tmp_path / "average")
    loaded = pglmm.load(tmp_path / "average")
    assert isinstance(loaded, pglmm.Average) and loaded.summary() == average.summary()
    assert loaded.predict(DATA, "response", False).equals(average.predict(DATA, "response", False))
    (tmp_path / "cut").write_bytes((tmp_path / "average").read_bytes()[:-100])
    with pytest.raises(pglmm.InputError, match="truncated"):
        pglmm.load(tmp_path / "cut")


def test_a_file_of_format_version_2_opens():
    expected = json.loads((SAVED / "expected-v2.json").read_text())["average"]
    average = pglmm.load(SAVED / "average-v2.pglmm")
    assert average.fixef().to_dict() == pytest.approx(expected["fixef"])
    assert average.inclusion().to_dict() == expected["inclusion"]
    assert_allclose(average.predict(None, "response", False)[::40], expected["predictions"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"chains": 1}, "chains must be"),
        ({"draws": 10**7}, "The draws would need"),
        ({"fixef_no_pen": "x9"}, "x9"),
        ({"drawz": 5}, "Did you mean 'draws'"),
        ({"survival_options": pglmm.SurvivalControl()}, "only for a Surv"),
    ],
)
def test_bad_options_are_refused_by_name(options, words):
    with pytest.raises(pglmm.InputError, match=words):
        pglmm.glmm_average(FORMULA, DATA, **options)
