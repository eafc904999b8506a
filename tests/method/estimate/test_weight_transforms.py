import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.estimate.weight_transforms import (
    WEIGHT_TRANSFORMS,
    best_correction,
    correction_sums,
    shrunk,
    smoothed_terms,
    switched,
)

seeds = st.integers(0, 2**32 - 1)


def switching_sums(weights, residuals):
    """Of one policy and single samples, at the thresholds 2 and ∞."""
    residuals = np.array(residuals, dtype=float)
    return correction_sums(
        switched, np.array([2, np.inf]), np.array([weights]), residuals, residuals**2
    )


def test_heavy_weights_are_switched_off_if_their_terms_cancel():
    sums = switching_sums([1, 10, 10], [1, 2, -1])
    assert sums[..., 0].tolist() == [[1, 11], [1, 501]]
    assert best_correction(sums).tolist() == [1]  # 10² + 1 against 501


def test_heavy_weights_are_kept_if_their_terms_agree_or_there_is_only_one():
    assert best_correction(switching_sums([1, 10, 10], [1, 2, 1])).tolist() == [
        31
    ]  # 30² + 1 against 501
    assert best_correction(switching_sums([1, 10], [1, 2])).tolist() == [21]  # a tie, at 401


def test_weights_are_transformed_as_published():
    weights = np.array([1.0, 2, 4])
    assert switched(weights, 2).tolist() == [1, 2, 0]
    np.testing.assert_allclose(shrunk(weights, 4), [0.8, 1, 0.8])
    np.testing.assert_allclose(smoothed_terms(weights, np.ones(3), 4), 2 * np.log([1.5, 2, 3]))


@given(seeds, st.sampled_from(list(WEIGHT_TRANSFORMS)))
def test_the_sums_add_up_and_end_with_dr(seed, name):
    rng = np.random.default_rng(seed)
    weights, residuals = np.exp(rng.normal(0, 3, (3, 20))), rng.normal(size=20)

    def sums(part):
        return correction_sums(
            *WEIGHT_TRANSFORMS[name], weights[:, part], residuals[part], residuals[part] ** 2
        )

    whole = sums(slice(None))
    np.testing.assert_allclose(sums(slice(8)) + sums(slice(8, None)), whole, atol=1e-9)
    np.testing.assert_allclose(whole[0, -1], weights @ residuals)
    # The threshold's estimated bias is never larger than the error of `dr` itself.
    assert ((best_correction(whole) - whole[0, -1]) ** 2 <= whole[1, -1]).all()
