import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from pglmm._model import elementary

SIZES = np.concatenate([np.geomspace(1e-300, 700, 5001), np.linspace(0, 40, 5001)])
X = np.concatenate([SIZES, -SIZES, [np.nan, np.inf, -np.inf, 800, -800]])


def logistic_slope(x):
    return special.expit(x) * special.expit(-x)


PAIRS = {
    "exp": (elementary.exp, np.exp),
    "expm1": (elementary.expm1, np.expm1),
    "softplus": (lambda x: elementary.softplus(x)[0], lambda x: -special.log_expit(-x)),
    "logistic": (lambda x: elementary.softplus(x)[1], special.expit),
    "slope": (lambda x: elementary.logistic_slopes(x)[0], logistic_slope),
}


@pytest.mark.parametrize(("ours", "theirs"), PAIRS.values(), ids=PAIRS)
def test_each_is_within_a_few_roundings_over_its_whole_range(ours, theirs):
    with np.errstate(all="ignore"):
        assert_allclose(ours(X), theirs(X), rtol=2e-15)


def test_the_second_slope_of_the_logistic_function():
    expected = -logistic_slope(X) * np.tanh(X / 2)
    assert_allclose(elementary.logistic_slopes(X)[1], expected, rtol=1e-14, atol=1e-16)


def test_shapes_and_strides_are_kept_apart():
    x = np.arange(24.0).reshape(2, 3, 4).T[::2]
    assert_allclose(elementary.exp(x), np.exp(x), rtol=1e-15)
    assert elementary.exp(np.float64(0)).shape == ()


def test_the_log_of_the_normal_distribution_function_keeps_its_digits_in_both_tails():
    x = np.concatenate([np.linspace(-60, 8, 2001), -np.geomspace(60, 1e6, 50)])
    assert_allclose(list(map(elementary.log_normal_below, x)), special.log_ndtr(x), rtol=1e-13)
