import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.behavior import Behavior
from cklpe.method.design.adaptive import next_behavior
from cklpe.method.design.aiming import Aim, arm_data, for_regret
from cklpe.method.design.one_shot import from_recipe
from cklpe.method.estimate.values import centers
from tests.method.small import rows, scores, tables, two_arms
from tests.oracle import dense

CROSSED = np.eye(2)[np.array([[0, 0], [1, 1]])]  # two pure policies in two contexts


def after_a_lopsided_batch(**options):
    """100 samples, of which 90 were meant for the first context."""
    exposure = Behavior.of_dense(np.array([0.45, 0.45, 0.05, 0.05]), 2).spent(100, np.full(2, 0.5))
    cells = rows([0, 0, 1, 1], [-1, 1, -1, 1], count=25, propensity=0.5)
    return scores(CROSSED, cells, "pooled", exposure=exposure, chosen_contexts=True, **options)


def test_repeating_a_unit_adds_nothing():
    repeated = rows([0] * 6, [-1, -1, -1, 1, 1, 1], unit=[0, 0, 0, 1, 1, 1])
    found = arm_data(scores([[1]], repeated, "arm_means"))
    assert (found.counts, found.scatter) == (2, 2)


def test_the_variance_of_a_difference_is_noise_over_counts():
    aim = Aim(scores(np.eye(2), two_arms(10**6), "arm_means"), choose_contexts=False)
    assert aim.loads(0) @ (1 / aim.counts) == pytest.approx([0, 2e-6], rel=1e-4)
    assert aim.wanted(0, np.array([0, 9.0])) == pytest.approx([3, 3], rel=1e-4)


def test_a_chosen_batch_makes_up_for_what_earlier_ones_lacked():
    aim = Aim(after_a_lopsided_batch(), choose_contexts=True)
    assert aim.samples == pytest.approx([45, 45, 5, 5])
    batch = for_regret(aim, np.zeros(2), 10, 0.1)
    assert dense(batch.behavior, 2) == pytest.approx(0.85 * np.array([0, 0, 0.5, 0.5]) + 0.15 / 4)


def test_samples_in_half_the_traffic_take_twice_as_many_arrivals():
    aim = Aim(after_a_lopsided_batch(), choose_contexts=False)
    assert aim.samples_for(np.array([0, 0, 10.0, 10])) == 40


@given(st.integers(0, 10**6))
def test_in_one_context_it_is_the_design_of_sweeps(seed):
    rng = np.random.default_rng(seed)
    policies = rng.dirichlet(np.ones(4), 6)
    found = scores(policies, rows(rng.integers(4, size=15), rng.normal(size=15)), "arm_means")
    batch = for_regret(Aim(found, choose_contexts=False), centers(found), 30, 0.1)
    expected = next_behavior(policies, arm_data(found), 30, epsilon=0.1)
    assert dense(batch.behavior, 1) == pytest.approx(expected, abs=1e-9)


@given(tables(), st.booleans())
def test_its_recipe_gives_its_behavior_in_every_context(drawn, pooled):
    table, shares, rng = drawn
    _, context_count, arm_count = table.shape
    cells = rows(
        rng.integers(arm_count, size=40),
        rng.normal(size=40),
        context=rng.integers(context_count, size=40),
    )
    found = scores(table.dense(), cells, "arm_means", shares=shares)
    batch = for_regret(Aim(found, choose_contexts=False, pooled=pooled), centers(found), 30, 0.1)
    by_rule = from_recipe(batch.recipe)(table.dense().swapaxes(0, 1)) * shares[:, None]
    assert dense(batch.behavior, context_count) == pytest.approx(by_rule.ravel())
