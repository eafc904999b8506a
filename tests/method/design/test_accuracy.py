import math

import numpy as np
import pytest

from cklpe.method.design.accuracy import accuracy_with_gaps, critical_value, unit_accuracy


def test_the_error_is_split_between_the_rivals():
    assert [critical_value(count, 0.05) for count in (1, 2, 3)] == pytest.approx(
        [1.645, 1.645, 1.96], abs=1e-3
    )


def test_the_furthest_pair_decides():
    policies = np.array([[1, 0], [0.5, 0.5], [0, 1]])
    assert unit_accuracy(policies, np.array([0.2, 0.8]), 0.05) == pytest.approx(
        1.96 * math.sqrt(5 + 1.25), abs=1e-3
    )


def test_a_rivals_gap_is_taken_off_its_margin():
    found = accuracy_with_gaps(np.array([1.0, 0.9, 0]), np.array([0, 0.1, 0.2]), 0.05)
    assert found == pytest.approx(0.196 - 0.1, abs=1e-4)
