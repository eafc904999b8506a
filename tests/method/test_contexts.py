"""Tables of policies by context, and the designs on them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.design.contextual import joint_behavior, mixed
from cklpe.method.design.contextual_adaptive import Aim, DenseAims, next_joint, take_aim
from cklpe.method.design.one_shot import barycenter, disagreement, minimax, uniform
from cklpe.method.estimate.reward_model import TrainingSet
from cklpe.method.policies import Lookup, Picks, Probabilities


@st.composite
def tables(draw, kinds=(Picks, Probabilities)):
    """A table with exact zeros and contexts where all agree, its shares, and a generator."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    shape = draw(st.integers(1, 6)), draw(st.integers(1, 5)), draw(st.integers(2, 5))
    values = rng.random(shape) * (rng.random(shape) < 0.6)
    values[values.sum(axis=2) == 0, 0] = 1
    agreed = rng.random(shape[1]) < 0.3
    values[:, agreed] = values[:1, agreed]
    shares = rng.dirichlet(np.ones(shape[1]))
    if draw(st.sampled_from(kinds)) is Picks:
        return Picks(values.argmax(axis=2), shape[2]), shares, rng
    return Probabilities(values / values.sum(axis=2, keepdims=True)), shares, rng


def samples(count):
    zero = np.zeros(1, dtype=int)
    return TrainingSet(zero, zero, np.array([float(count)]), np.zeros(1), np.zeros(1))


@pytest.mark.parametrize("size", [10, 1 << 40])
def test_a_lookup_gives_0_for_other_keys(size):
    lookup = Lookup(np.array([2, 5]), np.array([0.5, 3.0]), size)
    assert lookup[np.array([0, 2, 3, 5, 9])].tolist() == [0, 0.5, 0, 3, 0]


@given(tables(kinds=[Picks]))
def test_picks_answer_as_their_probabilities_do(drawn):
    picks, shares, rng = drawn
    dense, (_, count, arm_count) = Probabilities(picks.dense()), picks.shape
    contexts, arms = rng.integers(count, size=9), rng.integers(arm_count, size=9)
    q = rng.random((count, arm_count))
    for answer in (
        lambda t: t.at(contexts, arms),
        lambda t: t.consensus(contexts, arms),
        lambda t: t.expect(contexts, q[contexts[:, None], t.support(contexts)]),
        lambda t: joint_behavior(t, shares, disagreement, choose_contexts=False).dense(count),
        lambda t: joint_behavior(t, shares, disagreement, choose_contexts=True).dense(count),
    ):
        np.testing.assert_allclose(answer(picks), answer(dense), atol=1e-12)


@given(tables(), st.sampled_from([barycenter, minimax, disagreement, uniform]), st.booleans())
def test_a_design_covers_every_policy_and_respects_arrivals(drawn, design, choose):
    table, shares, _ = drawn
    chances = joint_behavior(table, shares, design, choose_contexts=choose).dense(len(shares))
    assert chances.sum() == pytest.approx(1)
    assert (chances[table.dense().max(axis=0) > 0] > 0).all()
    if not choose:
        np.testing.assert_allclose(chances.sum(axis=1), shares)


def test_disagreement_spends_a_tenth_of_minimax_where_all_agree():
    table = Picks(np.array([[0, 0], [0, 1]]), 2)
    chosen = joint_behavior(table, np.full(2, 0.5), disagreement, choose_contexts=True)
    np.testing.assert_allclose(chosen.dense(2), [[0.1 / 3, 0], [0.45 + 0.1 / 3] * 2])


@given(tables())
def test_a_mixture_is_the_weighted_mean(drawn):
    table, shares, _ = drawn
    one, other = (
        joint_behavior(table, shares, d, choose_contexts=True) for d in (minimax, uniform)
    )
    expected = 0.25 * one.dense(len(shares)) + 0.75 * other.dense(len(shares))
    np.testing.assert_allclose(mixed([one, other], np.array([1.0, 3])).dense(len(shares)), expected)


def test_close_and_unsampled_rivals_get_the_weight():
    aim = take_aim(np.array([0.5, 0.49, 0.2, 0.49]), 0, np.array([0, 1e-4, 1e-4, 0]), 0.01)
    leader, close, far, unsampled = aim.weights
    assert leader == 0
    assert close == unsampled > 1e6 * far


@given(tables(), st.booleans(), st.sampled_from([1, 100, 10**9]))
def test_many_runs_are_aimed_as_one_is(drawn, choose, size):
    table, shares, rng = drawn
    count, contexts, _ = table.shape
    earlier = joint_behavior(table, shares, disagreement, choose_contexts=choose)
    aims = [take_aim(rng.random(count), i % count, rng.random(count) + 1, 0.1) for i in range(3)]
    spent = np.tile(50 * earlier.dense(contexts).ravel(), (3, 1))
    together = DenseAims(table, shares, choose_contexts=choose).next(aims, spent, size)
    for aim, chances in zip(aims, together, strict=True):
        options = {"choose_contexts": choose, "earlier": earlier}
        alone = next_joint(table, shares, aim, samples(50), size, **options).dense(contexts)
        np.testing.assert_allclose(chances, alone.ravel(), atol=1e-6)
        assert (alone[table.dense().max(axis=0) > 0] > 0).all()


def test_a_batch_makes_up_for_what_earlier_ones_lacked():
    table, shares = Picks(np.array([[0, 0], [1, 1]]), 2), np.full(2, 0.5)
    earlier = joint_behavior(table, np.array([0.9, 0.1]), minimax, choose_contexts=True)
    aim = Aim(0, np.array([0.0, 1]))
    batch = next_joint(table, shares, aim, samples(100), 10, choose_contexts=True, earlier=earlier)
    np.testing.assert_allclose(batch.dense(2).sum(axis=1), [0.05, 0.95])
