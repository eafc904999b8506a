import numpy as np
import pytest

from cklpe.method.estimate.from_totals import (
    BehaviorTotals,
    arm_means,
    centred_arm_means,
    ips,
    pick_best,
    snips,
)

POLICIES = np.array([[0.5, 0.5, 0.0], [0.0, 0.0, 1.0]])
# Four samples of (0.5, 0.25, 0.25): rewards 1, 1, 1 on the first arm and 5 on the second.
TOTALS = BehaviorTotals(np.array([3, 1, 0]), np.array([3.0, 5, 0]), np.array([2.0, 1, 1]))


def test_estimates_by_hand():
    assert ips(POLICIES, TOTALS).tolist() == [(3 + 2 * 5) / 4, 0]
    assert snips(POLICIES, TOTALS).tolist() == pytest.approx([13 / 5, 2])
    assert arm_means(POLICIES, TOTALS).tolist() == [3, 3]


@pytest.mark.parametrize("estimator", [snips, arm_means])
def test_a_shift_of_the_rewards_shifts_the_estimates(estimator):
    shifted = BehaviorTotals(
        TOTALS.counts, TOTALS.sums + 1e9 * TOTALS.counts, TOTALS.expected_counts
    )
    np.testing.assert_allclose(
        estimator(POLICIES, shifted) - 1e9, estimator(POLICIES, TOTALS), atol=1e-6
    )


def test_ties_are_broken_evenly_even_if_rounding_separates_them():
    runs = 9000
    picks = pick_best(np.random.default_rng(0), np.tile([0.3, 0.29, 0.1 + 0.2, 0.3], (runs, 1)))
    shares = np.bincount(picks, minlength=4) / runs
    assert shares[1] == 0
    np.testing.assert_allclose(shares[[0, 2, 3]], 1 / 3, atol=4 * (2 / 9 / runs) ** 0.5)


def test_overflow_is_an_error_not_a_pick():
    with pytest.raises(FloatingPointError):
        pick_best(np.random.default_rng(0), np.array([[1.0, np.nan]]))


def test_an_unseen_arm_is_at_the_center_of_the_seen_ones():
    center, deviations = centred_arm_means(TOTALS.counts, TOTALS.sums)
    assert center.tolist() == [3]
    assert deviations.tolist() == [-2, 2, 0]


def test_each_run_picks_its_own_best():
    values = np.array([[1.0, 3, 2], [-1, -3, -2]])
    assert pick_best(np.random.default_rng(0), values).tolist() == [1, 0]
