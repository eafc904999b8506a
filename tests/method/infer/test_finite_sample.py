import math

import numpy as np
import pytest

from cklpe.method.infer.finite_sample import (
    Anytime,
    FromIntervals,
    betting_intervals,
    mean_intervals,
)
from tests.method.small import rows, scores, two_arms


def test_differences_and_leads_from_intervals_alone():
    bounds = FromIntervals(2, lambda tail: (np.array([0, 5]) + tail, np.array([2, 6]) - tail))
    assert bounds.differences(0, 0.2) == (pytest.approx([-1.8, 3.2]), pytest.approx([1.8, 5.8]))
    assert bounds.leads(1, 0.4)[0] == pytest.approx((2 - 0.2) - (5 + 0.1))


def test_given_its_count_an_arm_has_hoeffdings_interval():
    lower, upper = mean_intervals(scores(np.eye(2), two_arms(200), "arm_means"), (-1, 1))(
        math.exp(-4)
    )
    assert (lower, upper) == (
        pytest.approx([-0.2, -0.2]),
        pytest.approx([0.2, 0.2]),
    )  # 2 · √(4 / (2 · 200))


def test_mass_out_of_reach_may_have_any_reward():
    found = scores([[0.5, 0, 0.5]], two_arms(10**9), "ips")
    assert betting_intervals(found, (-1, 3), anytime=False)(0.025) == (
        pytest.approx([-0.5], abs=0.01),
        pytest.approx([1.5], abs=0.01),
    )


@pytest.mark.parametrize("contexts", [1, 2])
def test_a_tenth_of_the_difference_has_a_tenth_of_the_margin(contexts):
    policies = np.array([[1, 0], [0, 1], [0.9, 0.1]])[:, None].repeat(contexts, axis=1)
    cells = two_arms(1000, context=[0, contexts - 1])
    lower, upper = Anytime(scores(policies, cells, "ips"), None, (-1, 1)).differences(0, 0.025)
    assert lower[1] < 0 < upper[1] < 0.5
    assert (lower[2], upper[2]) == pytest.approx((lower[1] / 10, upper[1] / 10))


def test_policies_that_differ_by_context_keep_their_true_difference():
    """They agree in one context, and differ by the gap of 1 in the other."""
    policies = np.eye(2)[np.array([[0, 0], [0, 1]])]
    cells = rows([0, 1, 0, 1], [0, 1, 0, 1], context=[0, 0, 1, 1], count=10**7, propensity=0.5)
    lower, upper = Anytime(scores(policies, cells, "ips"), None, (0, 1)).differences(0, 0.025)
    assert 0.49 < lower[1] < 0.5 < upper[1] < 0.51


def test_an_arms_own_bounds_leave_open_the_contexts_that_never_played_it():
    cells = rows([0, 1, 0], [1, 1, 1], context=[0, 0, 1], count=[10**7, 10**7, 2 * 10**7])
    steady = scores(np.eye(2)[:, None].repeat(2, axis=1), cells, "arm_means")
    lower, _ = Anytime(None, steady, (0, 1)).intervals(0.025)
    assert lower == pytest.approx([1, 0.5], abs=0.001)
