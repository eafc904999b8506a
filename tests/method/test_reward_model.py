"""The reward model, its ridge regression, and the corrections to it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.estimate.reward_model import RewardModel, TrainingSet
from cklpe.method.estimate.ridge import ArmRidge
from cklpe.method.estimate.weight_transforms import (
    TAMERS,
    best_tamed,
    shrunk,
    smoothed_terms,
    switched,
    tamed_sums,
)
from cklpe.method.policies import Probabilities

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


def test_ridge_finds_each_arms_slopes_and_ignores_a_constant_feature():
    rng, slopes = np.random.default_rng(4), np.array([[1.0, 0.002, 0], [-2, 0, 0]])
    features, arms = rng.normal(size=(4000, 3)) * [1, 1000, 0], rng.integers(2, size=4000)
    truth = (features - features.mean(axis=0)) @ slopes.T
    targets = truth[range(4000), arms] + rng.standard_normal(4000)
    ridge = ArmRidge(features, arms, 2, np.ones(4000), targets, 0.0)
    assert ((ridge.predict(features, np.tile([0, 1], (4000, 1))) - truth) ** 2).mean() < 0.01


def test_weights_are_tamed_as_published():
    weights = np.array([1.0, 2, 4])
    assert switched(weights, 2).tolist() == [1, 2, 0]
    np.testing.assert_allclose(shrunk(weights, 4), [0.8, 1, 0.8])
    np.testing.assert_allclose(smoothed_terms(weights, np.ones(3), 4), 2 * np.log([1.5, 2, 3]))


@given(seeds, st.sampled_from(list(TAMERS)))
def test_tamed_sums_add_up_and_end_with_dr(seed, name):
    rng = np.random.default_rng(seed)
    weights, residuals = np.exp(rng.normal(0, 3, (3, 20))), rng.normal(size=20)

    def sums(part):
        return tamed_sums(*TAMERS[name], weights[:, part], residuals[part], residuals[part] ** 2)

    whole = sums(slice(None))
    np.testing.assert_allclose(sums(slice(8)) + sums(slice(8, None)), whole, atol=1e-9)
    np.testing.assert_allclose(whole[0, -1], weights @ residuals)
    # The threshold's estimated bias is never larger than the error of `dr` itself.
    assert ((best_tamed(whole) - whole[0, -1]) ** 2 <= whole[1, -1]).all()
