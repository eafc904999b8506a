import math

import numpy as np
import pytest

from cklpe.method.estimate.cross_fitting import Predictions
from cklpe.method.estimate.values import centers, values
from tests.method.small import rows, scores

# The policy's weights are 2 and 4, and the model predicts 2 for both arms.
CELLS = rows([0, 1], [1, 4], propensity=[0.25, 0.125])
MODEL = Predictions(np.array([[2.0, 2]]), by_row=False)
STEP = 1 / math.sqrt(2)


@pytest.mark.parametrize(
    ("name", "value", "center"),
    [
        ("ips", (2 * 1 + 4 * 4) / 2, 3),
        ("snips", (2 * 1 + 4 * 4) / 6, 3),
        ("arm_means", 2.5, 2.5),
        ("dm", 2, 5),
        ("dr", 2 + (-2 + 8) / 2, 5),
        ("sndr", 2 + (-2 + 8) / 6, 3),
        ("switch_dr", 2 + -2 / 2, 5),
        ("shrunk_dr", 2 + (-3 * 2 / 7 + 2 * 3 * 4 / 19) / 2, 5),
        ("smoothed", (math.log1p(2 * STEP) + math.log1p(16 * STEP)) / STEP / 2, 3),
    ],
)
def test_each_estimator_on_two_samples(name, value, center):
    found = scores([[0.5, 0.5]], CELLS, name, reward_model=MODEL)
    assert (values(found, threshold=3), centers(found)) == (
        pytest.approx([value]),
        pytest.approx([center]),
    )


def test_an_unseen_arm_gets_the_average_of_the_arms_means():
    found = scores([[0, 0, 1]], rows([0, 1], [1, 5], count=[1, 99]), "arm_means")
    assert values(found) == pytest.approx([3])
