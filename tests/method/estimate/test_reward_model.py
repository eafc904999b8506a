from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.estimate.reward_model import RewardModel, RewardModels
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.estimate.within_arms import within_arms
from cklpe.method.policies import Picks, Probabilities

seeds = st.integers(0, 2**32 - 1)


def alike(contexts, arms):
    return Probabilities(np.full((1, contexts, arms), 1 / arms))


def sampled(rng, means, size, noise, features=None):
    contexts, arms = (rng.integers(count, size=size) for count in means.shape)
    rewards = means[contexts, arms] + noise * rng.standard_normal(size)
    known = None if features is None else features[contexts]
    return TrainingSet(contexts, arms, np.ones(size), rewards, np.zeros(size), known)


def fitted(table, cells, features=None):
    contexts = np.arange(table.shape[1])
    model = RewardModel(table, cells, len(contexts))
    return model.predict(contexts, table.support(contexts), features)


def example(seed, size):
    rng = np.random.default_rng(seed)
    table, features = Probabilities(rng.dirichlet(np.ones(3), (4, 7))), rng.normal(size=(7, 2))
    return table, sampled(rng, rng.normal(size=(7, 3)), size, 0.5, features), features


@given(seeds, st.integers(20, 200))
def test_the_model_follows_a_change_of_units(seed, size):
    table, cells, features = example(seed, size)
    moved = fitted(table, replace(cells, means=1e3 - 7 * cells.means), features)
    np.testing.assert_allclose(moved, 1e3 - 7 * fitted(table, cells, features), atol=1e-6)


@given(seeds, st.integers(20, 200))
def test_samples_may_come_grouped(seed, size):
    table, cells, features = example(seed, size)
    _, first, group = np.unique(3 * cells.contexts + cells.arms, True, True)
    counts = np.bincount(group).astype(float)
    means = np.bincount(group, cells.means) / counts
    scatter = np.bincount(group, (cells.means - means[group]) ** 2)
    grouped = replace(cells[first], counts=counts, means=means, scatter=scatter)
    expected = fitted(table, cells, features)
    np.testing.assert_allclose(fitted(table, grouped, features), expected, atol=1e-9)


@given(seeds, st.integers(0, 30))
def test_a_constant_is_predicted_from_any_number_of_samples(seed, size):
    table, cells, features = example(seed, size)
    predicted = fitted(table, replace(cells, means=np.full(size, 0.3)), features)
    np.testing.assert_allclose(predicted, 0.3 if size else 0.0)


def test_with_many_samples_it_is_each_pairs_mean():
    rng = np.random.default_rng(0)
    means = rng.normal(size=(6, 3))
    np.testing.assert_allclose(
        fitted(alike(6, 3), sampled(rng, means, 18_000, 1)), means, atol=0.15
    )


def test_pure_noise_is_not_fitted():
    cells = sampled(np.random.default_rng(1), np.zeros((200, 5)), 2000, 1)
    assert (fitted(alike(200, 5), cells) ** 2).mean() < 0.02  # the pairs' means would give 0.5


@pytest.mark.parametrize("kind", ["together", "rivals"])
def test_seen_arms_tell_of_a_contexts_other_arm(kind):
    rng = np.random.default_rng(2)
    first = rng.integers(2, size=500).astype(float)
    means = np.column_stack([first, first if kind == "together" else 1 - first])
    cells = sampled(rng, means, 700, 0)
    seen = np.zeros(means.shape, dtype=bool)
    seen[cells.contexts, cells.arms] = True
    errors = (fitted(alike(500, 2), cells) - means)[~seen & seen[:, ::-1]]
    assert (errors**2).mean() < 0.02  # a guess would give 0.25


def test_without_a_table_the_arm_is_ignored():
    cells = sampled(np.random.default_rng(3), np.array([[0.0, 2], [4, 6]]), 4000, 0)
    predicted = RewardModel(None, cells, 2).predict(np.arange(2), np.array([[0, 1], [0, 1]]))
    np.testing.assert_allclose(predicted, [[1, 1], [5, 5]], atol=0.1)


