"""Runs whose estimator needs more than totals by arm: in one shot, or in adaptive batches."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import apportion
from cklpe.method.estimate.from_totals import pick_best
from cklpe.simulation.engines.chunks import chunk_sizes
from cklpe.simulation.engines.pair_aims import PairAims, take_aim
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
        rewards = problem.rewards
        self._problem = problem
        self._estimator = estimator
        self._choose = choose_contexts
        self._draw = partial(draw, rewards=rewards, scheduled=choose_contexts)
        self._estimates = partial(
            PairEstimates, problem, features=features, scheduled=choose_contexts
        )
        levels = rewards.level_count if isinstance(rewards, Observed) else len(rewards.means)
        self._width = _ENTRIES_PER_PAIR * max(levels, len(problem.policies))

    @cached_property
    def _aims(self) -> PairAims:
        contexts = self._problem.by_context
        return PairAims(contexts.table, contexts.shares, choose_contexts=self._choose)

    def one_shot(
        self, rng: Generator, behaviors: Floats, samples: Ints, runs: int
    ) -> Iterator[Floats]:
        """Collects `samples[j]` samples with behaviors[j]."""
        mixture = samples @ behaviors
        for size in chunk_sizes(runs, self._width):
            plans = np.tile(np.arange(len(samples)), (size, 1))
            draws = self._draw(rng, behaviors=behaviors, samples=samples, plans=plans)
            expected = np.broadcast_to(mixture, (size, len(mixture)))
            yield self._estimates(draws, expected, samples.sum()).values(self._estimator)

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
        first, *later = apportion(budget, np.ones(min(batches, budget))).tolist()
        for size in chunk_sizes(runs, self._width * (1 + batches // 20)):
            own_plans = np.arange(size)[:, None]  # run r follows behaviors[r]
            one_plan = np.zeros_like(own_plans)
            draws = self._draw(
                rng, behaviors=opening[None], samples=np.array([first]), plans=one_plan
            )
            expected = np.tile(first * opening, (size, 1))
            spent = first
            estimates = self._estimates(draws, expected, spent)
            for samples in later:
                values = estimates.values("dr")
                leaders = pick_best(rng, values.copy())
                by_run = zip(values, leaders, estimates.variances(leaders), strict=True)
                aims = [take_aim(*run, epsilon) for run in by_run]
                behaviors = self._aims.next(aims, expected, samples)
                sizes = np.full(size, samples)
                batch = self._draw(rng, behaviors=behaviors, samples=sizes, plans=own_plans)
                draws = draws.joined(batch)
                expected = expected + samples * behaviors
                spent += samples
                estimates = self._estimates(draws, expected, spent)
            yield estimates.values(self._estimator)
