"""The paper's building blocks, for methods of your own.

There are N policies on K arms. A behavior policy is the one that collects the samples. Arrays that
are not probabilities of the stated shape raise `InputError`.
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
    """`values` as an array of that many `axes`, checked to sum to 1 along the last."""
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
    """Checked policies and a behavior policy on the same arms."""
    table = _distributions(policies, "policies", 2)
    row = _distributions(behavior, "behavior", 1)
    if len(row) != table.shape[1]:
        raise InputError(f"behavior has {len(row)} arms. Give the policies' {table.shape[1]}.")
    return table, row


def _labels(method: clustering.Clustering, policies: ArrayLike, clusters: int, seed: int) -> Ints:
    """The labels that `method` gives, after checking its arguments."""
    table = _distributions(policies, "policies", 2)
    if not isinstance(clusters, int | np.integer) or not 1 <= clusters <= len(table):
        raise InputError(f"clusters={clusters} is not valid. Give 1 to {len(table)}.")
    return partition.cluster_labels(table, clusters, method, seed)


def barycenter(policies: ArrayLike) -> Floats:
    """The (K,) behavior policy with the least mean KL(policy ‖ behavior): the mean policy.

    Args:
        policies: (N, K) probabilities of the arms; each row sums to 1.

    Example:
        >>> from cklpe import blocks
        >>> blocks.barycenter([[1, 0], [0.5, 0.5]]).tolist()
        [0.75, 0.25]
    """
    return one_shot.barycenter(_distributions(policies, "policies", 2))


def safe_barycenter(policies: ArrayLike, *, uniform_share: float | None = None) -> Floats:
    """The (K,) behavior policy (1 - λ)·barycenter + λ·uniform, as in `design=safe`.

    Args:
        policies: (N, K) probabilities of the arms; each row sums to 1.
        uniform_share: λ, from 0 to 1. By default it is √η, where η is the largest
            KL(policy ‖ barycenter), or 0.5 if η is 1 or more.

    Example:
        >>> from cklpe import blocks
        >>> blocks.safe_barycenter([[1, 0], [0.5, 0.5]], uniform_share=0.5).tolist()
        [0.625, 0.375]
    """
    if uniform_share is not None and not 0 <= uniform_share <= 1:
        raise InputError(f"uniform_share={uniform_share} is not valid. Give a number from 0 to 1.")
    return one_shot.safe(_distributions(policies, "policies", 2), uniform_share=uniform_share)


def hellinger_kmeans(policies: ArrayLike, clusters: int, seed: int = 0) -> Ints:
    """Cluster the policies by k-means on their square roots, as the paper does.

    Args:
        policies: (N, K) probabilities of the arms; each row sums to 1.
        clusters: M, from 1 to N. Duplicate policies can leave fewer.
        seed: Of the random starts.

    Returns:
        (N,) labels, numbered from 0 in order of first appearance.

    Example:
        >>> from cklpe import blocks
        >>> blocks.hellinger_kmeans([[0.9, 0.1], [0.1, 0.9], [0.8, 0.2]], 2).tolist()
        [0, 1, 0]
    """
    return _labels(clustering.hellinger_kmeans, policies, clusters, seed)


def kl_medoids(policies: ArrayLike, clusters: int, seed: int = 0) -> Ints:
    """Cluster the policies by a local search for the least Σ KL(policy ‖ its cluster's medoid).

    Args:
        policies: (N, K) probabilities of the arms; each row sums to 1.
        clusters: M, from 1 to N. Duplicate policies can leave fewer.
        seed: Of the random starts.

    Returns:
        (N,) labels, numbered from 0 in order of first appearance.

    Example:
        >>> from cklpe import blocks
        >>> blocks.kl_medoids([[0.9, 0.1], [0.1, 0.9], [0.8, 0.2]], 2).tolist()
        [0, 1, 0]
    """
    return _labels(clustering.kl_medoids, policies, clusters, seed)


def kl_divergence(policies: ArrayLike, behavior: ArrayLike) -> Floats:
    """KL(policy ‖ behavior) = Σ policy·log(policy / behavior), in nats.

    Args:
        policies: (N, K) probabilities of the arms; each row sums to 1.
        behavior: (K,) probabilities that sum to 1.

    Returns:
        (N,) divergences; infinite for a policy that plays an arm which `behavior` does not.

    Example:
        >>> from cklpe import blocks
        >>> blocks.kl_divergence([[1, 0], [0.5, 0.5]], [0.5, 0.5]).round(3).tolist()
        [0.693, 0.0]
    """
    return divergence.kl_divergence(*_pair(policies, behavior))


def sigma(policies: ArrayLike, behavior: ArrayLike) -> float:
    """σ: the largest importance weight, policy / behavior, over all policies and arms.

    It is infinite if a policy plays an arm which `behavior` does not.

    Args:
        policies: (N, K) probabilities of the arms; each row sums to 1.
        behavior: (K,) probabilities that sum to 1.

    Example:
        >>> from cklpe import blocks
        >>> blocks.sigma([[1, 0], [0.5, 0.5]], [0.75, 0.25])
        2.0
    """
    return float(divergence.largest_weight(*_pair(policies, behavior)))