def test_an_arms_effect_is_shrunk_by_its_share_of_the_variance():
    # Two arms of 4 samples, at 5 ∓ 1. Of the sum of squares 12, they explain 8. So the noise is
    # (4 + 4·12/8) / (6 + 4) = 1, and τ² = (8 - 2) / 8. The effect is 4τ² / (4τ² + 1) = 0.75.
    cells = TrainingSet(
        contexts=np.array([0, 0]),
        arms=np.array([0, 1]),
        counts=np.array([4.0, 4]),
        means=np.array([4.0, 6]),
        scatter=np.array([2.0, 2]),
    )
    np.testing.assert_allclose(fitted(alike(1, 3), cells), [[4.25, 5.75, 5]])


@pytest.mark.parametrize("table", [None, alike(7, 20), Picks(np.arange(14).reshape(2, 7), 20)])
@pytest.mark.parametrize("with_features", [False, True])
@pytest.mark.parametrize("size", [0, 1])
def test_no_sample_predicts_zero_and_one_predicts_itself(table, with_features, size):
    rng = np.random.default_rng(5)
    features = rng.normal(size=(7, 2)) if with_features else None
    model = RewardModel(table, sampled(rng, np.full((7, 20), 3.0), size, 0, features), 7)
    arms = np.arange(7)[:, None]
    assert model.predict(np.arange(7), arms, features).tolist() == [[3 * size]] * 7
    no_features = features[:0] if with_features else None
    assert model.predict(np.arange(0), arms[:0], no_features).shape == (0, 1)


@pytest.mark.parametrize("lengths", [(30, 0, 1, 9), (0, 0, 0, 0), (0, 1, 1, 0)])
def test_models_fitted_together_are_those_fitted_alone(lengths):
    rng = np.random.default_rng(6)
    table = Probabilities(rng.dirichlet(np.ones(12), (4, 7)))
    cells = sampled(rng, rng.normal(size=(7, 12)), sum(lengths), 0.5)
    together = RewardModels(table, cells, 7, np.array(lengths))
    owners = np.repeat(np.arange(4), lengths)
    alone = np.array([fitted(table, cells[owners == model]) for model in range(4)])

    # In each call, three of the models are asked for nothing.
    for model in range(4):
        predicted = together.predict(np.full(7, model), np.arange(7), np.full((7, 1), 2))
        np.testing.assert_allclose(predicted[:, 0], alone[model, :, 2], atol=1e-12)
    weights = np.array([[0.25, 0.5], [0.75, 0.5]])
    blends = [0.25 * alone[0] + 0.75 * alone[2], 0.5 * alone[1] + 0.5 * alone[3]]
    np.testing.assert_allclose(together.blend(weights), np.reshape(blends, (2, -1)), atol=1e-12)


@pytest.mark.parametrize("confounded", [False, True])
@pytest.mark.parametrize("width", [2, 60])
def test_groups_may_share_their_rows_of_features(rng, width, confounded):
    features = rng.normal(size=(30, width))
    table = alike(30, 3)
    copied = sampled(rng, features[:, :1] * [1, 2, 3], 300, 0.1, features)
    shared = replace(copied, features=features, feature_rows=copied.contexts)
    contexts = np.arange(30)
    expected, found = (
        RewardModel(table, cells[np.arange(50, 300)], 30, confounded=confounded).predict(
            contexts, table.support(contexts), features
        )
        for cells in (copied, shared)
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_a_feature_that_only_tells_the_arm_gets_no_slope_within_the_arms():
    arms = np.arange(90) % 3
    features = np.column_stack([0.1 * (arms + 1), np.arange(90.0) // 3])
    means = 7.0 * arms + 2 * features[:, 1]
    ridge = within_arms(TrainingSet(0 * arms, arms, np.ones(90), means, np.zeros(90), features))
    slopes = ridge.predict(np.eye(2), np.zeros((2, 1), dtype=int))[:, 0]
    np.testing.assert_allclose(slopes, [0, 2 * 90 / 90.25], atol=1e-9)
