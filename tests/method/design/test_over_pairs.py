import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.design import over_pairs
from cklpe.method.design.one_shot import barycenter, disagreement, minimax, uniform
from cklpe.method.design.over_pairs import PairSample, behavior_of, largest_weight
from cklpe.method.policies import Picks
from tests.method.small import tables
from tests.oracle import dense

# The two policies differ in the first context, and agree in the second.
TABLE = Picks(np.array([[0, 1], [1, 1]]), 2)
HALVES = np.full(2, 0.5)


def test_within_each_context_or_over_all_pairs():
    arriving, chosen = (
        behavior_of(minimax, TABLE, HALVES, choose_contexts=c) for c in (False, True)
    )
    assert dense(arriving, 2) == pytest.approx([0.25, 0.25, 0, 0.5])
    assert dense(chosen, 2) == pytest.approx([1 / 3, 1 / 3, 0, 1 / 3])
    assert [largest_weight(TABLE, HALVES, b) for b in (arriving, chosen)] == pytest.approx([2, 1.5])


def test_disagreement_spends_a_tenth_of_minimax_where_all_agree():
    chosen = behavior_of(disagreement, TABLE, HALVES, choose_contexts=True)
    assert dense(chosen, 2) == pytest.approx([0.45 + 0.1 / 3, 0.45 + 0.1 / 3, 0, 0.1 / 3])


def test_a_sample_of_the_contexts_stands_for_all(monkeypatch):
    assert PairSample.of(TABLE, HALVES).policies.tolist() == [[0.5, 0, 0.5], [0, 0.5, 0.5]]
    monkeypatch.setattr(over_pairs, "_MOST_SAMPLED", 4)
    sample = PairSample.of(TABLE, HALVES)
    assert (sample.policies.tolist(), sample.share) == ([[1, 0], [0, 1]], 0.5)


@given(tables(), st.sampled_from([barycenter, disagreement, minimax, uniform]), st.booleans())
def test_a_design_covers_every_policy_and_respects_arrivals(drawn, design, choose):
    table, shares, _ = drawn
    chances = dense(behavior_of(design, table, shares, choose_contexts=choose), len(shares))
    assert chances.sum() == pytest.approx(1)
    assert (chances[table.dense().max(axis=0).ravel() > 0] > 0).all()
    assert choose or chances.reshape(len(shares), -1).sum(axis=1) == pytest.approx(shares)
