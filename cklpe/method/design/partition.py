"""Policies split into clusters, each with its behavior policy."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.clustering import Clustering
from cklpe.method.design.one_shot import Design
from cklpe.method.theory.divergence import largest_weight

_BLOCK_ENTRIES = 2048  # clusters times arms, so that a batch of runs stays in cache
_EVERY_COUNT_UP_TO = 16
_WORTHWHILE_GAIN = 1.03


@dataclass(frozen=True)
class Block:
    """B clusters of S policies each, stacked so that one array operation serves them all."""

    clusters: Ints  # (B,)
    members: Ints  # (B, S)
    policies: Floats  # (B, S, K)


@dataclass(frozen=True)
class Partition:
    policies: Floats  # (N, K)
    labels: Ints  # (N,), numbered from 0 with no empty cluster
    behaviors: Floats  # (M, K)
    sigmas: Floats  # (M,), each cluster's largest importance weight
    blocks: tuple[Block, ...]

    @property
    def m_sigma_c_sq(self) -> float:
        return float(len(self.sigmas) * self.sigmas.max() ** 2)


def partition(policies: Floats, labels: Ints, design: Design) -> Partition:
    """Apply `design` to each cluster of `labels`, which are numbered from 0 without gaps."""
    sizes = np.bincount(labels)
    by_cluster = np.argsort(labels, kind="stable")
    starts = np.cumsum(sizes) - sizes
    behaviors = np.empty((len(sizes), policies.shape[1]))
    sigmas = np.empty(len(sizes))
    step = max(1, _BLOCK_ENTRIES // policies.shape[1])
    blocks = []
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for clusters in np.split(alike, range(step, len(alike), step)):
            members = by_cluster[starts[clusters, None] + np.arange(size)]
            stacked = policies[None] if len(sizes) == 1 else policies[members]
            behaviors[clusters] = design(stacked)
            sigmas[clusters] = largest_weight(stacked, behaviors[clusters])
            blocks.append(Block(clusters, members, stacked))
    return Partition(policies, labels, behaviors, sigmas, tuple(blocks))


def cluster_labels(policies: Floats, clusters: int, clustering: Clustering, seed: int) -> Ints:
    """Labels in order of first appearance. Duplicate policies can leave fewer than `clusters`."""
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
    """The clustering into at most `most` clusters with the least M·σ_c², from the policies alone.

    Small counts are all tried, since σ_c jumps there. Above them σ_c tends to fall as M grows,
    so a range of counts is opened only if its smallest M with its last σ_c would be a gain.
    """
    costs: dict[int, float] = {}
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
        tried = sorted(costs)
        hopes = [
            ((low + 1) * costs[high] / high, low, high)
            for low, high in pairwise(tried)
            if high > low + 1
        ]
        if not hopes or min(hopes)[0] * _WORTHWHILE_GAIN >= min(costs.values()):
            return best
        _, low, high = min(hopes)
        attempt(int(np.clip(round((low * high) ** 0.5), low + 1, high - 1)))
