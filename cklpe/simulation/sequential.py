"""Runs that collect data in batches: the adaptive design, and successive halving as its rival."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from cklpe.method.adaptive import ArmData, next_behavior
from cklpe.method.allocation import apportion, scheduled_counts
from cklpe.method.arrays import Floats, Ints
from cklpe.method.designs import minimax
from cklpe.method.estimators import BehaviorTotals, Estimator, pick_best
from cklpe.simulation.categorical import Categorical
from cklpe.simulation.engine import run_batches
from cklpe.simulation.problems import Problem


def adaptive(
    rng: Generator,
    problem: Problem,
    estimator: Estimator,
    budget: int,
    runs: int,
    *,
    epsilon: float,
    batches: int = 10,
) -> Ints:
    """Each run's pick after equal batches, scheduled as `cklpe design --log` schedules them."""
    policies, rewards = problem.policies, problem.rewards
    first, *later = apportion(budget, np.ones(min(batches, budget)))
    opening = minimax(policies)
    picks = []
    for size in run_batches(runs, 8 * max(policies.shape)):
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
    return max(1, (policies - 1).bit_length())


def halving(
    rng: Generator,
    problem: Problem,
    estimator: Estimator,
    budget: int,
    runs: int,
    *,
    epsilon: float,
) -> Ints:
    """Successive halving: each round plays the surviving policies alike and drops the worse half.

    With `ips` a policy is judged on its own samples, from all rounds so far. An estimator that
    pools judges it on everybody's.
    """
    count = len(problem.policies)
    rounds = apportion(budget, np.ones(halving_rounds(count)))
    on_policy = None if estimator.pools else _OnPolicy(problem, Categorical(problem.policies))
    width = max(problem.policies.shape) if estimator.pools else problem.policies.size
    picks = []
    for size in run_batches(runs, 8 * width):
        score = on_policy.scorer(rng) if on_policy else _shared_scorer(rng, problem, estimator)
        # Shuffled, so that the stable sort breaks ties at random.
        alive = rng.permuted(np.tile(np.arange(count), (size, 1)), axis=1)
        for samples in rounds:
            ranking = np.argsort(-score(alive, samples), axis=1, kind="stable")
            alive = np.take_along_axis(alive, ranking[:, : (alive.shape[1] + 1) // 2], axis=1)
        picks.append(alive[:, 0])
    return np.concatenate(picks)


# Spends a round's samples on the (R, S) survivors and returns their estimates.
Scorer = Callable[[Ints, int], Floats]


def _shared_scorer(rng: Generator, problem: Problem, estimator: Estimator) -> Scorer:
    history: list[tuple[Ints, Floats, Floats]] = []

    def score(alive: Ints, samples: int) -> Floats:
        shares = np.zeros((len(alive), len(problem.policies)))
        np.put_along_axis(shares, alive, 1.0, axis=1)
        mass = shares @ problem.policies
        behavior = mass / mass.sum(axis=1, keepdims=True)
        counts = scheduled_counts(rng, samples, behavior)
        history.append((counts, problem.rewards.sums(rng, counts), samples * behavior))
        totals = BehaviorTotals(*(np.sum(part, axis=0) for part in zip(*history, strict=True)))
        return np.take_along_axis(estimator.values(problem.policies, totals), alive, axis=1)

    return score


@dataclass(frozen=True)
class _OnPolicy:
    problem: Problem
    categorical: Categorical

    def _sums(self, rng: Generator, alive: Ints, each: Ints) -> Floats:
        policies, rewards = self.problem.policies, self.problem.rewards
        if each[0] > policies.shape[1]:
            return rewards.sums(rng, rng.multinomial(each, policies[alive])).sum(axis=-1)
        arms = self.categorical.draw(rng, np.repeat(alive, each, axis=1))
        return np.add.reduceat(rewards.samples(rng, arms), np.cumsum(each) - each, axis=1)

    def scorer(self, rng: Generator) -> Scorer:
        totals: dict[str, Floats] = {}

        def score(alive: Ints, samples: int) -> Floats:
            each = apportion(samples, np.ones(alive.shape[1]))
            sums = totals.setdefault("sums", np.zeros(alive.shape))
            counts = totals.setdefault("counts", np.zeros(alive.shape))
            survivors = np.arange(len(alive))[:, None], alive
            sums[survivors] += self._sums(rng, alive, each)
            counts[survivors] += each
            return sums[survivors] / counts[survivors]

        return score


SEQUENTIAL: dict[str, Callable[..., Ints]] = {"adaptive": adaptive, "halving": halving}
SEQUENTIAL_ESTIMATORS = {"adaptive": ("arm_means", "pooled"), "halving": ("ips", "arm_means")}
