"""Runs that go on in batches until the rule of `select --anytime` stops them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import scheduled_counts
from cklpe.method.design.certifying import batch_size, missing_counts, next_behavior_toward, opening
from cklpe.method.design.partition import Partition
from cklpe.method.estimate.from_totals import ESTIMATORS
from cklpe.method.inference.evidence import Evidence, Moments
from cklpe.method.inference.groups import Group
from cklpe.method.inference.looking import Looking
from cklpe.method.inference.on_arms import estimate
from cklpe.method.inference.stopping import Standing, standing
from cklpe.simulation.counted import counted_rows
from cklpe.simulation.rewards import Rewards
from cklpe.simulation.settings import Settings

_MOST_SINGLE_DRAWS = 50_000  # in a batch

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


def gather(rng: Generator, rewards: Rewards, counts: Ints) -> Evidence:
    """As `collect`, but a large batch is drawn as totals."""
    if counts.sum() <= _MOST_SINGLE_DRAWS:
        return collect(rng, rewards.samples, counts)
    arms, values, sizes = counted_rows(rng, rewards, counts)
    return Evidence.of_moments(arms, Moments(sizes, values, 0 * sizes), values, values)


def _judge(
    policies: Floats, groups: list[Group], estimator: str, epsilon: float, delta: float
) -> Standing:
    estimates = estimate(policies, groups, estimator, Looking(anytime=True, epsilon=epsilon))
    return standing(estimates, int(np.nanargmax(estimates.values)), epsilon, delta)


def _weighted(evidence: Evidence, expected: Floats, estimator: str) -> Evidence:
    """`expected` are the counts that the behavior policies lead one to expect."""
    counts = evidence.counts if estimator == "arm_means" else expected
    return evidence.with_propensities(counts / evidence.size)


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
    return adaptive_stop(
        rng, policies, partial(collect, rng, sampler), "arm_means", epsilon, delta, limit
    )


def adaptive_stop(
    rng: Generator,
    policies: Floats,
    play: Callable[[Ints], Evidence],
    estimator: str,
    epsilon: float,
    delta: float,
    limit: float,
) -> Stop:
    """One run with the batches of `find_best`, until the batch that reaches `limit`."""
    (size, behavior), everyone = opening(policies), np.arange(len(policies))
    parts: list[Evidence] = []
    batches, expected = 0, np.zeros(policies.shape[1])
    while True:
        parts.append(play(scheduled_counts(rng, size, behavior)))
        whole, batches = Evidence.joined(parts).by_arm(policies.shape[1]), batches + 1
        parts, expected = [whole], expected + size * behavior
        group = Group(everyone, _weighted(whole, expected, estimator), None, batches > 1)
        found = _judge(policies, [group], estimator, epsilon, delta)
        if found.done or whole.size >= limit:
            return Stop(int(whole.size), found.leader, batches, found.done)
        missing = missing_counts(policies, whole, found)
        size, behavior = (
            batch_size(whole.size, missing.sum()),
            next_behavior_toward(policies, missing),
        )


def fixed_stop(
    rng: Generator, settings: Settings, rewards: Rewards, clustered: Partition, limit: float
) -> Stop:
    """One run in which every batch follows the clusters' behavior policies."""
    policies, estimator = clustered.policies, settings.estimator
    pools = ESTIMATORS[estimator].pools
    labels = 0 * clustered.labels if pools else clustered.labels
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    expected = np.zeros((len(members), policies.shape[1]))
    seen: list[list[Evidence]] = [[] for _ in members]
    size, spent, batches = opening(policies)[0], 0, 0
    while True:
        samples = settings.allocate(size, clustered.sigmas)
        counts = rng.multinomial(samples, clustered.behaviors)
        expected += (
            samples @ clustered.behaviors if pools else samples[:, None] * clustered.behaviors
        )
        groups = []
        for place, own in enumerate([counts.sum(axis=0)] if pools else counts):
            whole = Evidence.joined([*seen[place], gather(rng, rewards, own)]).by_arm(len(own))
            seen[place] = [whole]
            groups.append(Group(members[place], _weighted(whole, expected[place], estimator), None))
        spent, batches = spent + int(samples.sum()), batches + 1
        found = _judge(policies, groups, estimator, settings.epsilon, settings.delta)
        if found.done or spent >= limit:
            return Stop(spent, found.leader, batches, found.done)
        size = batch_size(spent, found.samples_to_go(spent))
