"""Every family, an inflation's formula and a known covariance, from the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import FAMILIES

import pglmm

FORMULA = "y ~ x1 + (1 | group)"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(family):
    data = pglmm.sim_data(240, 2, 0, 8, 0.6, family, [0.5, 0.5, 0], seed=1, dispersion=3)
    data.to_csv("data.csv", index=False)
    return data


@pytest.mark.parametrize("name", FAMILIES)
def test_a_fit_and_its_predictions_are_the_librarys(run, name):
    data = written(family := FAMILIES[name])
    flags = "--family", family.name, "--link", family.link, "--save", "model", "--json"
    record, fit = run("fit", "data.csv", FORMULA, *flags).json, pglmm.glmm(FORMULA, data, family)
    assert record["fixef"] == pytest.approx(fit.fixef().to_dict(), rel=1e-4)
    if name.startswith(("ordinal", "zero")):
        kind = "thresholds" if name.startswith("ordinal") else "inflation"
        assert record[kind] == pytest.approx(getattr(fit, kind)().to_dict(), rel=1e-4)
    table = pd.read_csv(io.StringIO(run("predict", "model", "data.csv", "--type", "response").out))
    assert_allclose(table.iloc[:, 1:].squeeze(), fit.predict(type="response"), rtol=1e-4)
    assert table.columns[1] == ("P(1)" if name.startswith("ordinal") else "response")


def test_the_inflation_has_a_flag(run):
    written("zero_inflated_poisson")
    flags = "--inflation", "~ X2", "--json", "--report", "report.html"
    record = run("select", "data.csv", FORMULA, "--family", "zero_inflated_poisson", *flags).json
    assert list(record["inflation"]) == ["Intercept", "x2"]
    assert "only for a zero-inflated" in run("fit", "data.csv", FORMULA, *flags).err


def test_an_order_is_given_in_the_formula(run):
    data = written("ordinal")
    data.assign(y=np.array(list("?edcba"))[data["y"]]).to_csv("data.csv", index=False)
    assert "no order" in run("fit", "data.csv", FORMULA, "--family", "ordinal").err
    formula = FORMULA.replace("y", "ordered(y, levels=c('e', 'd', 'c', 'b', 'a'))")
    record = run(
        "fit", "data.csv", formula, "--family", "ordinal", "--json", "--report", "r.html"
    ).json
    assert list(record["thresholds"]) == ["e|d", "d|c", "c|b", "b|a"]


@pytest.mark.parametrize("layout", [{}, {"index_label": "group"}, {"index": False}])
@pytest.mark.parametrize("prefix", ["", "g"])
def test_a_known_covariance_is_read_from_a_file(run, layout, prefix):
    data, labels = written("gaussian"), [f"{prefix}{i}" for i in range(1, 10)]
    data["group"] = prefix + data["group"].astype(str)
    data.to_csv("data.csv", index=False)
    K = pd.DataFrame(0.6 ** np.abs(np.subtract.outer(range(9), range(9))), labels, labels)
    K.to_csv("K.csv", **layout)
    flags = "--family", "gaussian", "--known-cov", "group", "K.csv", "--json"
    expected = pglmm.glmm(FORMULA, data, "gaussian", known_cov={"group": K}).log_lik()
    assert run("fit", "data.csv", FORMULA, *flags).json["log_lik"] == pytest.approx(expected)
