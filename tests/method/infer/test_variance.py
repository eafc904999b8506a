import numpy as np
import pytest

from cklpe.method.estimate.cross_fitting import Predictions
from cklpe.method.infer.noise import guarded_noise
from cklpe.method.infer.variance import Spread, Variance
from tests.method.small import rows, scores, two_arms

MANY = 10**8  # samples, which leave the guards no part


def variance(*arguments, **options):
    found = scores(*arguments, **options)
    return Variance(found, guarded_noise(found))


def test_the_margins_are_wilsons():
    lower, upper = Spread(np.array([0.0]), np.array([1 / 100]), np.array([0.0])).margins(2.0)
    assert (lower, upper) == (0, 4 / 100)  # no click in 100: z² / n


@pytest.mark.parametrize(("estimator", "per_sample"), [("arm_means", 1), ("snips", 1 + 9)])
def test_only_weights_that_were_drawn_add_the_spread_of_the_arms(estimator, per_sample):
    found = variance([[0.5, 0.5]], two_arms(MANY / 2, gap=6), estimator).of()
    assert found.spread.variance * MANY == pytest.approx([per_sample])


def test_what_policies_share_cancels_in_their_difference():
    of = variance([[0.5, 0.5], [0.6, 0.4], [0.7, 0.3]], two_arms(MANY), "arm_means")
    assert of.of(0).spread.variance * MANY == pytest.approx([0, 0.02, 0.08])
    assert of.of(0).mass == pytest.approx([0, 0.2, 0.4])
    covariance = of.covariance(0, np.array([1, 2]))
    assert covariance / covariance[0, 0] == pytest.approx(np.array([[1, 2], [2, 4]]))


@pytest.mark.parametrize(("shares", "per_sample"), [(None, 1 + 25), (np.full(2, 0.5), 1)])
def test_contexts_add_their_spread_unless_their_shares_are_known(shares, per_sample):
    cells = rows([0] * 4, [-1, 1, 9, 11], context=[0, 0, 1, 1], count=MANY / 4)
    model = Predictions(np.array([[0.0], [10]]), by_row=False)
    found = variance(np.ones((1, 2, 1)), cells, "dr", reward_model=model, shares=shares).of()
    assert found.spread.variance * MANY == pytest.approx([per_sample])


def test_units_get_the_jackknife():
    cells = rows([0] * 4, [-1, -1, 1, 1], unit=range(4), count=MANY)
    assert variance([[1]], cells, "snips").of().spread.variance == pytest.approx([4 * (1 / 3) ** 2])
