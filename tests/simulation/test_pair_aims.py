import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.design.one_shot import disagreement
from cklpe.method.design.over_pairs import behavior_of
from cklpe.simulation.engines.pair_aims import PairAims, take_aim
from tests.method.small import tables
from tests.oracle import dense, next_behavior_by_pair


def test_close_and_unsampled_rivals_get_the_weight():
    aim = take_aim(np.array([0.5, 0.49, 0.2, 0.49]), 0, np.array([0, 1e-4, 1e-4, 0]), 0.01)
    leader, close, far, unsampled = aim.weights
    assert leader == 0
    assert close == unsampled > 1e6 * far


@given(tables(), st.booleans(), st.sampled_from([1, 100, 10**9]))
def test_many_runs_are_aimed_as_one_is(drawn, choose, size):
    table, shares, rng = drawn
    count, contexts, _ = table.shape
    spent = 50 * dense(behavior_of(disagreement, table, shares, choose_contexts=choose), contexts)
    aims = [take_aim(rng.random(count), i % count, rng.random(count) + 1, 0.1) for i in range(3)]
    together = PairAims(table, shares, choose_contexts=choose).next(
        aims, np.tile(spent, (3, 1)), size
    )
    for aim, chances in zip(aims, together, strict=True):
        alone = dense(next_behavior_by_pair(table, shares, aim, spent, size, choose), contexts)
        np.testing.assert_allclose(chances, alone, atol=1e-6)
        assert (alone[table.dense().max(axis=0).ravel() > 0] > 0).all()
