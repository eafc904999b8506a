"""Runs that go on in batches until the rule of `select --anytime` stops them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import scheduled_counts
from cklpe.method.design.certifying import batch_size, missing_counts, next_behavior_toward, opening
from cklpe.method.inference.evidence import Evidence, Moments
from cklpe.method.inference.groups import Group
from cklpe.method.inference.looking import Looking
from cklpe.method.inference.on_arms import estimate
from cklpe.method.inference.stopping import standing

Sampler = Callable[[Generator, Ints], Floats]  # a reward for each arm given


@dataclass(frozen=True)
class Stop:
    samples: int
    pick: int
    batches: int
    certified: bool  # False if the run met its limit first


def collect(rng: Generator, sampler: Sampler, counts: Ints) -> Evidence:
    """`counts` samples of each arm, as one group per arm."""
    arms = np.flatnonzero(counts)
    sizes = counts[arms]
    rewards, starts = sampler(rng, np.repeat(arms, sizes)), np.cumsum(sizes) - sizes
    lowest, highest = np.minimum.reduceat(rewards, starts), np.maximum.reduceat(rewards, starts)
    means = np.clip(np.add.reduceat(rewards, starts) / sizes, lowest, highest)
    scatter = np.add.reduceat((rewards - np.repeat(means, sizes)) ** 2, starts)
    return Evidence.of_moments(arms, Moments(sizes.astype(float), means, scatter), lowest, highest)


def certify(
    rng: Generator,
    policies: Floats,
    sampler: Sampler,
    epsilon: float,
    delta: float,
    *,
    limit: float = np.inf,
) -> Stop:
    """One run with the batches and the estimator of `find_best`."""
    (size, behavior), everyone = opening(policies), np.arange(len(policies))
    parts: list[Evidence] = []
    batches = 0
    while True:
        parts.append(collect(rng, sampler, scheduled_counts(rng, size, behavior)))
        whole, batches = Evidence.joined(parts).by_arm(policies.shape[1]), batches + 1
        parts = [whole]
        group = Group(
            everyone, whole.with_propensities(whole.counts / whole.size), None, batches > 1
        )
        estimates = estimate(policies, [group], "arm_means", Looking(anytime=True, epsilon=epsilon))
        found = standing(estimates, int(estimates.values.argmax()), epsilon, delta)
        if found.done or whole.size >= limit:
            return Stop(int(whole.size), found.leader, batches, found.done)
        missing = missing_counts(policies, whole, found)
        size, behavior = (
            batch_size(whole.size, missing.sum()),
            next_behavior_toward(policies, missing),
        )
