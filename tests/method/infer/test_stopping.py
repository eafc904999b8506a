import pytest

from cklpe.method.infer.stopping import standing
from tests.method.small import estimates_within_1


def test_a_margin_of_twice_the_room_takes_four_times_the_samples():
    found = standing(estimates_within_1([5, 4.5, 0], [5, 4.5, 0]), 0, 0.5, 0.05)
    assert found.room.tolist() == [0.5, 1, 5.5]
    assert found.shortfalls == pytest.approx([0, 2, 2 / 5.5])
    assert (found.done, found.regret_bound, found.samples_to_go(100)) == (False, 1.5, 300)


def test_it_is_done_once_the_regret_bound_is_epsilon():
    found = standing(estimates_within_1([5, 4.5], [5, 4.5]), 0, 1.5, 0.05)
    assert (found.done, found.samples_to_go(100)) == (True, 0)
