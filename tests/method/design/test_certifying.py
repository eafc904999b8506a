import numpy as np
import pytest

from cklpe.method import loop
from cklpe.method.design import certifying
from cklpe.method.design.aiming import Aim
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.policies import Probabilities
from tests.method.small import data, rows


def further(policies, cells, epsilon):
    look = loop.judge(data(policies, cells), loop.Goal(epsilon, 0.05, ESTIMATORS["arm_means"]))
    return certifying.further(Aim(look.estimates.scores[0], choose_contexts=False), look.standing)


def test_the_opening_is_half_minimax_and_half_even_over_the_played_arms():
    table = Probabilities(np.array([[[0.9, 0.1, 0]]]))
    batch = certifying.opening(table, np.ones(1), choose_contexts=False)
    assert (batch.size, batch.behavior.by_arm) == (20, pytest.approx([0.7, 0.3, 0]))


@pytest.mark.parametrize(("to_go", "size"), [(0, 80), (400, 200), (10**6, 300)])
def test_a_batch_is_half_of_what_is_left_within_limits(to_go, size):
    assert certifying.batch_size(1000, to_go) == size


def test_one_case_is_closed_by_neymans_allocation():
    loads = np.array([[1.0, 4]])
    counts = np.sqrt(certifying.prices(loads, np.zeros(2)) @ loads)
    assert counts == pytest.approx([3, 6])  # 1/3 + 4/6 = 1, with counts as the deviations


def test_a_policy_far_behind_gets_only_its_share_of_the_exploration():
    cells = rows([0, 0, 1, 1, 2, 2], [-1, 1, -1, 1, -9, -7], count=100)
    assert further(np.eye(3), cells, 0.05).behavior.by_arm == pytest.approx([0.495, 0.495, 0.01])


def test_an_arm_that_may_hide_a_prize_is_sampled_although_it_seems_far_behind():
    cells = rows([0, 0, 1], [4, 6, 0], count=[500, 500, 20])
    assert further(np.eye(2), cells, 0.1).behavior.by_arm[1] > 0.9
