import numpy as np
import pytest

from cklpe.method.arrays import Lookup, constant, is_ones, max_by, ratio, row_slices, sum_by, times


def test_a_ratio_over_0_is_0():
    assert ratio(np.array([6.0, 5]), np.array([3.0, 0])).tolist() == [2, 0]


def test_sums_and_maxima_by_group():
    groups = np.array([2, 0, 2])
    assert sum_by(groups, np.array([1.0, 2, 4]), 4).tolist() == [2, 0, 5, 0]
    assert sum_by(groups, constant(1.0, 3)).tolist() == [1, 0, 2]
    assert max_by(groups, np.array([1.0, 2, 4]), 3, empty=-1.0).tolist() == [2, -1, 4]


def test_a_constant_1_is_never_multiplied():
    column = np.array([2.0, 3])
    assert times(constant(1.0, 2), column) is column
    assert times(constant(2.0, 2), column).tolist() == [4, 6]
    assert not is_ones(np.ones(2))


def test_slices_hold_about_a_million_entries():
    assert list(row_slices(5, 2**19)) == [slice(0, 2), slice(2, 4), slice(4, 5)]


@pytest.mark.parametrize("size", [10, 1 << 40])
def test_a_lookup_gives_0_for_other_keys(size):
    lookup = Lookup(np.array([2, 7]), np.array([0.5, 3.0]), size)
    assert lookup[np.array([[0, 2], [7, 9]])].tolist() == [[0, 0.5], [3, 0]]
