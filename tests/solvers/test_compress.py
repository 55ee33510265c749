"""Sufficient statistics of a Gaussian problem, against the problem on all its rows."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import layout_problem

from pglmm._laplace.objective import LaplacePoint
from pglmm._solvers.compress import compressed


@pytest.mark.parametrize("layout", ["one factor", "many slopes", "crossed", "nested"])
def test_fewer_rows_give_the_same_likelihood_modes_and_curvature(layout):
    problem, theta = layout_problem("gaussian", layout, n=2000)
    problem = replace(problem, weights=problem.weights * (np.arange(2000) % 50 > 0))
    fewer, index = compressed(problem), np.arange(problem.size)
    whole, point = LaplacePoint(problem, theta), LaplacePoint(fewer, theta)
    assert len(fewer.y) < 600 and fewer.information_count == problem.information_count
    assert point.value == pytest.approx(whole.value, abs=1e-8)
    assert_allclose(point.gradient, whole.gradient, atol=1e-5)
    assert_allclose(point.mode.u, whole.mode.u, atol=1e-9)
    assert_allclose(point.curvature(index), whole.curvature(index), rtol=1e-5, atol=1e-5)


def test_the_rows_that_are_left_do_not_grow_with_the_data():
    sizes = {len(compressed(layout_problem("gaussian", "one factor", n)[0]).y) for n in (300, 9000)}
    assert len(sizes) == 1


def test_other_families_keep_their_rows():
    problem = layout_problem("poisson", "one factor", 2000)[0]
    assert compressed(problem) is problem
