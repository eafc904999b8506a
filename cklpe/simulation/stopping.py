"""The loop of `find_best` with simulated rewards, under its own batches or a fixed design."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from cklpe.method import loop
from cklpe.method.arrays import Floats, Ints, constant, ratio
from cklpe.method.behavior import Behavior
from cklpe.method.cells import Cells
from cklpe.method.data import Data, Features
from cklpe.method.design import certifying
from cklpe.method.design.aiming import Batch
from cklpe.method.design.allocation import scheduled_counts
from cklpe.method.design.partition import Partition
from cklpe.method.estimate.estimators import ESTIMATORS, Propensities
from cklpe.method.loop import Goal, Look
from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Rewards
from cklpe.simulation.settings import Settings

_MOST_SINGLE_DRAWS = 50_000  # in a batch; a larger one is drawn as totals, which is faster


@dataclass(frozen=True)
class Stop:
    samples: int
    pick: int
    certified: bool  # False if the run met its limit first


def stop(
    rng: Generator, settings: Settings, problem: Problem, clustered: Partition, limit: int
) -> Stop:
    """One run of a cell, until it is certified or has `limit` samples."""
    contexts = problem.by_context
    data = Data(
        contexts.table,
        loop.no_samples(),
        shares=contexts.shares,
        features=Features(contexts.features if settings.features else None),
    )
    goal = Goal(
        settings.epsilon,
        settings.delta,
        ESTIMATORS[settings.estimator],
        choose_contexts=settings.choose_contexts,
        budget=limit,
    )
    # As in plans: only a log of contexts that arrive by themselves cannot follow a schedule, and
    # with contexts, one behavior policy serves all the clusters.
    in_contexts = len(contexts.shares) > 1
    scheduled = settings.choose_contexts or (settings.sequential and not in_contexts)
    collector = Simulator(rng, problem.rewards, scheduled=scheduled)
    if settings.sequential:
        return last(loop.run(data, goal, collector))
    fixed = _FixedDesign(clustered, settings.allocate, collector)
    if in_contexts or goal.estimator.propensities is not Propensities.OWN:
        return last(loop.run(data, goal, collector, plan=fixed.plan))
    data = replace(data, clusters=clustered.labels)
    return last(loop.run(data, goal, fixed.collect_by_cluster, plan=fixed.plan))


def last(looks: Iterator[Look]) -> Stop:
    (look,) = deque(looks, maxlen=1)
    return Stop(look.samples, look.standing.leader, look.standing.done)


@dataclass(frozen=True)
class Simulator:
    """A `loop.Collector` that draws the pairs, and their `rewards`."""

    rng: Generator
    rewards: Rewards
    scheduled: bool

    def __call__(self, data: Data, batch: Batch) -> Cells:
        behavior = batch.behavior
        chances = behavior.chances / behavior.chances.sum()
        if self.scheduled:
            counts = scheduled_counts(self.rng, batch.size, chances)
        else:
            counts = self.rng.multinomial(batch.size, chances)
        if batch.size > _MOST_SINGLE_DRAWS:
            return loop.rows_of(data, behavior, *self._counted(behavior.pairs, counts))
        places = self.rng.permutation(np.repeat(np.arange(len(counts)), counts))
        rewards = self.rewards.samples(self.rng, behavior.pairs[places])
        return loop.rows_of(data, behavior, places, rewards)

    def _counted(self, pairs: Ints, counts: Ints) -> tuple[Ints, Floats, Floats]:
        """The places, rewards and counts of rows that each stand for many samples.

        Continuous rewards become two rows a pair, which have the mean and scatter of its samples.
        """
        places = np.flatnonzero(counts)
        groups, sizes, means, scatter = self.rewards.outcomes(
            self.rng, pairs[places], counts[places]
        )
        below = np.where(scatter > 0, sizes // 2, 0)
        above = sizes - below
        step = np.sqrt(ratio(scatter, 1.0 * sizes * below * above))
        rewards = np.append(means - step * above, means + step * below)
        sizes = np.append(below, above)
        kept = sizes > 0
        return np.tile(places[groups], 2)[kept], rewards[kept], sizes[kept].astype(float)


@dataclass(frozen=True)
class _FixedDesign:
    """Batches that all follow the clusters' behavior policies."""

    clustered: Partition
    allocate: Callable[[int, Floats], Ints]
    collect: Simulator

    def plan(self, data: Data, look: Look | None, goal: Goal) -> Batch:
        if look is None:
            size = loop.aim(data, look, goal).size
        else:
            size = certifying.batch_size(look.samples, look.standing.samples_to_go(look.samples))
        samples = self.allocate(size, self.clustered.sigmas)
        mixture = samples @ self.clustered.behaviors / samples.sum()
        behavior = Behavior.of_dense(mixture, data.policies.shape[2])
        return Batch(int(samples.sum()), behavior, {"design": "fixed"})

    def collect_by_cluster(self, data: Data, batch: Batch) -> Cells:
        """Each cluster's samples, with its own propensities, as a batch of their own."""
        parts = []
        for cluster, size in enumerate(self.allocate(batch.size, self.clustered.sigmas)):
            behavior = Behavior.of_dense(self.clustered.behaviors[cluster], data.policies.shape[2])
            rows = self.collect(data, replace(batch, size=size, behavior=behavior))
            parts.append(replace(rows, batch=constant(cluster, len(rows))))
        return Cells.joined(parts)
