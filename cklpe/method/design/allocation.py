"""Splitting a budget between clusters, or between arms."""

from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio


def apportion(total: int, weights: Floats) -> Ints:
    """Counts in proportion to `weights` that sum to `total` ≥ len(weights), each at least 1."""
    floored = np.zeros(len(weights), dtype=bool)
    while True:
        free = np.where(floored, 0.0, weights)
        quotas = np.where(floored, 1.0, (total - floored.sum()) * ratio(free, free.sum()))
        if quotas.min() >= 1:
            break
        floored |= quotas < 1
    counts = np.floor(quotas).astype(np.int64)
    counts[np.argsort(counts - quotas, kind="stable")[: total - counts.sum()]] += 1
    return counts


def equal(budget: int, sigmas: Floats) -> Ints:
    """The paper's split: the same for every cluster, to within one sample."""
    each, spare = divmod(budget, len(sigmas))
    return np.array([each + 1] * spare + [each] * (len(sigmas) - spare))


def weighted(budget: int, sigmas: Floats) -> Ints:
    """n_j ∝ σ_j², which equalises the clusters' Hoeffding bounds."""
    return apportion(budget, sigmas**2)


ALLOCATIONS: dict[str, Callable[[int, Floats], Ints]] = {"equal": equal, "weighted": weighted}


def scheduled_counts(rng: np.random.Generator, samples: int, behavior: Floats) -> Ints:
    """Samples per arm for a schedule, (..., K): the whole part of each quota, the rest by lot.

    Expected counts are those of independent draws, so importance weights stay unbiased, but an
    arm that is due a sample cannot miss it.
    """
    quotas = samples * behavior
    counts = np.floor(quotas).astype(np.int64)
    rest = quotas - counts
    lots = ratio(rest, rest.sum(axis=-1, keepdims=True))
    return counts + rng.multinomial(samples - counts.sum(axis=-1), lots)
