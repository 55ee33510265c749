"""What formulas mean, and that no text gives anything but a model or a refusal."""

import numpy as np
import pytest
from fitters import table
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import memory_cap

import pglmm
from pglmm._data.from_formula import build_design
from pglmm._data.recipe import Recipe, read_data
from pglmm._formula.terms import read_formula, term_label

DATA = table(n=40, groups=4).assign(arm=list("abcd") * 10, one=1.0)


@pytest.mark.parametrize(
    ("right", "expected"),
    [  # attr(terms(y ~ RIGHT), "term.labels") in R
        ("a * b", "a b a:b"),
        ("a:b + c + a", "c a a:b"),
        ("(a + b + c)^2 - a:c", "a b c a:b b:c"),
        ("a / b / c", "a a:b a:b:c"),
        ("(a + b) / c", "a b a:b:c"),
        ("a * b - a + a", "b a a:b"),
        ("a + (b + c) %in% a", "a a:b a:c"),
        (". - b", "a c"),
        (".^2", "a b c a:b a:c b:c"),
    ],
)
def test_terms_expand_as_in_r(right, expected):
    terms = read_formula(f"y ~ {right} + (1 | g)", ["y", "a", "b", "c", "g"]).fixed.terms
    assert list(map(term_label, terms)) == expected.split()


def test_five_thousand_terms_are_read():
    names = [f"v{i}" for i in range(5000)]
    formula = read_formula(f"y ~ {' + '.join(names)} + ({' + '.join(names)} || g)", [])
    assert formula.fixed_variables() == formula.random_variables() == names


def test_a_formula_cannot_see_the_callers_variables():
    secret = np.arange(40.0)
    with pytest.raises(pglmm.InputError, match="no column 'secret'"):
        pglmm.glmm("y ~ secret + (1 | g)", DATA, offset=0 * secret)


ATOMS = ". 0 1 2 3 2.5 1e999 1e-999 99999999999 TRUE T Inf sum 'a' '' `x1` nothing"
CALLS = "I log exp sqrt scale center poly bs ns factor C offset cbind Surv open"
CALLS += " c seq cut ifelse interaction relevel ordered as.numeric mean quantile range pmax !"
OPERATORS = "+ - * / : ^ ** | || ~ == != < , & %in%"
atoms = st.sampled_from([*DATA.columns, *ATOMS.split()])


def grow(inner):
    keywords = st.builds(
        "{}={}".format,
        st.sampled_from(["df", "degree", "raw", "ref", "x", "knots", "labels"]),
        inner,
    )
    arguments = st.lists(inner | keywords, max_size=3).map(", ".join)
    return st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(OPERATORS.split()), inner),
        st.builds("{}({})".format, st.sampled_from([*CALLS.split(), "", "-"]), arguments),
    )


parts = st.recursive(atoms, grow, max_leaves=6)
formulas = st.one_of(
    st.builds("y ~ {} + (1 | g)".format, parts),
    st.builds("y ~ x1 + ({} | g)".format, parts),
    st.builds("y ~ x1 + (x1 || {})".format, parts),
    st.builds("{} ~ x1 + (1 | g)".format, parts),
    st.builds("y ~ {}".format, st.text("xy1g.e()|~+-*:/^`'\\, =\n\0é²", max_size=20) | st.text()),
)


def outcome(formula):
    try:
        rows, roles, notes = read_data(formula, DATA, None, None, "drop")
        design = build_design(Recipe(formula, "binomial", "logit", **roles), rows, notes)
    except pglmm.InputError:
        return None
    return design


@settings(derandomize=True, database=None, deadline=None, max_examples=600)
@given(formulas)
@example("y ~ " + "-" * 5000 + "x1")
@example("y ~ " + "x1:" * 5000 + "x1")
@example("y ~ " + "log(" * 5000)
def test_any_text_gives_a_refusal_or_a_finite_design_that_new_data_repeats(formula):
    with memory_cap():
        design = outcome(formula)
    if design is not None:
        assert np.isfinite(design.problem.X).all()
        assert all(np.isfinite(term.Z).all() for term in design.problem.terms)
        again = design.source.rows(DATA, None, True, True)
        np.testing.assert_allclose(again.X, design.rows.X, atol=1e-9)


def test_t_and_f_are_constants_unless_they_are_columns(tmp_path):
    data = pglmm.sim_data(200, 2, 1, 8, family="gaussian", seed=1)
    data["on"] = data.x1 > 0
    fit = pglmm.glmm("y ~ I(on == T) + (1 | group)", data, "gaussian")
    plain = pglmm.glmm("y ~ on + (1 | group)", data, "gaussian")
    assert fit.fixef().tolist() == pytest.approx(plain.fixef().tolist())
    fit.save(tmp_path / "fit")
    assert pglmm.load(tmp_path / "fit").predict(data).equals(fit.predict(data))
    named = pglmm.glmm("y ~ T + (1 | group)", data.assign(T=data.on), "gaussian")
    assert named.fixef()["T"] == pytest.approx(plain.fixef()["on"])


def test_a_rare_range_among_few_whole_numbers_is_a_label():
    data = pglmm.sim_data(200, 1, 1, 8, family="gaussian", seed=1)
    data["children"] = ["3+", "3+", *"012" * 66]
    fit = pglmm.glmm("y ~ children + (1 | group)", data, "gaussian")
    assert fit.fixef().index[-1] == "children[T.3+]"
