import numpy as np
import pytest

from cklpe.method.infer.noise import guarded_noise, scatter_support
from tests.method.small import rows, scores


def clicks(hits, trials):
    return rows([0, 0], [1, 0], count=[hits, trials - hits])


def test_a_scatter_of_clicks_is_worth_about_their_number():
    assert scatter_support(clicks(3, 3000).by_arm(1)) == pytest.approx([3], rel=0.002)


def test_a_settled_arm_keeps_its_own_variance_and_has_wilsons_slope():
    noise = guarded_noise(scores([[1]], clicks(20, 100), "arm_means"))
    assert noise.of_arm == pytest.approx([0.2 * 0.8 * 100 / 99])
    assert noise.skew == pytest.approx([1 - 2 * 0.2])


def test_an_arm_of_one_sample_may_be_as_noisy_as_the_whole_log():
    noise = guarded_noise(
        scores(np.eye(2), rows([0, 0, 1], [-1, 1, 10], count=[50, 50, 1]), "arm_means")
    )
    within = 100 / 99
    between = 10**2 * (1 / 101) * (100 / 101)
    assert noise.of_arm == pytest.approx([within, within + between])


def test_an_arm_that_no_policy_plays_lends_no_noise():
    cells = rows([0, 0, 1, 1], [-1, 1, -100, 100])
    noise = guarded_noise(scores([[1, 0]], cells, "arm_means"))
    assert (noise.of_arm[0], noise.lowest, noise.highest) == (pytest.approx(2), -1, 1)
