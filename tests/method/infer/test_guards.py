import numpy as np
import pytest

from cklpe.method.estimate.support import Support
from cklpe.method.infer.guards import Guarded, Withheld, monotonous_arms
from tests.method.small import rows, scores, two_arms


def guarded(*arguments, anytime=False, **options):
    found = scores(*arguments, **options)
    return Guarded(found, Support(found), anytime=anytime)


def test_a_run_of_equal_rewards_is_monotonous_from_2_to_109():
    arms = rows(range(4), [5] * 4, count=[1, 2, 109, 110]).by_arm(4)
    assert monotonous_arms(arms).tolist() == [False, True, True, False]


def test_why_an_interval_is_withheld():
    cells = rows([0, 0, 1], [0, 1, 1], count=[10, 10, 9])
    found = guarded(np.eye(3), cells, "arm_means").withheld()
    assert found.tolist() == [None, Withheld.FEW_SAMPLES, Withheld.MOSTLY_UNSEEN]


def test_unseen_mass_may_have_any_reward_but_not_two_at_once():
    found = guarded([[0.8, 0, 0.2], [0, 0.9, 0.1]], two_arms(100), "arm_means")
    assert found.allowances(-1, 3) == (pytest.approx([0.2, 0.1]), pytest.approx([0.6, 0.3]))
    assert found.allowances(-1, 3, base=1) == (pytest.approx([0.1, 0]), pytest.approx([0.3, 0]))


@pytest.mark.parametrize("contexts", [1, 2])
@pytest.mark.parametrize(("anytime", "allowed"), [(False, 0), (True, 2 * 2 * 0.25)])
def test_a_monotonous_arm_may_be_off_by_twice_the_range(contexts, anytime, allowed):
    cells = rows([0, 0, 1] * 2, [-1, 1, 0] * 2, count=20, context=[0] * 3 + [contexts - 1] * 3)
    found = guarded([[[0.75, 0.25]] * contexts], cells, "arm_means", anytime=anytime)
    assert found.allowances(-1, 1)[1] == pytest.approx([allowed])


def test_adaptive_sampling_may_cost_rare_clicks_half_a_click():
    cells = rows([0, 0], [1, 0], count=[10, 9990])
    assert guarded([[1]], cells, "arm_means", adaptive=True).allowances(0, 1)[1] == pytest.approx(
        [0.5e-4], rel=0.01
    )
    assert guarded([[1]], cells, "snips", adaptive=True).allowances(0, 1)[1] == [0]


def test_a_difference_that_no_sample_shows_is_taken_at_the_largest_noise():
    policies = np.eye(2)[np.array([[0, 0], [0, 1]])]
    found = guarded(policies, two_arms(10), "snips", shares=np.array([0.99, 0.01]))
    assert found.spread(0).variance == pytest.approx([0, (2 * 0.01 * 1) ** 2])
