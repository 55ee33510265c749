"""What must not matter, on random data sets and random changes to them."""

import numpy as np
import pandas as pd
import pytest
from fitters import FITTERS, WITH_A_FAMILY, fit, table
from scipy import special

seeded = pytest.mark.parametrize("seed", range(10, 13))
SLOPES = "x1 + x2 + x3 + (x1 + x2 | g)"


def assert_same_model(ours, expected, tolerance, order=slice(None)):
    """In terms that do not depend on the columns' units or order."""
    assert set(ours.selected().fixed) == set(expected.selected().fixed)
    # Without a penalty, a variance within the error of zero may or may not be zero.
    for name in set(ours.selected().random) ^ set(expected.selected().random):
        assert "Penalty" not in repr(ours)
        assert max(f.sigma(standardized=True).loc[name, name] for f in (ours, expected)) < tolerance
    found, wanted = ours.fixef(standardized=True), expected.fixef(standardized=True)
    np.testing.assert_allclose(found[wanted.index].abs(), wanted.abs(), atol=tolerance)
    wanted = expected.residuals("response").to_numpy()[order]
    np.testing.assert_allclose(ours.residuals("response"), wanted, atol=tolerance)


def tolerance(name):
    """MCECM's draws follow the columns' signs and order, so its error is Monte Carlo's."""
    return 0.06 if name.endswith("mcecm") else 0.003


@pytest.mark.parametrize("name", FITTERS)
@seeded
def test_row_order_and_group_labels(name, seed):
    data, rng = table(seed), np.random.default_rng(seed)
    order, labels = rng.permutation(240), [chr(code) for code in 48 + rng.permutation(500)[:8]]
    changed = data.assign(g=[labels[g] for g in data["g"]]).iloc[order]
    assert_same_model(fit(name, changed), fit(name, data), 1e-3, order)


@pytest.mark.parametrize("name", FITTERS)
@seeded
def test_column_order(name, seed):
    columns = np.random.default_rng(seed).permutation(["x1", "x2", "x3"])
    data, right = table(seed), " + ".join(columns) + " + (x2 + x1 | g)"
    ours, expected = (fit(name, data, each, covar="independent") for each in (right, SLOPES))
    assert_same_model(ours, expected, tolerance(name))


@pytest.mark.parametrize("name", FITTERS)
@seeded
def test_the_units_and_origin_of_a_covariate(name, seed):
    data, rng = table(seed), np.random.default_rng(seed)
    power, sign, origin = rng.uniform(-8, 8), (-1) ** seed, rng.uniform(-1e4, 1e4)
    changed = data.assign(x1=sign * 10**power * (data["x1"] + origin))
    assert_same_model(fit(name, changed), fit(name, data), tolerance(name))


@pytest.mark.parametrize("name", WITH_A_FAMILY)
@seeded
def test_binary_rows_against_totals(name, seed):
    rows = table(seed, n=400)
    columns = ["x1", "x2", "x3"]
    rows[columns] = np.sign(rows[columns])
    totals = rows.groupby([*columns, "g"], as_index=False)["y"].agg(["sum", "count"])
    ours, expected = fit(name, totals, response="cbind(sum, count - sum)"), fit(name, rows)
    assert ours.selected() == expected.selected()
    pd.testing.assert_series_equal(ours.fixef(), expected.fixef(), atol=tolerance(name))
    constant = np.log(special.comb(totals["count"], totals["sum"])).sum()
    assert ours.log_lik() - constant == pytest.approx(expected.log_lik(), abs=3 * tolerance(name))
