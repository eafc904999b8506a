"""Stopped runs that are judged on a log row by row: with contexts, or with a reward model."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats
from cklpe.method.design.allocation import scheduled_counts
from cklpe.method.design.certifying import FIRST_BATCH_IN_CONTEXTS, batch_size
from cklpe.method.design.contextual_adaptive import DenseAims, take_aim
from cklpe.method.design.partition import Partition
from cklpe.method.inference.in_contexts import ContextLog, estimate_in_contexts, score, score_errors
from cklpe.method.inference.looking import Looking
from cklpe.method.inference.predictors import Features
from cklpe.method.inference.samples import Samples, ones
from cklpe.method.inference.scores import Scores
from cklpe.method.inference.stopping import Standing, standing
from cklpe.simulation.counted import Rows, counted_rows, single_rows
from cklpe.simulation.problems import Problem
from cklpe.simulation.settings import Settings
from cklpe.simulation.stopping import Stop

# Samples get a row each until there are this many, in all and for each pair. Counted rows are split
# evenly between the folds, which is close to dealing single rows only where pairs have many.
_SINGLE_ROWS, _SINGLE_ROWS_PER_PAIR = 5000, 10


class ContextStops:
    def __init__(self, settings: Settings, problem: Problem, clustered: Partition) -> None:
        self._settings, self._problem, self._clustered = settings, problem, clustered
        self._contexts, self._choose = problem.by_context, settings.choose_contexts

    @cached_property
    def _aims(self) -> DenseAims:
        return DenseAims(self._contexts.table, self._contexts.shares, choose_contexts=self._choose)

    def log(self, rows: Rows, expected: Floats) -> ContextLog:
        """`rows` as `select` weights them: by the batches' mixture, whose counts are `expected`."""
        shares, (_, context_count, arm_count) = self._contexts.shares, self._problem.shape
        contexts, arms = np.divmod(rows.columns, arm_count)
        arrivals = expected.reshape(context_count, -1).sum(axis=1)[contexts]
        size, mass = len(arms), np.bincount(contexts, rows.counts, context_count)
        samples = Samples(
            arms,
            rows.rewards,
            rows.counts if mass.sum() > size else ones(size),
            shares[contexts] * mass.sum() / arrivals if self._choose else ones(size),
            arrivals / expected[rows.columns],
            context=contexts,
        )
        return ContextLog(
            self._contexts.table,
            samples,
            context_count,
            shares,
            shares * mass.sum() / mass if mass.all() and not self._choose else None,
            chosen_contexts=self._choose,
            reachable=np.flatnonzero(expected),
            maybe_adaptive=self._settings.sequential,
            features=Features(self._contexts.features if self._settings.features else None),
        )

    def judge(self, log: ContextLog) -> tuple[Standing, Scores]:
        settings = self._settings
        scores, looking = score(log, settings.estimator), Looking(True, settings.epsilon)
        estimates = estimate_in_contexts(log, scores, settings.estimator, looking)
        leader = int(np.nanargmax(estimates.values))
        return standing(estimates, leader, settings.epsilon, settings.delta), scores

    def _aimed(self, log: ContextLog, scores: Scores, expected: Floats, size: int) -> Floats:
        errors = score_errors(log, scores, "dr")
        leader = int(errors.centers.argmax())
        variances = errors.spread_around(leader).variance
        aim = take_aim(errors.centers, leader, variances, self._settings.epsilon)
        return self._aims.next([aim], expected[None], size)[0]

    def run(self, rng: Generator, limit: float) -> Stop:
        """One run, until the batch that reaches `limit`."""
        rewards, clustered = self._problem.rewards, self._clustered
        expected, behaviors = np.zeros(len(rewards.means)), clustered.behaviors
        most_single = max(_SINGLE_ROWS, _SINGLE_ROWS_PER_PAIR * len(expected))
        single = counted = Rows.none()
        size, spent, batches = FIRST_BATCH_IN_CONTEXTS, 0, 0
        while True:
            samples = self._settings.allocate(size, clustered.sigmas)
            # A plan with contexts logs with the mixture of its clusters' behavior policies.
            size, behavior = int(samples.sum()), samples @ behaviors / samples.sum()
            if self._choose:
                counts = scheduled_counts(rng, size, behavior)
            else:
                counts = rng.multinomial(size, behavior / behavior.sum())
            if spent < most_single:
                single = single.joined(single_rows(rng, rewards, counts))
            else:
                counted = counted.joined(counted_rows(rng, rewards, counts)).merged()
            expected, spent, batches = expected + size * behavior, spent + size, batches + 1
            log = self.log(single.joined(counted), expected)
            found, scores = self.judge(log)
            if found.done or spent >= limit:
                return Stop(spent, found.leader, batches, found.done)
            size = batch_size(spent, found.samples_to_go(spent))
            if self._settings.sequential:
                behaviors = self._aimed(log, scores, expected, size)[None]
