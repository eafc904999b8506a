import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.design.adaptive import ArmData, next_behavior
from cklpe.method.design.one_shot import minimax
from tests.support import policy_tables


def data_of(counts, means, stds):
    counts = np.array(counts)
    return ArmData(
        counts, counts * np.array(means, float), np.maximum(counts - 1, 0) * np.square(stds)
    )


def test_it_opens_with_minimax_until_rewards_vary():
    policies = np.array([[0.9, 0.1, 0], [0.2, 0.3, 0.5]])
    for counts in ([0, 0, 0], [40, 9, 0]):
        found = next_behavior(policies, data_of(counts, [0, 0, 0], [0, 0, 0]), 100)
        np.testing.assert_allclose(found, minimax(policies))


def test_it_spends_on_the_close_pair_and_more_on_its_noisier_arm():
    data = data_of([200] * 4, [1.0, 0.95, -1, -2], [1, 3, 1, 1])
    behavior = next_behavior(np.eye(4), data, 4000)
    assert behavior[:2].sum() > 0.95
    assert behavior[1] > 2 * behavior[0]
    assert behavior.min() > 0


def test_an_arm_that_the_rivals_share_is_not_worth_samples():
    policies = np.array([[0.8, 0.2, 0], [0.8, 0, 0.2]])
    assert next_behavior(policies, data_of([50] * 3, [0, 1, 1.1], [1] * 3), 500)[0] < 0.05


@given(policy_tables(), st.integers(0, 99), st.sampled_from([1, 7, 10**6]))
def test_it_is_a_policy_whatever_the_scale_offset_or_batching_of_runs(policies, seed, batch):
    rng, shape = np.random.default_rng(seed), (3, policies.shape[1])
    counts, means, stds = rng.poisson(3, shape), rng.normal(size=shape), rng.random(shape)
    behavior = next_behavior(policies, data_of(counts, means, stds), batch, epsilon=0.1)
    np.testing.assert_allclose(behavior.sum(axis=1), 1)
    assert (behavior >= 0.049 * minimax(policies)).all()
    alone = next_behavior(policies, data_of(counts[1], means[1], stds[1]), batch, epsilon=0.1)
    np.testing.assert_allclose(alone, behavior[1], atol=1e-5)
    moved = data_of(counts, 1e-4 * means + 7, 1e-4 * stds)
    np.testing.assert_allclose(
        next_behavior(policies, moved, batch, epsilon=1e-5), behavior, atol=1e-4
    )


def test_batches_add_up_like_one():
    def summary(values):
        return data_of([len(values)], [np.mean(values)], [np.std(values, ddof=1)])

    total = summary([1, 2, 6]) + summary([10, 13]) + data_of([0], [0], [0])
    assert total.scatter == pytest.approx(summary([1, 2, 6, 10, 13]).scatter)
