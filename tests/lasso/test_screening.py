"""screen_random_effects, on data whose slopes are known."""

import numpy as np
import pytest
from scipy import sparse, special

from pglmm import InputError, screen_random_effects

FORMULA = "y ~ X + (1 | g)"


def simulate(sds=(0.7, 1.5), n=240, p=20, family="gaussian"):
    """Four fixed effects, of which the first two vary between groups."""
    rng = np.random.default_rng(2)
    X, g = rng.normal(size=(n, p)), np.arange(n) % 24
    slopes = rng.normal(size=(24, 2)) * sds
    eta = X[:, :4].sum(axis=1) + (X[:, :2] * slopes[g]).sum(axis=1) + rng.normal(size=24)[g]
    y = eta + rng.normal(size=n) if family == "gaussian" else rng.binomial(1, special.expit(eta))
    return {"y": y, "X": X, "g": g}


def test_slopes_are_named_from_the_largest_variance_down():
    assert screen_random_effects(FORMULA, simulate(p=300), "gaussian", seed=1) == ["X2", "X1"]


def test_a_random_intercept_alone_gives_no_slope():
    assert screen_random_effects(FORMULA, simulate((0, 0)), "gaussian", seed=1) == []


def test_a_binary_response_is_screened():
    data = simulate((0, 2), n=720, p=8, family="binomial")
    assert screen_random_effects(FORMULA, data, seed=1) == ["X2"]


def test_the_answer_ignores_units_and_sparse_storage():
    data = simulate()
    data |= {"y": data["y"] / 1000, "X": sparse.csr_array(50 * data["X"])}
    assert screen_random_effects(FORMULA, data, "gaussian", seed=1) == ["X2", "X1"]


def test_kappa_is_the_least_variance():
    assert screen_random_effects(FORMULA, simulate(), "gaussian", kappa=0.9, seed=1) == ["X2"]


def test_a_slope_in_the_formula_is_not_returned():
    data = simulate()
    data |= {"x": data["X"][:, 0], "X": data["X"][:, 1:]}
    assert screen_random_effects("y ~ x + X + (x | g)", data, "gaussian", seed=1) == ["X1"]


def test_several_groupings_need_a_choice():
    data, formula = simulate(p=5) | {"h": np.arange(240) // 48}, "y ~ X + (1 | h) + (1 | g)"
    with pytest.raises(InputError, match="factor must name"):
        screen_random_effects(formula, data, "gaussian")
    assert screen_random_effects(formula, data, "gaussian", factor="g", seed=1) == ["X2", "X1"]


def test_a_negative_kappa_is_refused():
    with pytest.raises(InputError, match="kappa"):
        screen_random_effects(FORMULA, simulate(), "gaussian", kappa=-1)
