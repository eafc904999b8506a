"""Expected values are worked out by hand from the paper's statements."""

from math import e, log, sqrt

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cklpe.method.design.one_shot import barycenter, safe
from cklpe.method.theory import paper_bounds as bounds
from cklpe.method.theory.divergence import barycenter_radius, largest_weight
from tests.support import policy_tables

COMMON = {"policies": 10, "r_star": 2, "epsilon": 0.5, "delta": 0.1}
CLUSTERED = COMMON | {"clusters": 4, "best_cluster_size": 2, "sigma": 3}


def test_sample_sizes():
    assert bounds.n_unclustered(sigma=3, **COMMON) == pytest.approx(288 * log(100))
    assert bounds.n_best_cluster(**CLUSTERED) == pytest.approx(1152 * log(200))  # 2·3 + 10 + 4
    assert bounds.n_clustered(**CLUSTERED) == pytest.approx(1152 * log(250))  # 2 + 10 + 4 + 3·3
    assert bounds.n_gap_free(sum_sigma_sq=36, **COMMON) == pytest.approx(1152 * log(100))


def test_expected_regret():
    found = bounds.expected_regret_bound(
        budget=100, policies=10, clusters=4, best_cluster_size=2, largest_gap=5, sigma=3, r_star=2
    )
    assert found == pytest.approx(0.5 * (1 + 0.8 + 0.8) + sqrt(2) * 8 * 6 * sqrt(log(100) / 100))


def test_bounds_on_sigma():
    eta, center = np.array(0.02), np.array([0.04, 0.96, 0.0])
    assert bounds.sigma_bound_eta(100, eta, center) == pytest.approx(1 + 1 + 2)
    assert bounds.sigma_bound_eta(3, eta, center) == 3
    share = np.array(0.36)
    assert bounds.sigma_bound_safe(100, 9, eta, share) == pytest.approx(1.5625 + 1 + 2.5)
    assert bounds.sigma_bound_safe(2, 9, eta, share) == pytest.approx(3.125)
    found = bounds.sigma_bound_safe_sqrt_eta(100, 2, np.array(0.36**2))
    assert found == pytest.approx(1.5625 + 1.44 + 3)


def test_clustering_helps_only_strictly():
    assert bounds.clustering_helps(clusters=4, sigma_c=2.4, sigma_kl=5)
    assert not bounds.clustering_helps(clusters=4, sigma_c=2.5, sigma_kl=5)


@pytest.mark.parametrize(
    ("policies", "budget", "exact"),
    [(10, 100, 0.357113), (10, 1000, 0.132755), (50, 1000, 0.464462)],
)
def test_exact_failure(policies, budget, exact):
    assert bounds.failure_exact(policies=policies, budget=budget) == pytest.approx(exact, abs=1e-6)
    assert bounds.failure_lower_bound(policies=policies, budget=budget) < exact


def test_lower_bound_and_a_tie():
    assert bounds.failure_lower_bound(policies=10, budget=50) == pytest.approx(0.1 / e)
    # N=4, n=3: three draws of the second arm lose, and two are a tie among all four policies.
    by_hand = 0.625**3 + 0.75 * 3 * 0.625**2 * 0.375
    assert bounds.failure_exact(policies=4, budget=3) == pytest.approx(by_hand)


@settings(max_examples=400)
@given(policy_tables(most_policies=40), st.floats(0.001, 0.999))
def test_no_table_violates_a_bound_on_sigma(policies, share):
    count, arms = policies.shape
    center, eta, slack = barycenter(policies), barycenter_radius(policies), 1 + 1e-6
    sigma = largest_weight(policies, center)
    assert sigma <= bounds.sigma_bound_count(count) * slack
    assert sigma <= bounds.sigma_bound_eta(count, eta, center) * slack
    given_share = largest_weight(policies, safe(policies, uniform_share=share))
    assert given_share <= bounds.sigma_bound_safe(count, arms, eta, np.array(share)) * slack
    if eta < 1:
        root_share = largest_weight(policies, safe(policies))
        assert root_share <= bounds.sigma_bound_safe_sqrt_eta(count, arms, eta) * slack
