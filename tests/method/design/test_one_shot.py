import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cklpe.method.design import one_shot as designs
from cklpe.method.design.allocation import apportion, equal, scheduled_counts, weighted
from cklpe.method.theory.divergence import kl_decomposition, kl_divergence, largest_weight
from tests.support import policy_tables

TWO = np.array([[0.64, 0.36, 0.0], [0.0, 0.36, 0.64]])


@pytest.mark.parametrize(
    ("name", "mass"),
    [
        ("barycenter", [0.32, 0.36, 0.32]),
        ("minimax", [0.64, 0.36, 0.64]),
        ("chi2", [0.64, 0.36 * 2**0.5, 0.64]),
        ("hellinger", [0.64, 1.44, 0.64]),
        ("uniform", [1, 1, 1]),
        # The two differ on the outer arms alone; a tenth is minimax.
        ("rivals", [0.45 + 0.064 / 1.64, 0.036 / 1.64, 0.45 + 0.064 / 1.64]),
    ],
)
def test_designs_on_two_policies(name, mass):
    np.testing.assert_allclose(designs.DESIGNS[name](TWO), np.divide(mass, sum(mass)))


def test_rivals_depends_on_neither_the_order_nor_the_other_clusters():
    rng = np.random.default_rng(0)
    clusters, arms = rng.dirichlet(np.ones(7), (2, 30)), rng.permutation(7)
    shuffled = rng.permutation(clusters[1])[:, arms]
    np.testing.assert_allclose(designs.rivals(shuffled), designs.rivals(clusters)[1, arms])


def test_safe_uses_root_eta_then_the_fallback_or_the_given_share():
    share = (0.64 * np.log(2)) ** 0.5
    assert designs.safe(TWO)[1] == pytest.approx((1 - share) * 0.36 + share / 3)
    assert designs.safe(TWO, uniform_share=0.1)[1] == pytest.approx(0.9 * 0.36 + 0.1 / 3)
    far_apart = np.eye(4)[:3]  # η = log 3
    assert designs.safe(far_apart, fallback_share=0.2)[3] == pytest.approx(0.05)


@given(policy_tables(), st.sampled_from(list(designs.DESIGNS)))
def test_every_design_covers_its_policies_and_none_beats_minimax(policies, name):
    behavior = designs.DESIGNS[name](policies)
    assert behavior.sum() == pytest.approx(1)
    least = policies.max(axis=0).sum()
    assert largest_weight(policies, designs.minimax(policies)) == pytest.approx(least)
    assert least * (1 - 1e-12) <= largest_weight(policies, behavior) < np.inf


@given(policy_tables(), st.sampled_from(list(designs.DESIGNS)))
def test_mean_kl_splits_into_spread_and_excess(policies, name):
    behavior = designs.DESIGNS[name](policies)
    by_hand = [
        sum(p * np.log(p / b) for p, b in zip(row, behavior, strict=True) if p) for row in policies
    ]
    assert sum(kl_decomposition(policies, behavior)) == pytest.approx(np.mean(by_hand), abs=1e-12)
    assert kl_decomposition(policies, designs.barycenter(policies)).excess < 1e-12


def test_an_uncovered_arm_is_infinitely_far():
    behavior = np.array([0.5, 0.5, 0.0])
    assert np.isinf(kl_divergence(TWO, behavior)).tolist() == [False, True]
    assert largest_weight(TWO, behavior) == np.inf
    assert largest_weight(TWO[:1], behavior) == 1.28


def test_allocations():
    assert equal(11, np.array([1.0, 5, 2])).tolist() == [4, 4, 3]
    assert weighted(28, np.array([1.0, 3, 2])).tolist() == [2, 18, 8]
    assert weighted(5, np.array([1.0, 100, 1])).tolist() == [1, 3, 1]


@given(
    st.lists(st.floats(1, 1e6), min_size=1, max_size=30), st.integers(0, 10**13) | st.integers(0, 9)
)
def test_apportion_spends_exactly_the_budget(weights, extra):
    counts = apportion(len(weights) + extra, np.array(weights))
    assert counts.sum() == len(weights) + extra
    assert counts.min() >= 1


def test_scheduled_counts_are_unbiased_and_never_miss_a_due_arm():
    behavior, runs = np.array([0.53, 0.0, 0.26, 0.19, 0.02]), 20_000
    counts = scheduled_counts(np.random.default_rng(0), 10, np.tile(behavior, (runs, 1)))
    assert (counts.sum(axis=1) == 10).all()
    assert counts.min(axis=0).tolist() == [5, 0, 2, 1, 0]
    assert (np.abs(counts.mean(axis=0) - 10 * behavior) <= 4 * counts.std(axis=0) / runs**0.5).all()
