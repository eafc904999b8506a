import numpy as np
import pytest
from hypothesis import given

from cklpe.method.policies import Picks, Probabilities, distinct, mass_on_arms, policy_means
from tests.method.small import tables

TABLE = Probabilities(np.array([[[1, 0], [0.5, 0.5]], [[0, 1], [0.5, 0.5]]]))
SHARES = np.array([0.2, 0.8])


def test_means_over_the_shares():
    assert policy_means(
        TABLE, SHARES, lambda contexts, arms: 10 * contexts + arms
    ) == pytest.approx([8.4, 8.6])
    assert mass_on_arms(TABLE, SHARES, np.array([0, 1])) == pytest.approx([0.4, 0.6])
    assert mass_on_arms(TABLE, SHARES, np.array([1, 1]), base=0) == pytest.approx([0, 0.4])


def test_only_policies_that_ignore_the_context_are_free_of_it():
    assert TABLE.context_free() is None
    assert Picks(np.array([[1, 1], [0, 0]]), 2).context_free().tolist() == [[0, 1], [1, 0]]


def test_copies_are_left_out():
    assert distinct(TABLE) is TABLE
    assert (
        distinct(TABLE.subset(np.array([1, 0, 1]))).values.tolist() == TABLE.values[::-1].tolist()
    )
    assert distinct(Picks(np.array([[0, 1], [1, 0], [0, 1]]), 2)).shape == (2, 2, 2)


@given(tables())
def test_picks_answer_as_their_probabilities_do(drawn):
    table, shares, rng = drawn
    dense = Probabilities(table.dense())
    _, context_count, arm_count = table.shape
    values = rng.random((context_count, arm_count))
    pairs = np.divmod(np.arange(values.size), arm_count)
    assert table.at(*pairs) == pytest.approx(dense.at(*pairs))
    assert table.consensus(*pairs) == pytest.approx(dense.consensus(*pairs))
    assert table.played_arms().tolist() == dense.played_arms().tolist()
    for base in (None, 0):
        ours, theirs = (
            policy_means(t, shares, lambda *at: values[at], base=base) for t in (table, dense)
        )
        assert ours == pytest.approx(theirs)
    arms, local = table.local(np.arange(context_count))
    on_support = np.take_along_axis(values, arms, axis=1)
    assert np.einsum("xns,xs->nx", local, on_support) == pytest.approx(
        (dense.values * values).sum(axis=2)
    )
