import numpy as np
import pytest

from cklpe.method.estimate.ridge import ArmRidge


def fit(features, targets, *, arms=None, arm_count=1, count=1.0, scatter=0.0):
    return ArmRidge(
        np.array(features, dtype=float),
        np.zeros(len(targets), dtype=int) if arms is None else np.array(arms),
        arm_count=arm_count,
        counts=np.full(len(targets), count),
        targets=np.array(targets, dtype=float),
        scatter=scatter,
    )


def test_an_exact_line_gets_the_least_penalty():
    # The standardised feature is ∓1, so the slope is Σ z·y / (Σ z² + λ) = 8 / (4 + 1/4).
    ridge = fit([[10], [30]], [-2, 2], count=2.0)
    assert ridge.predict(np.array([[40.0]]), np.array([[0]])) == pytest.approx(2 * 8 / 4.25)


def test_a_slope_that_the_scatter_drowns_is_dropped():
    ridge = fit([[10], [30]], [-2, 2], count=2.0, scatter=1000.0)
    assert ridge.predict(np.array([[40.0]]), np.array([[0]])) == 0


@pytest.mark.parametrize("arm_count", [2, 20], ids=["all arms at once", "slopes picked"])
def test_arms_have_slopes_of_their_own(arm_count):
    ridge = fit(
        [[-1], [1], [-1], [1]], [-2, 2, 2, -2], arms=[0, 0, 1, 1], arm_count=arm_count, count=50.0
    )
    predicted = ridge.predict(np.array([[1.0]]), np.array([[0, 1]]))
    np.testing.assert_allclose(predicted, [[200 / 100.25, -200 / 100.25]])
    assert ridge.predict(np.zeros((0, 1)), np.zeros((0, 1), dtype=int)).shape == (0, 1)


def test_a_feature_that_was_constant_moves_no_prediction():
    # The mean of three times 0.1 is not exactly 0.1.
    ridge = fit([[0.1]] * 3, [1, 1, -2], arms=[0, 0, 1], arm_count=2)
    seen, unseen = ridge.predict(np.array([[0.1], [5.0]]), np.array([[0, 1], [0, 1]]))
    np.testing.assert_array_equal(unseen, seen)


def test_ridge_finds_each_arms_slopes_and_ignores_a_constant_feature():
    rng, slopes = np.random.default_rng(4), np.array([[1.0, 0.002, 0], [-2, 0, 0]])
    features, arms = rng.normal(size=(4000, 3)) * [1, 1000, 0], rng.integers(2, size=4000)
    truth = (features - features.mean(axis=0)) @ slopes.T
    targets = truth[range(4000), arms] + rng.standard_normal(4000)
    ridge = fit(features, targets, arms=arms, arm_count=2)
    assert ((ridge.predict(features, np.tile([0, 1], (4000, 1))) - truth) ** 2).mean() < 0.01
