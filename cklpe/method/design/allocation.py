"""Splitting a budget between clusters, or between arms."""

from collections.abc import Callable

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio


def apportion(total: int, weights: Floats) -> Ints:
    """(M,) counts in proportion to (M,) `weights` that sum to `total` ≥ M, each at least 1.

    Quotas below 1 are raised to 1, and the others share the rest. They are then rounded by the
    method of largest remainders.
    """
    raised = np.zeros(len(weights), dtype=bool)
    while True:
        free = np.where(raised, 0.0, weights)
        quotas = np.where(raised, 1.0, (total - raised.sum()) * ratio(free, free.sum()))
        if quotas.min() >= 1:
            break
        raised |= quotas < 1
    counts = np.floor(quotas).astype(np.int64)
    by_remainder = np.argsort(counts - quotas, kind="stable")
    counts[by_remainder[: total - counts.sum()]] += 1
    return counts


def equal(budget: int, sigmas: Floats) -> Ints:
    """The paper's split: (M,) counts n_j = n / M, to within one sample."""
    each, spare = divmod(budget, len(sigmas))
    return np.array([each + 1] * spare + [each] * (len(sigmas) - spare))


def weighted(budget: int, sigmas: Floats) -> Ints:
    """(M,) counts n_j ∝ σ_j², which equalises the clusters' Hoeffding bounds."""
    return apportion(budget, sigmas**2)


ALLOCATIONS: dict[str, Callable[[int, Floats], Ints]] = {"equal": equal, "weighted": weighted}


def scheduled_counts(rng: np.random.Generator, samples: int, behavior: Floats) -> Ints:
    """(..., K) samples per arm for a schedule of a (..., K) behavior, by residual sampling.

    Each arm gets the whole part of its quota n·b(a), and the rest is drawn in proportion to the
    remainders. Expected counts are those of independent draws, so importance weights stay unbiased,
    but an arm whose quota is 1 or more cannot be missed.
    """
    quotas = samples * behavior
    counts = np.floor(quotas).astype(np.int64)
    remainders = quotas - counts
    chances = ratio(remainders, remainders.sum(axis=-1, keepdims=True))
    return counts + rng.multinomial(samples - counts.sum(axis=-1), chances)
