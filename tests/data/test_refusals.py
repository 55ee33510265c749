"""Bad input is refused by every function, in words that name the cause."""

import numpy as np
import pandas as pd
import pytest
from fitters import FITTERS, RIGHT, WITH_A_FAMILY, fit, table
from scipy import sparse

import pglmm


def with_cell(column, value, dtype=None):
    data = table().set_axis(range(100, 340)).astype({column: dtype or type(value)})
    data.loc[117, column] = value
    return data


def with_text(column, value):
    return with_cell(column, value, object)


# case -> (data, the right side, what the message must say)
CASES = {
    "third level": (with_cell("y", 2), RIGHT, r"'y' has 3.*'2', first in row 117"),
    "constant response": (table().assign(y=0), RIGHT, "'y' (is constant|marks no event)"),
    "infinite": (with_cell("x2", np.inf), RIGHT, r"'x2' is not finite \(inf\) in row 117"),
    "infinite group": (with_cell("g", -np.inf), RIGHT, "'g' is not finite"),
    "log of zero": (with_cell("count", 0), "log(count) + (1 | g)", r"'log\(count\)' is not finite"),
    "one group": (table().assign(g="a"), RIGHT, "'g' has only one group"),
    "misspelt column": (table(), "x1 + cuont + (1 | g)", "no column 'cuont'. Did you mean 'count'"),
    "misspelt removal": (table(), ". - Size + (1 | g)", "Did you mean 'size'"),
    "no operator": (table(), "x1 x2 + (1 | g)", "no operator between 'x1' and 'x2'"),
    "no bar": (table(), "x1 + x2", r"Add a bar term"),
    "bare bar": (table(), "x1 | g", "in brackets"),
    "power": (table(), "x1^2 + (1 | g)", r"write I\(x1\^2\)"),
    "python": (table(), "x1 + eval(x2) + (1 | g)", "cannot call 'eval'"),
    "identifier": (
        table().assign(name=[f"p{i}" for i in range(240)]),
        ". + (1 | g)",
        "'name'.*likely an identifier",
    ),
    "stray text": (with_text("x2", "<0.1"), RIGHT, "'x2'.*row 117 holds '<0.1'"),
    "stray in text": (with_text("x2", "?").astype({"x2": str}), RIGHT, r"'x2'.*row 117 holds '\?'"),
    "stray in counts": (with_text("count", "n/a"), "count + (1 | g)", "row 117 holds 'n/a'"),
    "numbers as text": (table().astype({"x2": str}), RIGHT, "'x2' holds numbers stored as text"),
    "dates": (table().assign(x2=pd.Timestamp("2020")), RIGHT, "'x2' holds datetime"),
    "mixed labels": (with_text("g", "3"), RIGHT, "both 3 and the text '3'"),
    "lists": (table().assign(g=[[1]] * 240), RIGHT, "'g' holds lists"),
    "no rows": (table().head(0), RIGHT, "no rows"),
    "all missing": (table().assign(x3=np.nan), RIGHT, r"Every row.*x3: 240"),
    "repeated name": (table().rename(columns={"count": "x2"}), RIGHT, "several columns named 'x2'"),
    "ragged": (table().to_dict("list") | {"x3": [1.0, 2.0]}, RIGHT, "'x3' has 2 rows"),
    "an array": (table().to_numpy(), RIGHT, "must be a pandas or polars DataFrame"),
}


@pytest.mark.parametrize("name", FITTERS)
@pytest.mark.parametrize("case", CASES)
def test_a_bad_table_or_formula(name, case):
    data, right, words = CASES[case]
    with pytest.raises(pglmm.InputError, match=words):
        fit(name, data, right)


@pytest.mark.parametrize("case", CASES)
def test_screening_refuses_the_same(case):
    data, right, words = CASES[case]
    with pytest.raises(pglmm.InputError, match=words):
        pglmm.screen_random_effects(f"y ~ {right}", data)


