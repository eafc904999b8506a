from math import log

import numpy as np
import pytest

from cklpe.method.theory.stopping_bound import least_samples

FACTOR = log(1 / 0.12)  # at δ = 0.05


def bound(policies, means, variances, shares=None):
    """At ε = 0.1."""
    arrays = [np.array(values, dtype=float) for values in (policies, means, variances)]
    return least_samples(*arrays, epsilon=0.1, delta=0.05, shares=shares)


def test_two_arms_are_sampled_in_proportion_to_their_deviations():
    # b = (1/4, 3/4), so Σ s² / b = 4 + 12.
    assert bound(np.eye(2), [0.4, 0], [1, 9]) == pytest.approx(FACTOR * 2 * 16 / 0.5**2)


def test_the_harder_of_two_rivals_gets_more_samples():
    # The leader has no noise. The rivals cost 2 / 0.5² and 2 / 1², so b = (0, 0.8, 0.2).
    found = bound(np.eye(3), [0.9, 0.5, 0], [0, 1, 1])
    assert FACTOR * 10 / 1.003 <= found <= FACTOR * 10 * (1 + 1e-12)


def test_contexts_that_arrive_by_themselves_cost_their_share():
    # The policies differ only in the first of two equally likely contexts.
    problem = [[0.5, 0, 0.5, 0], [0, 0.5, 0.5, 0]], [0.8, 0, 0, 0], [1, 1, 1, 1]
    assert bound(*problem) == pytest.approx(FACTOR * 2 / 0.5**2)
    assert bound(*problem, shares=np.array([0.5, 0.5])) == pytest.approx(FACTOR * 4 / 0.5**2)


def test_no_samples_are_needed_without_a_rival_or_without_noise():
    assert bound([[0.5, 0.5], [0.5, 0.5]], [1, 0], [1, 1]) == 0
    assert bound(np.eye(2), [1, 0], [0, 0]) == 0
