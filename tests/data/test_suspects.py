"""Warnings of labels that are nearly the same and of codes for missing values."""

import numpy as np
import pytest
from fitters import FITTERS, fit, table
from scipy import sparse

import pglmm
from pglmm._data.suspects import suspect_values
from pglmm._data.table import Data
from pglmm._formula.terms import read_formula

SCORE = np.linspace(10, 40, 60).round()


def notes(values, right="v"):
    formula = read_formula(f"y ~ {right}", [])
    return " ".join(suspect_values(formula, Data({"v": values}).table(["v"])))


@pytest.mark.parametrize("name", FITTERS)
def test_every_function_warns_and_the_summary_repeats_it(name):
    data = table().astype({"g": str})
    data.loc[:5, "g"] = ["Zürich"] * 4 + ["zürich"] * 2
    data.loc[:2, "x2"] = -999
    with pytest.warns(pglmm.DataWarning) as caught:
        ours = fit(name, data)
    for words in ("'Zürich', 'zürich'", "'x2' holds -999 in 3 rows"):
        assert sum(words in str(each.message) for each in caught) == 1
        assert words in " ".join(ours.summary().split())
    assert ours.ngrps() == data["g"].nunique()


@pytest.mark.parametrize(
    "labels", [["No", "no"], ["a", "a "], ["New York", "New  York"], ["St Ann", "StAnn"]]
)
def test_variants_of_a_label_are_named(labels):
    assert all(repr(label) in notes(labels) for label in labels)


@pytest.mark.parametrize(
    "labels", ["AA,Aa,aa", "A,a", "AaBb,aabb,AABB", "A/A,A/a", "AB,Ab,aB,ab", "1 11,11 1"]
)
def test_labels_whose_case_or_spaces_have_a_meaning(labels):
    assert not notes(labels.split(","))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ([*SCORE, 99], "99 in 1 row,"),
        ([*SCORE, -999, 9999, 9999], "-999 in 1 row and 9999 in 2 rows"),
        ([*SCORE * 1000, -99], "-99 in"),
        ([0, 1] * 20 + [98, 99], "98 in 1 row and 99 in"),
        (np.float32([*SCORE, 999.9]), "999.9 in"),
        (np.column_stack([[*SCORE, 1], [*SCORE, 999]]), "'v2' holds 999"),
        (sparse.csc_array(np.column_stack([[*SCORE, 1], [*SCORE, 999]])), "'v2' holds 999"),
    ],
)
def test_a_code_is_named(values, words):
    assert words in notes(values)


def test_a_value_that_only_looks_like_a_code():
    assert not notes([*SCORE * 2, 99, 99])
    assert not notes([92, 95, 99] * 20)
    assert not notes([0] * 50 + [1, 2, 3, 5, 9, 20, 45, 99])
    assert not notes([*SCORE, 999], "(1 | v)")
    assert not notes([*SCORE, 999], "factor(v)")


def test_a_label_that_in_never_finds():
    assert "never holds 'deth'" in notes(["death", "relapse"], "I(v %in% c('relapse', 'deth'))")
