"""The paper's building blocks, for methods of your own.

`policies` is an (N, K) array whose rows sum to 1, and `behavior` a (K,) distribution. The bounds
take numbers by keyword; in them, `policies` is N and `sigma` the largest weight of any cluster.
"""

import numpy as np
from numpy.typing import ArrayLike

from cklpe.errors import InputError
from cklpe.method.arrays import Floats, Ints
from cklpe.method.design import clustering, one_shot, partition
from cklpe.method.theory import divergence
from cklpe.method.theory.paper_bounds import (
    expected_regret_bound,
    n_clustered,
    n_gap_free,
    n_unclustered,
)

__all__ = [
    "barycenter",
    "expected_regret_bound",
    "hellinger_kmeans",
    "kl_divergence",
    "kl_medoids",
    "n_clustered",
    "n_gap_free",
    "n_unclustered",
    "safe_barycenter",
    "sigma",
]


def _distributions(values: ArrayLike, name: str, axes: int) -> Floats:
    shape = "(N, K)" if axes == 2 else "(K,)"
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is no array of numbers. Give one of shape {shape}.") from None
    if array.ndim != axes or not array.size:
        raise InputError(f"{name} has shape {array.shape}. Give {shape}.")
    if not (array.min() >= 0 and np.abs(array.sum(axis=-1) - 1).max() <= 1e-5):
        raise InputError(f"{name} must be probabilities that sum to 1 over the arms.")
    return array


def _pair(policies: ArrayLike, behavior: ArrayLike) -> tuple[Floats, Floats]:
    table, row = _distributions(policies, "policies", 2), _distributions(behavior, "behavior", 1)
    if len(row) != table.shape[1]:
        raise InputError(f"behavior has {len(row)} arms. Give the policies' {table.shape[1]}.")
    return table, row


def _labels(method: clustering.Clustering, policies: ArrayLike, clusters: int, seed: int) -> Ints:
    table = _distributions(policies, "policies", 2)
    if not isinstance(clusters, int | np.integer) or not 1 <= clusters <= len(table):
        raise InputError(f"clusters={clusters} is not valid. Give 1 to {len(table)}.")
    return partition.cluster_labels(table, clusters, method, seed)


def barycenter(policies: ArrayLike) -> Floats:
    """The (K,) behavior policy with the least mean KL(policy ‖ behavior): the mean policy."""
    return one_shot.barycenter(_distributions(policies, "policies", 2))


def safe_barycenter(policies: ArrayLike, *, uniform_share: float | None = None) -> Floats:
    """The barycenter mixed with a share λ of the uniform policy, as in `design=safe`."""
    if uniform_share is not None and not 0 <= uniform_share <= 1:
        raise InputError(f"uniform_share={uniform_share} is not valid. Give a number from 0 to 1.")
    return one_shot.safe(_distributions(policies, "policies", 2), uniform_share=uniform_share)


def hellinger_kmeans(policies: ArrayLike, clusters: int, seed: int = 0) -> Ints:
    """(N,) labels from 0, by k-means on the square roots of the policies."""
    return _labels(clustering.hellinger_kmeans, policies, clusters, seed)


def kl_medoids(policies: ArrayLike, clusters: int, seed: int = 0) -> Ints:
    """(N,) labels from 0, with the least sum of KL(policy ‖ its cluster's medoid) found."""
    return _labels(clustering.kl_medoids, policies, clusters, seed)


def kl_divergence(policies: ArrayLike, behavior: ArrayLike) -> Floats:
    """(N,) values of KL(policy ‖ behavior), in nats."""
    return divergence.kl_divergence(*_pair(policies, behavior))


def sigma(policies: ArrayLike, behavior: ArrayLike) -> float:
    """σ: the largest importance weight, policy / behavior, over all policies and arms."""
    return float(divergence.largest_weight(*_pair(policies, behavior)))
