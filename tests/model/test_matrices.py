"""Work on large matrices, in pieces."""

import numpy as np
from numpy.testing import assert_allclose

from pglmm._data.standardise import moments
from pglmm._model.matrices import column_sums


def test_sums_in_pieces_are_those_of_the_whole():
    rng = np.random.default_rng(1)
    X, weights = rng.random((1001, 10_001)), rng.random(1001)
    assert_allclose(column_sums(X, weights), weights @ X)
    assert_allclose(moments(X, np.ones(1001))[1], X.std(axis=0))
