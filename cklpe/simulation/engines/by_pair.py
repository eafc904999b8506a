"""Runs whose estimator needs more than totals by arm: in one shot, or in adaptive batches."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import apportion
from cklpe.method.design.contextual_adaptive import DenseAims, take_aim
from cklpe.method.estimate.from_totals import pick_best
from cklpe.simulation.engines.one_shot_by_arm import chunk_sizes
from cklpe.simulation.engines.pair_estimates import PairEstimates
from cklpe.simulation.engines.pair_samples import draw
from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Observed

_ENTRIES_PER_PAIR = 64  # that a run holds; few runs at once also stay in cache


class PairRuns:
    """Both kinds of run yield the (R, N) estimates of a few runs at a time."""

    def __init__(
        self, problem: Problem, estimator: str, *, choose_contexts: bool, features: bool
    ) -> None:
        self._problem, self._estimator = problem, estimator
        self._choose = choose_contexts
        self._estimates = partial(
            PairEstimates, problem, features=features, scheduled=choose_contexts
        )
        rewards = problem.rewards
        levels = rewards.level_count if isinstance(rewards, Observed) else len(rewards.means)
        self._width = _ENTRIES_PER_PAIR * max(levels, len(problem.policies))

    @cached_property
    def _aims(self) -> DenseAims:
        contexts = self._problem.by_context
        return DenseAims(contexts.table, contexts.shares, choose_contexts=self._choose)

    def one_shot(
        self, rng: Generator, behaviors: Floats, samples: Ints, runs: int
    ) -> Iterator[Floats]:
        """Collects `samples[j]` samples with behaviors[j]."""
        problem, mixture = self._problem, samples @ behaviors
        for size in chunk_sizes(runs, self._width):
            plans = np.tile(np.arange(len(samples)), (size, 1))
            draws = draw(rng, problem.rewards, behaviors, samples, plans, scheduled=self._choose)
            expected = np.broadcast_to(mixture, (size, len(mixture)))
            found = self._estimates(draws, expected, samples.sum())
            yield found.values(self._estimator)

    def adaptive(
        self,
        rng: Generator,
        opening: Floats,
        budget: int,
        runs: int,
        *,
        epsilon: float,
        batches: int = 10,
    ) -> Iterator[Floats]:
        """Equal batches: the first from `opening`, the others aimed by the `dr` estimates."""
        rewards = self._problem.rewards
        first, *later = apportion(budget, np.ones(min(batches, budget))).tolist()
        for size in chunk_sizes(runs, self._width * (1 + batches // 20)):
            plans, spent = np.arange(size)[:, None], first
            draws = draw(
                rng, rewards, opening[None], np.array([first]), 0 * plans, scheduled=self._choose
            )
            expected = np.tile(first * opening, (size, 1))
            found = self._estimates(draws, expected, spent)
            for samples in later:
                values = found.values("dr")
                leaders = pick_best(rng, values.copy())
                rows = zip(values, leaders, found.variances(leaders), strict=True)
                behaviors = self._aims.next(
                    [take_aim(*row, epsilon) for row in rows], expected, samples
                )
                sizes = np.full(size, samples)
                draws = draws.joined(
                    draw(rng, rewards, behaviors, sizes, plans, scheduled=self._choose)
                )
                expected, spent = expected + samples * behaviors, spent + samples
                found = self._estimates(draws, expected, spent)
            yield found.values(self._estimator)
