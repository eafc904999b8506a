import itertools

import numpy as np
import pytest

from cklpe.method.design.clustering import CLUSTERINGS, kl_medoids, sample_size
from cklpe.method.design.partition import cluster_labels
from cklpe.method.theory.divergence import kl_divergence


def groups_of(sizes, rng):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    mass = rng.uniform(1, 1.5, (len(truth), 8)) + 40 * np.eye(8)[truth]
    return mass / mass.sum(axis=1, keepdims=True), truth


@pytest.mark.parametrize("name", CLUSTERINGS)
@pytest.mark.parametrize("sizes", [(30, 3, 10), (5000, 6, 300)], ids=["whole", "sampled"])
def test_a_small_group_is_found(name, sizes):
    policies, truth = groups_of(sizes, np.random.default_rng(0))
    assert cluster_labels(policies, 3, CLUSTERINGS[name], 0).tolist() == truth.tolist()


def test_medoids_minimise_kl_from_policy_to_medoid():
    policies = np.random.default_rng(3).dirichlet(np.full(4, 0.5), 12)
    costs = np.array([kl_divergence(policies, medoid) for medoid in policies]).T

    def best_labels(matrix):
        medoids = min(itertools.combinations(range(12), 3), key=lambda m: matrix[:, m].min(1).sum())
        return cluster_labels(policies, 3, lambda *_: matrix[:, medoids].argmin(axis=1), 0).tolist()

    assert best_labels(costs) != best_labels(costs.T)  # so that the direction is really tested
    assert cluster_labels(policies, 3, kl_medoids, 0).tolist() == best_labels(costs)


@pytest.mark.parametrize("name", CLUSTERINGS)
def test_policies_that_favour_the_same_arm_are_put_together(name):
    policies = np.array([[0.9, 0.1], [0.1, 0.9], [1, 0], [0.2, 0.8]])
    labels = CLUSTERINGS[name](policies, 2, 0)
    assert labels[0] == labels[2] != labels[1] == labels[3]


def test_the_sample_has_at_least_two_policies_for_each_cluster():
    assert sample_size(50, 3) == 50
    assert sample_size(10_000, 3) == 2000
    assert sample_size(10_000, 1500) == 3000
