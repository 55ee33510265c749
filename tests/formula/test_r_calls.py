"""The calls that R users write give R's columns. r_calls.R made the figures, with R 4.2."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pglmm
from pglmm._data.encode import encode
from pglmm._data.table import Data
from pglmm._data.transforms import Evaluator
from pglmm._data.units import Coding, units_of
from pglmm._formula.terms import read_formula, term_label

IN_R = json.loads(Path(__file__).with_name("r_calls.json").read_text())
ROWS = [0, 7, 22]
i = np.arange(24)
DATA = pd.DataFrame(
    {
        "x": i * 7 % 24 / 4 - 2,
        "z": 1 + i * 5 % 24,
        "k": np.array([10, 20, 40])[i % 3],
        "f": np.array(list("abcd"))[i // 2 % 4],
        "h": np.array(list("uv"))[i % 2],
        "dose": pd.Categorical(np.where(i % 3 == 1, "high", "low"), ["low", "mid", "high"], True),
        "treated": i % 5 < 2,
    }
)


def encoded(right, data=DATA, evaluator=None):
    formula = read_formula(f"y ~ {right}", [], data.columns)
    table = Data(data).table(dict.fromkeys(formula.fixed_variables()))
    return encode(formula.fixed, table, evaluator or Evaluator())


def columns(*arguments):
    matrix = encoded(*arguments)
    return matrix.values[:, matrix.intercept :]


@pytest.mark.parametrize("right", IN_R)
def test_the_columns_are_rs_and_new_rows_get_the_training_values(right):
    evaluator = Evaluator()
    np.testing.assert_allclose(columns(right, DATA, evaluator)[ROWS], IN_R[right], atol=1e-6)
    evaluator = pickle.loads(pickle.dumps(evaluator))
    for row, expected in zip(ROWS, IN_R[right], strict=True):
        new = DATA.iloc[[row]].astype({"dose": str, "treated": int})
        np.testing.assert_allclose(columns(right, new, evaluator)[0], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("right", "same"),
    [
        ("np.log(z) + np.where(x > 0, z, 0)", "log(z) + I((x > 0) * z)"),
        ("I(x / np.std(x))", "I(x / sd(x) * sqrt(24 / 23))"),
        ("C(f, Sum) + C(k, Helmert())", "C(f, contr.sum(4)) + C(k, contr=helmert)"),
        ("C(f, Treatment(reference='c'))", "relevel(f, 'c')"),
        ("I(dose == 'high')", "dose"),  # an ordered categorical has treatment contrasts
    ],
)
def test_other_spellings(right, same):
    np.testing.assert_allclose(columns(right), columns(same))


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("cut(x, 3)", ["[T.(-0.0833,1.83]]", "[T.(1.83,3.76]]"]),
        ("cut(z, c(1, 6, Inf), right=FALSE)", ["[T.[6,Inf)]"]),
        ("ordered(f)", ["[.L]", "[.Q]", "[.C]"]),
        ("C(k, Sum)", ["[S.10]", "[S.20]"]),
        ("as.factor(k)", ["[T.20]", "[T.40]"]),
        ("factor(x > 0)", ["[T.1]"]),
        ("scale(x, scale=FALSE)", [""]),
        ("splines::ns(x, 2)", ["[1]", "[2]"]),
    ],
)
def test_names_keep_the_users_spelling(right, names):
    assert encoded(right).names[1:] == tuple(right + name for name in names)


def test_a_column_named_t_wins():
    data = DATA.assign(T=DATA["k"])
    assert columns("I(k == T)", data).all()
    np.testing.assert_array_equal(columns("poly(T, 2, raw=T)", data)[:, 1], data["k"] ** 2)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("T + x", "no column 'T'"),
        ("log(F)", "no column 'F'"),
        ("as.numeric(f)", r"as.numeric\(factor\(f"),
        ("relevel(factor(k), 20)", "position, from 1 to 3"),
        ("relevel(f, 'C')", "Did you mean 'c'"),
        ("cut(z, c(1, 12, 24))", "no interval for 1 in row 0"),
        ("factor(f, levels=c('a', 'b'))", "lacks 'c', 'd'"),
        ("C(f, contr.summ)", "none of contr.treatment"),
        ("ns(x, knots=9)", "knots must lie from -2 to 3.75"),
        ("ns(x, knots=z)", "'z' is a column"),
        ("I(f %in% c('e', 'g'))", "never holds"),
        ("f %in% c('a')", r"Write I\("),
        ("min(x, 0)", "too many"),
        ("np.load(x)", "cannot call 'np.load'"),
        ("os::log(z)", "cannot call 'os::log'"),
    ],
)
def test_refusals(right, words):
    with pytest.raises(pglmm.InputError, match=words):
        encoded(right)


@pytest.mark.parametrize(
    "right",
    [
        "scale(x) + poly(z, 2) + I(x - max(x))",
        "bs(x, df=5) + ns(z, 3)",
        "cut(x, 3) + cut(z, quantile(z), include.lowest=TRUE)",
        "C(f, sum)",
        "ordered(f)",
    ],
)
def test_rows_with_no_weight_teach_nothing(right):
    evaluator, kept = Evaluator(), ((DATA["f"] != "a") & (DATA["x"] < 3)).to_numpy()
    evaluator.weighted = kept
    np.testing.assert_allclose(columns(right, DATA, evaluator)[kept], columns(right, DATA[kept]))


@pytest.mark.parametrize(
    ("right", "margins"),
    [
        ("x + I((x - mean(x))^2 / var(x))", ["x"]),
        ("scale(x, scale=FALSE) + np.square(x)", ["scale(x, scale=FALSE)"]),
        ("f + h + x + interaction(f, h)", ["f", "h"]),
        ("C(f, sum) * cut(x, 2)", ["C(f, sum)", "cut(x, 2)"]),
        ("treated / x", ["treated"]),
    ],
)
def test_the_margins_of_the_last_term(right, margins):
    units = units_of(encoded(right), Coding(True, True))
    assert sorted(units.names[j] for j in units.margins[len(units.names) - 1]) == margins


def test_calls_as_grouping_factors_and_the_columns_read_as_labels():
    formula = read_formula(
        "Surv(t, how %in% c('a')) ~ as.factor(k) + ordered(x > 0) + I('b' == f) + strata(s)"
        "+ (1 | as.factor(g)) + (1 | interaction(g, factor(h), drop=TRUE))",
        [],
    )
    assert [term_label(bar.group) for bar in formula.bars] == ["g", "g:h"]
    assert formula.label_variables() == ["s", "how", "k", "f"]


@pytest.mark.parametrize("call", ["bs(x, df=5)", "bs(x, df=9, degree=1)", "ns(x, df=5)"])
@pytest.mark.parametrize("tie", [0.0, 1.0, 2.0])
def test_a_spline_is_continuous_at_tied_knots(call, tie):
    evaluator, x = Evaluator(), np.append(np.linspace(0, 2, 30), np.full(50, tie))
    training = encoded(call, pd.DataFrame({"x": x}), evaluator).values
    assert np.linalg.matrix_rank(training) == training.shape[1]
    near = columns(call, pd.DataFrame({"x": tie + np.array([-1e-9, 0, 1e-9])}), evaluator)
    assert np.ptp(near, axis=0).max() < 1e-6
