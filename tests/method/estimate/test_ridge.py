from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from cklpe.method import arrays
from cklpe.method.estimate.matrices import WIDE, Computed, Sparse, matrix_of
from cklpe.method.estimate.reward_model import RewardModel
from cklpe.method.estimate.ridge import PENALTIES, ArmRidge
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.policies import Picks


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


def by_solving(points, parts, counts, targets, scatter):
    """Each part's slopes, with generalised cross-validation written out for every penalty."""
    found = [(counts @ targets**2 + scatter, np.zeros((len(parts), points.shape[1])))]
    for penalty in PENALTIES[:-1]:
        error, freedom, slopes = scatter, 0.0, []
        for own in parts:
            weighted = points[own].T * counts[own]
            gram = weighted @ points[own]
            inverse = np.linalg.inv(gram + penalty * np.eye(len(gram)))
            slopes.append(inverse @ weighted @ targets[own])
            error += counts[own] @ (targets[own] - points[own] @ slopes[-1]) ** 2
            freedom += (inverse * gram).sum()
        found.append((error / (1 - freedom / counts.sum()) ** 2, np.array(slopes)))
    return min(found, key=lambda entry: entry[0])[1]


@pytest.mark.slow
@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32 - 1),
    width=st.sampled_from([3, 45]),
    length=st.sampled_from([20, 70, 300]),  # so that no part, some or all have more rows than 45
    arm_count=st.sampled_from([2, 4]),
    stored=st.booleans(),
)
def test_every_way_of_solving_gives_the_same_predictions(seed, width, length, arm_count, stored):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(length, width)) * 10.0 ** rng.integers(-3, 4, width) + 100
    rows = rng.integers(length, size=2 * length)
    arms = rng.integers(max(arm_count - 1, 2), size=len(rows))  # the last of four has no samples
    counts = rng.integers(1, 4, len(rows)).astype(float)
    centred = features - np.average(features[rows], axis=0, weights=counts)
    points = centred / np.sqrt(np.average(centred[rows] ** 2, axis=0, weights=counts))
    targets = points[rows, 0] + points[rows, 1] * arms + rng.normal(size=len(rows))

    (shared,) = by_solving(points[rows], [slice(None)], counts, targets, 5.0)
    parts = [arms == arm for arm in range(arm_count)]
    own = by_solving(points[rows], parts, counts, targets - points[rows] @ shared, 5.0)
    by_column = Computed(features.shape, lambda chosen: np.asfortranarray(features[chosen]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrays, "_SLICE_ENTRIES", 16 * width)
        ridge = ArmRidge(
            features if stored else by_column,
            arms,
            arm_count=arm_count,
            counts=counts,
            targets=targets,
            scatter=5.0,
            rows=rows,
        )
    predicted = ridge.predict(features, np.tile(np.arange(arm_count), (length, 1)))
    np.testing.assert_allclose(predicted, points @ (shared + own).T, atol=1e-7)


@pytest.mark.parametrize("confounded", [False, True])
@pytest.mark.parametrize("rows", [150, 1500], ids=["few rows", "many rows"])
def test_sparse_features_predict_new_rows_as_well_as_dense_ones(rng, rows, confounded):
    codes = rng.integers(20, size=(15, rows + 1000))
    dense = np.column_stack([(own[:, None] == np.arange(20)) * 1.0 for own in codes])
    arms = rng.integers(2, size=len(dense))
    signal = (codes[0] < 10) + (codes[1] < 5) * arms
    nowhere = np.zeros(len(dense), int)
    everything = TrainingSet(
        contexts=nowhere,
        arms=arms,
        counts=np.ones(len(dense)),
        means=rng.normal(signal, 0.5),
        scatter=np.zeros(len(dense)),
        feature_rows=np.arange(len(dense)),
    )

    def errors(features):
        samples = replace(everything, features=features)[np.arange(rows)]
        model = RewardModel(Picks(np.zeros((1, 1), int), 2), samples, 1, confounded=confounded)
        return (model.predict(nowhere, arms[:, None], dense)[:, 0] - signal)[rows:] ** 2

    exact = errors(dense)
    assert errors(Sparse.of(csr_array(dense))).mean() < exact.mean() + 3 * exact.std() / 1000**0.5
    assert rows < 300 or exact.mean() < np.var(signal) / 2


def test_only_many_terms_that_are_mostly_zero_are_held_as_sparse():
    def matrix(count, every):
        return matrix_of([lambda rows: rows % every == 0] * count, 100)

    assert isinstance(matrix(WIDE + 1, 10), Sparse)
    assert matrix(WIDE + 1, 10)[np.array([10, 11])][:, 0].tolist() == [1, 0]
    assert isinstance(matrix(WIDE + 1, 2), np.ndarray)
    assert isinstance(matrix(WIDE, 10), np.ndarray)
