"""Runs that collect data in batches: the adaptive design, and successive halving as its rival."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.adaptive import ArmData, next_behavior
from cklpe.method.design.allocation import apportion, scheduled_counts
from cklpe.method.design.one_shot import minimax
from cklpe.method.estimate.from_totals import BehaviorTotals, TotalsEstimator, pick_best
from cklpe.simulation.engines.categorical import Categorical
from cklpe.simulation.engines.chunks import chunk_sizes
from cklpe.simulation.problems import Problem


def adaptive(
    rng: Generator,
    problem: Problem,
    estimator: TotalsEstimator,
    budget: int,
    runs: int,
    *,
    epsilon: float,
    batches: int = 10,
) -> Ints:
    """Each run's pick after equal batches, scheduled as `cklpe design --log` schedules them."""
    policies = problem.policies
    rewards = problem.rewards
    first, *later = apportion(budget, np.ones(min(batches, budget)))
    opening = minimax(policies)
    picks = []
    for size in chunk_sizes(runs, 8 * max(policies.shape)):
        expected = np.tile(first * opening, (size, 1))
        data: ArmData = rewards.data(rng, scheduled_counts(rng, first, np.tile(opening, (size, 1))))
        for samples in later:
            behavior = next_behavior(policies, data, samples, epsilon=epsilon)
            data += rewards.data(rng, scheduled_counts(rng, samples, behavior))
            expected += samples * behavior
        totals = BehaviorTotals(data.counts, data.sums, expected)
        picks.append(pick_best(rng, estimator.values(policies, totals)))
    return np.concatenate(picks)


def halving_rounds(policies: int) -> int:
    """⌈log2 N⌉, and at least 1."""
    return max(1, (policies - 1).bit_length())


def halving(
    rng: Generator,
    problem: Problem,
    estimator: TotalsEstimator,
    budget: int,
    runs: int,
    *,
    epsilon: float,
) -> Ints:
    """Successive halving: each round plays the surviving policies alike and drops the worse half.

    With `ips` a policy is judged on its own samples, from all rounds so far. An estimator that
    pools judges it on everybody's. `epsilon` is unused: all of `SEQUENTIAL` are called alike.
    """
    count = len(problem.policies)
    rounds = apportion(budget, np.ones(halving_rounds(count)))
    sampler = None if estimator.pools else Categorical(problem.policies)
    width = problem.policies.size if sampler else max(problem.policies.shape)
    picks = []
    for size in chunk_sizes(runs, 8 * width):
        tally = (
            _OwnSamples(problem, sampler, size) if sampler else _Shared(problem, estimator, size)
        )
        # Shuffled, so that the stable sort breaks ties at random.
        alive = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1)
        for samples in rounds:
            ranking = np.argsort(-tally.play(rng, alive, samples), axis=1, kind="stable")
            alive = np.take_along_axis(alive, ranking[:, : (alive.shape[1] + 1) // 2], axis=1)
        picks.append(alive[:, 0])
    return np.concatenate(picks)


class _Shared:
    """Halving's samples by arm. `play` spends a round on the (R, S) survivors and scores them."""

    def __init__(self, problem: Problem, estimator: TotalsEstimator, runs: int) -> None:
        self._problem = problem
        self._estimator = estimator
        self._totals = np.zeros((3, runs, problem.policies.shape[1]))  # as in `BehaviorTotals`

    def play(self, rng: Generator, alive: Ints, samples: int) -> Floats:
        policies = self._problem.policies
        shares = np.zeros((len(alive), len(policies)))
        np.put_along_axis(shares, alive, 1.0, axis=1)
        mass = shares @ policies
        behavior = mass / mass.sum(axis=1, keepdims=True)
        counts = scheduled_counts(rng, samples, behavior)
        self._totals += [counts, self._problem.rewards.sums(rng, counts), samples * behavior]
        values = self._estimator.values(policies, BehaviorTotals(*self._totals))
        return np.take_along_axis(values, alive, axis=1)


class _OwnSamples:
    """Halving's samples by the policy that drew them."""

    def __init__(self, problem: Problem, sampler: Categorical, runs: int) -> None:
        self._problem = problem
        self._sampler = sampler
        self._sums, self._counts = np.zeros((2, runs, len(problem.policies)))

    def play(self, rng: Generator, alive: Ints, samples: int) -> Floats:
        policies = self._problem.policies
        rewards = self._problem.rewards
        each = apportion(samples, np.ones(alive.shape[1]))
        if each[0] > policies.shape[1]:
            sums = rewards.sums(rng, rng.multinomial(each, policies[alive])).sum(axis=-1)
        else:
            arms = self._sampler.draw(rng, np.repeat(alive, each, axis=1))
            sums = np.add.reduceat(rewards.samples(rng, arms), np.cumsum(each) - each, axis=1)
        survivors = np.arange(len(alive))[:, None], alive
        self._sums[survivors] += sums
        self._counts[survivors] += each
        return self._sums[survivors] / self._counts[survivors]


SEQUENTIAL: dict[str, Callable[..., Ints]] = {"adaptive": adaptive, "halving": halving}
