from math import inf, log

import numpy as np
import pytest

from cklpe.method.theory.divergence import (
    barycenter_radius,
    entropy,
    kl_decomposition,
    kl_divergence,
    largest_weight,
)

POLICIES = np.array([[1.0, 0, 0], [0.5, 0.5, 0]])  # their barycenter is (0.75, 0.25, 0)
BEHAVIOR = np.array([0.5, 0.25, 0.25])


def test_entropy():
    assert entropy(POLICIES) == pytest.approx([0, log(2)])


def test_kl_divergence():
    assert kl_divergence(POLICIES, BEHAVIOR) == pytest.approx([log(2), log(2) / 2])
    assert kl_divergence(POLICIES, POLICIES[0]).tolist() == [0, inf]


def test_the_radius_is_that_of_the_furthest_policy():
    assert barycenter_radius(POLICIES) == pytest.approx(log(4 / 3))  # the second has half of it


def test_largest_weight():
    assert largest_weight(POLICIES, BEHAVIOR) == 2
    assert largest_weight(POLICIES, np.array([0.8, 0.2, 0])) == 2.5  # 0 / 0 does not count
    assert largest_weight(POLICIES, POLICIES[0]) == inf


def test_the_mean_divergence_splits_at_the_barycenter():
    spread, excess = kl_decomposition(POLICIES, BEHAVIOR)
    assert spread == pytest.approx(0.75 * log(4 / 3))
    assert excess == pytest.approx(0.75 * log(1.5))


def test_leading_axes_are_separate_clusters():
    clusters = np.array([POLICIES, POLICIES[:, ::-1]])
    behaviors = np.array([BEHAVIOR, BEHAVIOR])
    assert largest_weight(clusters, behaviors).tolist() == [2, 4]
    np.testing.assert_allclose(kl_divergence(clusters, behaviors) / log(2), [[1, 0.5], [2, 1]])
