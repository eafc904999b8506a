import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cklpe.method.design.clustering import CLUSTERINGS, hellinger_kmeans
from cklpe.method.design.one_shot import barycenter
from cklpe.method.design.partition import auto_labels, cluster_labels, partition
from cklpe.simulation.problems import paper
from tests.support import policy_tables

POLICIES = np.array([[1.0, 0], [0.2, 0.8], [0.5, 0.5]])


def test_each_cluster_gets_its_behavior_and_largest_weight():
    clustered = partition(POLICIES, np.array([0, 1, 0]), barycenter)
    np.testing.assert_allclose(clustered.behaviors, [[0.75, 0.25], [0.2, 0.8]])
    np.testing.assert_allclose(clustered.sigmas, [0.5 / 0.25, 1])
    assert clustered.m_sigma_c_sq == pytest.approx(2 * 2**2)


def test_clusters_of_one_size_share_a_block():
    policies = POLICIES[[0, 1, 2, 0, 1]]
    single, double = partition(policies, np.array([0, 1, 2, 0, 2]), barycenter).blocks
    assert single.clusters.tolist() == [1]
    assert double.clusters.tolist() == [0, 2]
    assert double.members.tolist() == [[0, 3], [2, 4]]
    np.testing.assert_array_equal(double.policies, policies[double.members])


def test_labels_are_numbered_by_first_appearance():
    assert cluster_labels(POLICIES, 2, lambda *_: np.array([7, 3, 7]), 0).tolist() == [0, 1, 0]


def test_auto_splits_only_where_that_lowers_the_cost():
    # Together, σ = 3 and the cost is 9. In two clusters it is 2 · 1².
    apart = np.eye(2)[[0, 0, 1]]
    assert auto_labels(apart, hellinger_kmeans, barycenter, 0, most=3).tolist() == [0, 0, 1]
    # Together, σ = 1.2 and the cost is 1.44, which is below that of any two clusters.
    close = np.array([[0.6, 0.4], [0.4, 0.6]])
    assert auto_labels(close, hellinger_kmeans, barycenter, 0, most=2).tolist() == [0, 0]


@settings(max_examples=40)
@given(policy_tables(), st.sampled_from(list(CLUSTERINGS)), st.data())
def test_no_cluster_is_empty_and_weights_stay_below_its_size(policies, name, data):
    wanted = data.draw(st.integers(1, len(policies)))
    clustered = partition(
        policies, cluster_labels(policies, wanted, CLUSTERINGS[name], 1), barycenter
    )
    sizes = np.bincount(clustered.labels)
    assert len(sizes) <= wanted
    assert sizes.min() >= 1
    assert (clustered.sigmas <= sizes * (1 + 1e-12)).all()
    for cluster, behavior in enumerate(clustered.behaviors):
        np.testing.assert_allclose(behavior, policies[clustered.labels == cluster].mean(axis=0))


@pytest.mark.parametrize("name", CLUSTERINGS)
def test_duplicates_leave_fewer_clusters_except_in_monte_carlo(name):
    policies = np.array([[1.0, 0], [0.5, 0.5], [1, 0], [0.5, 0.5], [1, 0]])
    assert cluster_labels(policies, 4, CLUSTERINGS[name], 0).tolist() == [0, 1, 0, 1, 0]
    assert cluster_labels(policies, 5, CLUSTERINGS[name], 0).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("bonus", ["per_group", "per_policy"])
@pytest.mark.slow
def test_auto_is_within_a_tenth_of_the_best_count(bonus):
    policies = paper(np.random.default_rng(4), 60, 30, bonus=bonus).policies

    def cost(labels):
        return partition(policies, labels, barycenter).m_sigma_c_sq

    best = min(cost(cluster_labels(policies, m, hellinger_kmeans, 0)) for m in range(1, 61))
    assert cost(auto_labels(policies, hellinger_kmeans, barycenter, 0, most=60)) <= 1.1 * best
    assert auto_labels(policies, hellinger_kmeans, barycenter, 0, most=3).max() < 3
