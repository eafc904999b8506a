import numpy as np
import pytest

from cklpe.method.design.allocation import apportion, equal, scheduled_counts, weighted


@pytest.mark.parametrize(
    ("total", "weights", "counts"),
    [
        (10, [5, 3, 2], [5, 3, 2]),
        (7, [5, 3, 2], [4, 2, 1]),  # of the quotas 3.5, 2.1 and 1.4, the first has most left over
        (10, [60, 30, 0], [6, 3, 1]),  # the last is raised to 1, and the others share 9
        (4, [1, 1, 1], [2, 1, 1]),
    ],
)
def test_apportion_rounds_by_largest_remainders(total, weights, counts):
    assert apportion(total, np.array(weights, dtype=float)).tolist() == counts


def test_equal_ignores_sigma_and_weighted_follows_its_square():
    sigmas = np.array([1.0, 2])
    assert equal(15, sigmas).tolist() == [8, 7]
    assert weighted(15, sigmas).tolist() == [3, 12]


def test_a_schedule_draws_only_what_the_whole_quotas_leave():
    rng = np.random.default_rng(0)
    assert scheduled_counts(rng, 8, np.array([0.5, 0.125, 0.375])).tolist() == [4, 1, 3]
    counts = scheduled_counts(rng, 4, np.tile([0.5, 0.125, 0.375], (100, 1)))
    assert np.unique(counts, axis=0).tolist() == [[2, 0, 2], [2, 1, 1]]
