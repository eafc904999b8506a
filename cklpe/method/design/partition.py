"""Policies split into clusters, each with its behavior policy."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.clustering import Clustering
from cklpe.method.design.one_shot import Design
from cklpe.method.theory.divergence import largest_weight

_BLOCK_ENTRIES = 2048  # clusters times arms; for speed, so that a batch of runs stays in cache
# Insensitive: 8, 16 and 32 find the same M·σ_c², in 12, 19 and 35 fits (benchmarks/constants.py).
_EVERY_COUNT_UP_TO = 16
# Insensitive: 1, 1.03 and 1.1 find the same M·σ_c², in 18 to 21 fits (benchmarks/constants.py).
_WORTHWHILE_GAIN = 1.03


@dataclass(frozen=True)
class ClusterStack:
    """B clusters of S policies each, stacked so that one array operation serves them all."""

    clusters: Ints  # (B,)
    members: Ints  # (B, S)
    policies: Floats  # (B, S, K)


@dataclass(frozen=True)
class Partition:
    """N policies on K arms in M clusters."""

    policies: Floats  # (N, K)
    labels: Ints  # (N,), numbered from 0 with no empty cluster
    behaviors: Floats  # (M, K)
    sigmas: Floats  # (M,), each cluster's largest importance weight
    blocks: tuple[ClusterStack, ...]

    @property
    def m_sigma_c_sq(self) -> float:
        """M·σ_c² with σ_c = max σ_j, which the paper's bound on the samples grows with."""
        return float(len(self.sigmas) * self.sigmas.max() ** 2)


def partition(policies: Floats, labels: Ints, design: Design) -> Partition:
    """Apply `design` to each cluster of (N, K) policies. (N,) `labels` run from 0 without gaps."""
    sizes = np.bincount(labels)
    by_cluster = np.argsort(labels, kind="stable")
    starts = np.cumsum(sizes) - sizes
    behaviors = np.empty((len(sizes), policies.shape[1]))
    sigmas = np.empty(len(sizes))
    per_block = max(1, _BLOCK_ENTRIES // policies.shape[1])
    blocks = []
    for size in np.unique(sizes):
        same_size = np.flatnonzero(sizes == size)
        for clusters in np.split(same_size, range(per_block, len(same_size), per_block)):
            members = by_cluster[starts[clusters, None] + np.arange(size)]
            # A single cluster may be huge, so it gets a view and no copy.
            stacked = policies[None] if len(sizes) == 1 else policies[members]
            behaviors[clusters] = design(stacked)
            sigmas[clusters] = largest_weight(stacked, behaviors[clusters])
            blocks.append(ClusterStack(clusters, members, stacked))
    return Partition(policies, labels, behaviors, sigmas, tuple(blocks))


def cluster_labels(policies: Floats, clusters: int, clustering: Clustering, seed: int) -> Ints:
    """(N,) labels in order of first appearance. Duplicate policies can leave fewer clusters."""
    if clusters == 1:
        return np.zeros(len(policies), dtype=np.int64)
    if clusters == len(policies):
        return np.arange(clusters)
    _, first, labels = np.unique(
        clustering(policies, clusters, seed), return_index=True, return_inverse=True
    )
    return np.argsort(np.argsort(first))[labels]


def auto_labels(
    policies: Floats, clustering: Clustering, design: Design, seed: int, *, most: int
) -> Ints:
    """(N,) labels of at most `most` clusters, with the least cost M·σ_c² that a search finds.

    Small counts are all tried, since σ_c jumps there. Above them σ_c tends to fall as M grows, so
    no count between two tried ones, low and high, should cost less than (low + 1)·σ_c(high)². The
    range where that is least is split at its geometric mean, until none promises a gain.
    """
    costs: dict[int, float] = {}  # by count
    best = np.zeros(0, dtype=np.int64)

    def attempt(count: int) -> None:
        nonlocal best
        labels = cluster_labels(policies, count, clustering, seed)
        cost = partition(policies, labels, design).m_sigma_c_sq
        if cost < min(costs.values(), default=np.inf):
            best = labels
        costs[count] = cost

    for count in range(1, min(most, _EVERY_COUNT_UP_TO) + 1):
        if count < min(costs.values(), default=np.inf):  # σ_c ≥ 1, so a count costs at least itself
            attempt(count)
    last = min(most, int(min(costs.values())))
    if last > max(costs):
        attempt(last)
    while True:
        ranges = [
            ((low + 1) * costs[high] / high, low, high)
            for low, high in pairwise(sorted(costs))
            if high > low + 1
        ]
        if not ranges:
            return best
        least_cost, low, high = min(ranges)
        if least_cost * _WORTHWHILE_GAIN >= min(costs.values()):
            return best
        middle = round((low * high) ** 0.5)
        attempt(int(np.clip(middle, low + 1, high - 1)))