@pytest.mark.parametrize("name", WITH_A_FAMILY)
@pytest.mark.parametrize(
    ("data", "response", "family", "words"),
    [
        (with_cell("count", -1), "count", "poisson", r"negative \(-1\) in row 117"),
        (with_cell("count", 0.5), "count", "negative_binomial", r"fractional \(0.5\) in row 117"),
        (with_cell("y", 0.5), "y", "binomial", r"fractional \(0.5\) in row 117"),
        (with_cell("y", 2), "cbind(y, 1 - y)", "binomial", "more successes than trials in row 117"),
        (table().assign(size=0.1), "size", "gaussian", "'size' is constant"),
        (table().assign(g=range(240)), "y", "binomial", "one row for each group"),
        (table().assign(g=range(240)), "size", "gaussian", "one row for each group"),
        (table(), "I(2 * x2 + g)", "gaussian", "exact function of 'x2' and the groups"),
        (table(), "y", "binomal", "Did you mean 'binomial'"),
    ],
)
def test_a_response_that_does_not_suit_its_family(name, data, response, family, words):
    with pytest.raises(pglmm.InputError, match=words):
        fit(name, data, response=response, family=family)


@pytest.mark.parametrize("name", FITTERS)
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covr": "independent"}, "Did you mean 'covar'"),
        ({"covar": "unstructure"}, "Did you mean 'unstructured'"),
        ({"fixef_no_pen": "X2"}, "Did you mean 'x2'"),
        ({"weights": -np.ones(240)}, "cannot be negative"),
        ({"offset": np.zeros(7)}, "has 7 rows"),
    ],
)
def test_a_bad_option(name, options, words):
    with pytest.raises(pglmm.InputError, match=words):
        fit(name, table(), **options)


def test_two_visits_cannot_tell_a_slope_from_the_residual():
    data = table().assign(g=np.arange(240) // 2, visit=np.arange(240) % 2)
    with pytest.raises(pglmm.InputError, match="cannot be told from the residual"):
        pglmm.glmm("size ~ visit + (visit | g)", data, "gaussian")


def wide(columns, groups, n=None):
    n = n or 2 * groups
    rng = np.random.default_rng(0)
    X = sparse.random_array((n, columns), density=min(1, 5 / n), random_state=rng)
    return {"y": rng.poisson(2, n), "X": X, "x": rng.normal(size=n), "g": np.arange(n) % groups}


def crossed(levels):
    data = wide(1, levels, 4 * levels)
    return data | {"h": np.random.default_rng(1).permutation(data["g"])}


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        ("y ~ " + "x + " * 300_000 + "(1 | g)", wide(1, 5), {}, "limit is 1,000,000"),
        ("y ~ " + "(" * 50 + "x" + ")" * 50, wide(1, 5), {}, "nested more than 40"),
        ("y ~ (" + "+".join(f"v{i}" for i in range(600)) + ")^3", wide(1, 5), {}, "100,000 terms"),
        ("y ~ (X | g)", wide(500, 50), {"covar": "unstructured"}, "covar='independent'"),
        ("y ~ X + (1 | g)", wide(300, 50), {}, "glmm_pen or glmm_lasso"),
        ("y ~ factor(g):factor(h) + (1 | g)", crossed(2000), {}, "Use fewer levels"),
        (
            "y ~ (x | g)",
            wide(1, 300_000),
            {"optim_options": pglmm.OptimControl(sampler="stan")},
            "Use engine='laplace'",
        ),
    ],
    ids=["length", "depth", "terms", "slopes", "columns", "interaction", "draws"],
)
@pytest.mark.filterwarnings("ignore::pglmm.DataWarning")
def test_past_a_limit_the_refusal_says_what_to_change(formula, data, options, words):
    with pytest.raises(pglmm.InputError, match=words):
        pglmm.glmm(formula, data, "poisson", **options)
