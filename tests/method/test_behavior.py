import numpy as np
import pytest

from cklpe.method.behavior import Behavior, Exposure

# Two contexts of two arms. The second has 80% of the chance, and plays one arm.
LOPSIDED = Behavior.of_dense(np.array([0.05, 0.15, 0, 0.8]), 2)
EVEN = Behavior.of_dense(np.full(4, 0.25), 2)


def test_its_conditional_and_marginal_chances():
    assert LOPSIDED.propensities == pytest.approx([0.25, 0.75, 1])
    assert LOPSIDED.arrivals == pytest.approx([0.2, 0.2, 0.8])
    assert LOPSIDED.by_arm == pytest.approx([0.05, 0.95])


def test_a_mixture_is_the_weighted_mean():
    mixed = Behavior.mixed([LOPSIDED, EVEN], np.array([1, 4]))
    assert mixed.at(np.arange(4)) == pytest.approx([0.21, 0.23, 0.2, 0.36])


def test_exposures_add_up_by_their_samples():
    shares = np.array([0.5, 0.5])
    both = Exposure.joined([LOPSIDED.spent(100, shares), EVEN.spent(100, shares)])
    assert both.propensities(np.arange(4)) == pytest.approx([30 / 70, 40 / 70, 25 / 130, 105 / 130])
    assert both.context_weights(np.arange(2)) == pytest.approx([100 / 70, 100 / 130])
    assert both.offers.tolist() == [200, 200, 100, 200]
