"""Other ways to hold the same data give the same fit, in every function and engine."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from fitters import FITTERS, WITH_A_FAMILY, assert_same_fit, clean, fit, table

import pglmm

every_fitter = pytest.mark.parametrize("name", FITTERS)

# form -> (the column, the level that counts as success)
RESPONSES = {
    "text": (lambda y: y.map({0: "No", 1: "Yes"}), "Yes"),
    "boolean": (lambda y: y.astype(bool), "True"),
    "categorical": (lambda y: pd.Categorical.from_codes(y, ["well", "ill", "unused"]), "ill"),
    "one and two": (lambda y: y + 1, "2"),
}
GROUPS = {
    "text": lambda g: "site " + (7 - g).astype(str),
    "floats": lambda g: g / 4 - 1,
    "dates": lambda g: pd.Timestamp("2020-01-01") + pd.to_timedelta(g, "D"),
    "unused levels": lambda g: pd.Series(pd.Categorical(g, range(20, -1, -1))),
    "Arrow dictionary": lambda g: pd.Series(
        pd.arrays.ArrowExtensionArray(pa.array((7 - g).astype(str).tolist()).dictionary_encode())
    ),
}


def read_only(data):
    arrays = {name: column.to_numpy(copy=True) for name, column in data.items()}
    for array in arrays.values():
        array.flags.writeable = False
    return arrays


CONTAINERS = {
    "nullable": lambda data: data.convert_dtypes(),
    "Arrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "float32": lambda data: data.astype({"x1": "float32", "x2": "float32", "y": "float32"}),
    "objects": lambda data: data.astype(object),
    "polars": pl.from_pandas,
    "read-only arrays": read_only,
    "lists": lambda data: data.to_dict("list"),
}


@every_fitter
@pytest.mark.parametrize("form", RESPONSES)
@pytest.mark.filterwarnings("ignore:.ill. is taken as the event")
def test_a_binary_response_in_any_form(name, form):
    recode, success = RESPONSES[form]
    ours = fit(name, table().assign(y=lambda data: recode(data["y"])))
    assert_same_fit(ours, clean(name))
    assert repr(success) in str(ours.summary())


@every_fitter
@pytest.mark.parametrize("form", GROUPS)
def test_groups_in_any_form_keep_their_labels(name, form):
    data = table()
    labels = GROUPS[form](data["g"])
    ours = fit(name, data.assign(g=labels))
    assert_same_fit(ours, clean(name))
    expected = clean(name).ranef().loc[data["g"]].to_numpy()
    np.testing.assert_allclose(ours.ranef().loc[labels.tolist()], expected, atol=1e-3)


@every_fitter
@pytest.mark.parametrize("form", CONTAINERS)
def test_any_container_and_the_callers_data_is_unchanged(name, form):
    data = CONTAINERS[form](table())
    assert_same_fit(fit(name, data), clean(name), 1e-3)
    for column in table():
        assert list(data[column]) == list(CONTAINERS[form](table())[column])


@every_fitter
def test_shuffled_rows_with_a_repeated_index_come_back_in_the_callers_order(name):
    order = np.random.default_rng(0).permutation(240)
    data = table().iloc[order].set_axis([f"visit {i % 50}" for i in range(240)])
    ours = fit(name, data)
    assert_same_fit(ours, clean(name))
    for method in ("fitted", "residuals"):
        found = getattr(ours, method)()
        assert found.index.equals(data.index)
        np.testing.assert_allclose(found, getattr(clean(name), method)().iloc[order], atol=1e-3)


@every_fitter
def test_missing_values_drop_their_rows_with_one_warning(name):
    extra = table(seed=4).head(4).astype(float).set_axis(list("abcd"))
    extra.loc["a", "y"] = extra.loc[["b", "c"], "x2"] = extra.loc["d", "g"] = np.nan
    data = pd.concat([extra, table()]).assign(unused=np.nan)
    with pytest.warns(pglmm.DataWarning, match=r"4 of 244 rows.*x2: 2, y: 1, g: 1") as caught:
        ours = fit(name, data)
    assert len(caught) == 1
    assert_same_fit(ours, clean(name))
    assert ours.fitted().index.tolist() == list(range(240))
    with pytest.raises(pglmm.InputError, match="row 'a'"):
        fit(name, data, missing="raise")


@every_fitter
def test_extreme_units_and_a_year_rescale_the_coefficients(name):
    data = table()
    ours = fit(name, data.assign(x1=data.x1 * 1e-7, x2=data.x2 + 2020, x3=data.x3 * 1e7))
    assert ours.selected() == clean(name).selected()
    slopes = ours.fixef().iloc[-3:] * [1e-7, 1, 1e7]
    np.testing.assert_allclose(slopes, clean(name).fixef().iloc[-3:], atol=1e-3)
    np.testing.assert_allclose(ours.residuals(), clean(name).residuals(), atol=1e-3)


@pytest.mark.parametrize("name", WITH_A_FAMILY)
@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_gaussian_response_in_other_units(name, unit):
    expected = clean(name, "size", "gaussian")
    ours = fit(name, table(), response=f"I({unit} * (size + 1000))", family="gaussian")
    assert ours.selected() == expected.selected()
    np.testing.assert_allclose(ours.fitted() / unit - 1000, expected.fitted(), atol=1e-4)
    np.testing.assert_allclose(ours.variances() / unit**2, expected.variances(), rtol=1e-3)
    assert ours.log_lik() + 240 * np.log(unit) == pytest.approx(expected.log_lik(), abs=1e-3)


@every_fitter
def test_a_constant_and_a_copy_are_dropped_by_name(name):
    data = table().assign(one=3.0, inches=lambda data: 2.54 * data.x2 + 1)
    with pytest.warns(pglmm.DataWarning) as caught:
        ours = fit(name, data, "x1 + x2 + one + inches + x3 + (x1 | g)")
    assert [str(each.message) for each in caught] == [
        "Dropped as constant: 'one'.",
        "Dropped as duplicates: 'inches' (of 'x2').",
    ]
    assert_same_fit(ours, clean(name))


@every_fitter
def test_a_dependent_column_is_dropped_only_where_no_penalty_can_choose(name):
    data, right = table().eval("rest = 1 - x2 - x3"), "x1 + x2 + x3 + rest + (x1 | g)"
    unpenalised = name.split()[0] in ("glmm", "phmm")
    exempt = {} if unpenalised else {"fixef_no_pen": ["x2", "x3", "rest"]}
    candidate = "" if unpenalised else " + I(x3^2)"
    with pytest.warns(pglmm.DataWarning, match="linear combinations of other columns: 'rest'"):
        ours = fit(name, data, right + candidate, **exempt)
    if unpenalised:
        assert_same_fit(ours, clean(name))
    else:
        ours = fit(name, data, right)
        assert np.corrcoef(ours.fitted(), clean(name).fitted())[0, 1] > 0.98


@every_fitter
def test_odd_names_work_in_backticks_and_through_the_dot(name):
    odd = {"x1": "1st dose-é", "x2": "body.mass (kg)", "x3": "a`b $c$", "g": "the site"}
    data = table()[["y", *odd, *["time"] * name.startswith("phmm")]].rename(columns=odd)
    ours = fit(name, data, ". + (`1st dose-é` | `the site`)")
    assert_same_fit(ours, clean(name))
    assert ours.fixef().index[-3:].tolist() == list(odd.values())[:3]
    assert ours.variances().index[-1] == ("the site", "1st dose-é")


@every_fitter
def test_a_fit_can_be_pickled_and_copied(name):
    expected = clean(name)
    for twin in (pickle.loads(pickle.dumps(expected)), copy.deepcopy(expected)):
        assert str(twin.summary()) == str(expected.summary())
        assert twin.predict(table(5), fixed_only=False).equals(
            expected.predict(table(5), fixed_only=False)
        )


def test_fits_in_two_threads_equal_those_made_alone():
    names = ["glmm_pen mcecm", "glmm mcecm", "glmm_lasso", "glmm_pen mcecm"]
    with ThreadPoolExecutor(2) as pool:
        for name, ours in zip(names, pool.map(lambda n: fit(n, table()), names), strict=True):
            assert ours.fixef().equals(clean(name).fixef())


@pytest.mark.parametrize("function", [pglmm.vc_fit, pglmm.vc_select])
def test_blocks_take_the_same_forms(function):
    data = table()
    columns = ["x1", "x2"]
    expected = function(data["y"], data[columns], {"g": pd.get_dummies(data["g"])})
    data = data.sample(frac=1, random_state=0).set_axis(np.arange(240) % 9)
    X = (data[columns] * [1e7, 1e-7]).assign(one=1.0).convert_dtypes()
    with pytest.warns(pglmm.DataWarning, match="constant: 'one'"):
        ours = function(data["y"].map({0: "No", 1: "Yes"}), X, {"g": pd.get_dummies(data["g"])})
    np.testing.assert_allclose(ours.fixef() * [1, 1e7, 1e-7], expected.fixef(), atol=1e-4)
    np.testing.assert_allclose(ours.variances(), expected.variances(), atol=1e-4)
    assert ours.fitted().index.equals(data.index)
