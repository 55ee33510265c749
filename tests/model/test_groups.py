import numpy as np
import pytest
from numpy.testing import assert_allclose

from pglmm._model.groups import Groups

SIZES = {"one": [9], "ragged": [1, 40, 2, 7, 8, 9], "empty": [3, 0, 5], "cut": [17_000, 3]}
pytestmark = pytest.mark.parametrize("sizes", SIZES.values(), ids=SIZES)


def shuffled(sizes):
    codes = np.random.default_rng(1).permutation(np.repeat(np.arange(len(sizes)), sizes))
    return Groups(codes, len(sizes))


@pytest.mark.parametrize(("i", "j"), [(1, 1), (1, 9), (3, 1), (2, 3), (8, 7), (30, 25)])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_sums_and_products_equal_a_loop_over_groups(sizes, i, j, is_sorted):
    groups, rng = shuffled(sizes), np.random.default_rng(2)
    groups = Groups(np.sort(groups.codes), groups.count) if is_sorted else groups
    weights = rng.uniform(size=sum(sizes))
    a, b = rng.normal(size=(sum(sizes), i)), rng.normal(size=(sum(sizes), j))
    matrices = rng.normal(size=(len(sizes), i, j))
    sums, crosses, products = groups.sum(b), groups.cross(a, b), groups.apply(a, matrices)
    for k in range(len(sizes)):
        rows = groups.codes == k
        assert_allclose(sums[k], b[rows].sum(axis=0), atol=1e-9)
        assert_allclose(crosses[k], a[rows].T @ b[rows], atol=1e-9)
        weighted = a[rows].T * weights[rows]
        assert_allclose(groups.cross(a, b, weights)[k], weighted @ b[rows], atol=1e-9)
        assert_allclose(groups.squares(a, weights)[k], np.diag(weighted @ a[rows]), atol=1e-9)
        assert_allclose(products[rows], a[rows] @ matrices[k], atol=1e-12)


@pytest.mark.parametrize("most_rows", [0, 16, 1000])
def test_batches_hold_each_row_once_under_its_own_group(sizes, most_rows):
    groups = shuffled(sizes)
    batches = groups.batches(most_rows)
    covered = np.concatenate([np.arange(sum(sizes))[batch.rows] for batch in batches])
    assert np.array_equal(np.sort(covered), np.arange(sum(sizes)))
    for batch in batches:
        own = np.arange(len(sizes))[batch.which]
        assert np.array_equal(groups.codes[batch.rows], own[batch.groups.codes])
