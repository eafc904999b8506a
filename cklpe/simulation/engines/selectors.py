"""The engine that runs a cell."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib import import_module

import numpy as np
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from cklpe.method.arrays import Ints
from cklpe.method.design.partition import Partition
from cklpe.method.estimate.from_totals import pick_best
from cklpe.simulation.engines.by_pair import PairRuns
from cklpe.simulation.engines.one_shot_by_arm import (
    OneShot,
    split_test_picks,
    without_hopeless_clusters,
)
from cklpe.simulation.engines.sequential_by_arm import SEQUENTIAL
from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Bernoulli
from cklpe.simulation.settings import Settings

Selector = Callable[[Generator, int], Ints]  # from a budget to each run's pick


def selector(settings: Settings, problem: Problem, clustered: Partition) -> Selector:
    return (_by_pair if settings.by_pairs else _by_arm)(settings, problem, clustered)


def _by_arm(settings: Settings, problem: Problem, clustered: Partition) -> Selector:
    estimator = settings.totals_estimator
    runs = settings.repeats
    engine = partial(
        OneShot, rewards=problem.rewards, estimator=estimator, scheduled=settings.choose_contexts
    )
    one_shot = engine(clustered)
    # The shortcut is as exact without contexts, but would change the seeded results there.
    is_split_test = (
        problem.contexts is not None
        and isinstance(problem.rewards, Bernoulli)
        and settings.design.name == "barycenter"
        and len(clustered.sigmas) == len(clustered.labels)
        and not (estimator.pools or settings.choose_contexts)
    )

    def select(rng: Generator, budget: int) -> Ints:
        if settings.sequential:
            options = {"epsilon": settings.epsilon, **settings.design.options}
            run = SEQUENTIAL[settings.design.name]
            return run(rng, problem, estimator, budget=budget, runs=runs, **options)
        samples = settings.allocate(budget, clustered.sigmas)
        if is_split_test:
            return split_test_picks(rng, problem.values, samples[clustered.labels], runs)
        if settings.estimator == "ips":
            contenders = without_hopeless_clusters(clustered, problem, samples)
            if contenders is not clustered:
                return engine(contenders).picks(rng, samples, runs)
        return one_shot.picks(rng, samples, runs)

    return select


def _by_pair(settings: Settings, problem: Problem, clustered: Partition) -> Selector:
    engine = PairRuns(
        problem,
        settings.estimator,
        choose_contexts=settings.choose_contexts,
        features=settings.features,
    )
    # Regressions use SciPy's own BLAS, which no earlier limit on threads reached if it loads now.
    regresses = settings.features and problem.by_context.features is not None
    if regresses:
        import_module("scipy.linalg")

    def select(rng: Generator, budget: int) -> Ints:
        if settings.sequential:
            options = {"epsilon": settings.epsilon, **settings.design.options}
            opening = clustered.behaviors[0]
            chunks = engine.adaptive(rng, opening, budget, settings.repeats, **options)
        else:
            samples = settings.allocate(budget, clustered.sigmas)
            chunks = engine.one_shot(rng, clustered.behaviors, samples, settings.repeats)
        with threadpool_limits(1) if regresses else nullcontext():
            return np.concatenate([pick_best(rng, values) for values in chunks])

    return select
