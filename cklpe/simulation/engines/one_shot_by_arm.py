"""One-shot runs, simulated from per-arm counts and sums: exact, and as cheap at any budget."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import scheduled_counts
from cklpe.method.design.partition import ClusterStack, Partition
from cklpe.method.estimate.from_totals import BehaviorTotals, TotalsEstimator, pick_best
from cklpe.simulation.engines.categorical import Categorical
from cklpe.simulation.engines.chunks import chunk_sizes
from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Rewards

_NEGLIGIBLE_CHANCE = 1e-18


class _ClusterStackSampler:
    """Draws (B, R, K) totals for the B behavior policies of one block."""

    def __init__(self, block: ClusterStack, behaviors: Floats) -> None:
        self.block = block
        self.behaviors = behaviors[block.clusters]

    @cached_property
    def _categorical(self) -> Categorical:
        return Categorical(self.behaviors)

    def _single_draws(self, rng: Generator, samples: Ints, runs: int) -> tuple[Ints, Ints]:
        """Every sample's arm, and its place in the flattened totals."""
        row_sizes = np.repeat(samples, runs)
        arms = self._categorical.draw(rng, np.repeat(np.arange(len(samples)), samples * runs))
        places = np.repeat(np.arange(len(row_sizes)) * self.behaviors.shape[1], row_sizes)
        places += arms
        return arms, places

    def _tally(self, places: Ints, runs: int, weights: Floats | None = None) -> np.ndarray:
        totals = np.bincount(places, weights, minlength=runs * self.behaviors.size)
        return totals.reshape(len(self.behaviors), runs, -1)

    def _is_sparse(self, samples: Ints) -> bool:
        # A single sample costs less than half of what one arm of a multinomial does.
        return sum(samples.tolist()) <= 2 * self.behaviors.size

    def counts(self, rng: Generator, samples: Ints, runs: int) -> Ints:
        if self._is_sparse(samples):
            return self._tally(self._single_draws(rng, samples, runs)[1], runs)
        return self._dense_counts(rng, samples, runs)

    def _dense_counts(self, rng: Generator, samples: Ints, runs: int) -> Ints:
        # One size and one row give the same draws as arrays of them, with less broadcasting.
        sizes = int(samples[0]) if len(set(samples.tolist())) == 1 else samples[:, None]
        rows = self.behaviors[0] if len(samples) == 1 else self.behaviors[:, None]
        return rng.multinomial(sizes, rows, (len(samples), runs))

    def totals(self, rng: Generator, rewards: Rewards, samples: Ints, runs: int) -> BehaviorTotals:
        if self._is_sparse(samples):
            arms, places = self._single_draws(rng, samples, runs)
            counts = self._tally(places, runs)
            sums = self._tally(places, runs, rewards.samples(rng, arms))
        else:
            counts = self._dense_counts(rng, samples, runs)
            sums = rewards.sums(rng, counts)
        return BehaviorTotals(counts, sums, (samples[:, None] * self.behaviors)[:, None])


class _ClusterStackSchedule(_ClusterStackSampler):
    """The same totals, where each behavior policy's samples follow a schedule."""

    def _is_sparse(self, samples: Ints) -> bool:
        return False

    def _dense_counts(self, rng: Generator, samples: Ints, runs: int) -> Ints:
        pairs = zip(samples, self.behaviors, strict=True)
        return np.array([scheduled_counts(rng, n, np.tile(row, (runs, 1))) for n, row in pairs])


class OneShot:
    """Collects `samples[j]` samples with cluster j's behavior policy, then estimates."""

    def __init__(
        self,
        partition: Partition,
        rewards: Rewards,
        estimator: TotalsEstimator,
        *,
        scheduled: bool = False,
    ) -> None:
        self._partition = partition
        self._rewards = rewards
        self._estimator = estimator
        sampler = _ClusterStackSchedule if scheduled else _ClusterStackSampler
        self._samplers = [sampler(block, partition.behaviors) for block in partition.blocks]
        # The policy behind each column of `estimates`.
        self.order: Ints = (
            np.arange(len(partition.labels))
            if estimator.pools
            else np.concatenate([block.members.ravel() for block in partition.blocks])
        )

    def estimates(self, rng: Generator, samples: Ints, runs: int) -> Floats:
        """Estimated values (R, N), with columns in `order`."""
        if self._estimator.pools:
            counts = np.zeros((runs, self._partition.behaviors.shape[1]), dtype=np.int64)
            for sampler in self._samplers:
                counts += sampler.counts(rng, samples[sampler.block.clusters], runs).sum(axis=0)
            sums = self._rewards.sums(rng, counts)
            totals = BehaviorTotals(counts, sums, samples @ self._partition.behaviors)
            return self._estimator.values(self._partition.policies, totals)
        columns = []
        for sampler in self._samplers:
            totals = sampler.totals(rng, self._rewards, samples[sampler.block.clusters], runs)
            values = self._estimator.values(sampler.block.policies, totals)
            columns.append(values.swapaxes(0, 1).reshape(runs, -1))
        return columns[0] if len(columns) == 1 else np.concatenate(columns, axis=1)

    def picks(self, rng: Generator, samples: Ints, runs: int) -> Ints:
        """The policy that each of `runs` independent runs selects."""
        sizes = chunk_sizes(runs, 4 * max(self._partition.policies.shape))
        columns = [pick_best(rng, self.estimates(rng, samples, size)) for size in sizes]
        return self.order[columns[0] if len(columns) == 1 else np.concatenate(columns)]


def split_test_picks(rng: Generator, rates: Floats, samples: Ints, runs: int) -> Ints:
    """The picks of an A/B/n test with rewards of 0 or 1: a policy's successes are binomial."""
    rates = rates.clip(max=1.0)  # a sum of probabilities can round to just above 1
    draws = (
        rng.binomial(samples, rates, (size, len(rates))) for size in chunk_sizes(runs, len(rates))
    )
    return np.concatenate([pick_best(rng, successes / samples) for successes in draws])


def without_hopeless_clusters(partition: Partition, problem: Problem, samples: Ints) -> Partition:
    """`partition` less the blocks' clusters that `ips` picks with a total chance below 1e-18.

    By the paper's Hoeffding bound, no estimate strays further than `reach` from its value. The
    chance is below what a 53-bit random number can resolve, and at large budgets it spares most
    of the draws.
    """
    exponent = np.log(len(partition.labels) / _NEGLIGIBLE_CHANCE)
    reach = problem.rewards.r_star * partition.sigmas * np.sqrt(exponent / 2 / samples)
    gaps = problem.cluster_gaps(partition.labels)
    hopeless = gaps - reach > (gaps + reach).min()
    if not hopeless.any():
        return partition
    blocks = []
    for block in partition.blocks:
        kept = ~hopeless[block.clusters]
        if kept.all():
            blocks.append(block)
        elif kept.any():
            blocks.append(
                ClusterStack(block.clusters[kept], block.members[kept], block.policies[kept])
            )
    return replace(partition, blocks=tuple(blocks))
