import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cklpe.method.design.clustering import CLUSTERINGS, hellinger_kmeans, kl_medoids
from cklpe.method.design.one_shot import barycenter
from cklpe.method.design.partition import auto_labels, cluster_labels, partition
from cklpe.method.theory.divergence import kl_divergence
from cklpe.simulation.problems import paper
from tests.support import policy_tables


def groups_of(sizes, rng):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    mass = rng.uniform(1, 1.5, (len(truth), 8)) + 40 * np.eye(8)[truth]
    return mass / mass.sum(axis=1, keepdims=True), truth


@pytest.mark.parametrize("name", CLUSTERINGS)
@pytest.mark.parametrize("sizes", [(30, 3, 10), (5000, 6, 300)], ids=["whole", "sampled"])
def test_a_small_group_is_found(name, sizes):
    policies, truth = groups_of(sizes, np.random.default_rng(0))
    assert cluster_labels(policies, 3, CLUSTERINGS[name], 0).tolist() == truth.tolist()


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


def test_medoids_minimise_kl_from_policy_to_medoid():
    policies = np.random.default_rng(3).dirichlet(np.full(4, 0.5), 12)
    costs = np.array([kl_divergence(policies, medoid) for medoid in policies]).T

    def best_labels(matrix):
        medoids = min(itertools.combinations(range(12), 3), key=lambda m: matrix[:, m].min(1).sum())
        return cluster_labels(policies, 3, lambda *_: matrix[:, medoids].argmin(axis=1), 0).tolist()

    assert best_labels(costs) != best_labels(costs.T)  # so that the direction is really tested
    assert cluster_labels(policies, 3, kl_medoids, 0).tolist() == best_labels(costs)


@pytest.mark.parametrize("bonus", ["per_group", "per_policy"])
@pytest.mark.slow
def test_auto_is_within_a_tenth_of_the_best_count(bonus):
    policies = paper(np.random.default_rng(4), 60, 30, bonus=bonus).policies

    def cost(labels):
        return partition(policies, labels, barycenter).m_sigma_c_sq

    best = min(cost(cluster_labels(policies, m, hellinger_kmeans, 0)) for m in range(1, 61))
    assert cost(auto_labels(policies, hellinger_kmeans, barycenter, 0, most=60)) <= 1.1 * best
    assert auto_labels(policies, hellinger_kmeans, barycenter, 0, most=3).max() < 3


@pytest.mark.parametrize("seed", range(3))
def test_tabled_seeding_gives_the_clusters_of_plain_kmeans(seed):
    from sklearn.cluster import KMeans

    policies = np.random.default_rng(seed).dirichlet(np.ones(8), 200)
    roots = np.sqrt(policies) - np.sqrt(policies.mean(axis=0))
    plain = KMeans(20, n_init=5, max_iter=30, random_state=seed).fit_predict(roots)
    np.testing.assert_array_equal(CLUSTERINGS["hellinger_kmeans"](policies, 20, seed), plain)
