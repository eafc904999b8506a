"""One seed of a cell: instance, clustering, behavior policies, data, selection and theory.

Every random stream is keyed by (seed, stage, seed index[, budget]), so a result never depends on
which other seeds or budgets were computed with it, or where.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.one_shot import Design
from cklpe.method.design.partition import Partition, auto_labels, cluster_labels, partition
from cklpe.method.estimate.from_totals import pick_best
from cklpe.simulation.engines.by_pair import PairRuns
from cklpe.simulation.engines.one_shot_by_arm import (
    OneShot,
    split_test_picks,
    without_hopeless_clusters,
)
from cklpe.simulation.engines.sequential_by_arm import SEQUENTIAL
from cklpe.simulation.plugins import adapters
from cklpe.simulation.problems import GENERATORS, Problem
from cklpe.simulation.rewards import Bernoulli
from cklpe.simulation.settings import Settings
from cklpe.simulation.stop_metrics import add_seed_stops
from cklpe.simulation.theory import Facts, Theory

# Raise this with any change that alters a seed's results, so that saved shards are not mixed in.
RESULTS_VERSION = 1

_INSTANCE, _RESAMPLED_INSTANCE, _CLUSTERING, _DATA, _STOPPING = range(5)
_PREVIEW_CLUSTERS, _PREVIEW_ARMS = 20, 100

Selector = Callable[[Generator, int], Ints]  # a budget to each run's pick


@dataclass(frozen=True)
class SeedResult:
    index: int
    labels: Ints  # (N,)
    facts: Facts
    preview: dict[str, Any] | None  # the first seed's clusters, for the report
    budgets: list[int]  # as asked, less those too small for this seed's clusters
    budget_facts: list[Facts]
    picks: Ints  # (budgets, repeats)
    regrets: Floats  # (budgets, repeats)


def instance_rng(instance_seed: int) -> Generator:
    """For the instance that all seeds share."""
    return np.random.default_rng([instance_seed, _INSTANCE])


def generate_problem(settings: Settings, index: int = 0) -> Problem:
    rng, sizes = instance_rng(settings.instance_seed), (settings.policies, settings.arms)
    if settings.resample:
        key = [settings.instance_seed, _RESAMPLED_INSTANCE, settings.seed, index]
        rng = np.random.default_rng(key)
    if not (plugin := settings.plugins.get("problem")):
        return GENERATORS[settings.problem.name](rng, *sizes, **settings.problem.options)
    problem = adapters.problem(plugin, rng, *sizes)
    if problem.shape != (settings.policies, max(settings.contexts, 1), settings.arms):
        raise plugin.returned("instances of different sizes. Keep them equal, or do not resample.")
    return problem


def _design(settings: Settings, problem: Problem) -> Design:
    if problem.contexts and not settings.choose_contexts:
        return problem.contexts.within_each(settings.one_shot_design)
    return settings.one_shot_design


def _cluster(settings: Settings, policies: Floats, design: Design, index: int) -> Ints:
    seed = int(np.random.default_rng([settings.seed, _CLUSTERING, index]).integers(2**31))
    method = settings.clustering_method
    if settings.clusters is None:
        return auto_labels(policies, method, design, seed, most=len(policies))
    return cluster_labels(policies, settings.clusters, method, seed)


def _by_totals(settings: Settings, problem: Problem, clustered: Partition) -> Selector:
    estimator = settings.totals_estimator
    engine = partial(
        OneShot, rewards=problem.rewards, estimator=estimator, scheduled=settings.choose_contexts
    )
    one_shot = engine(clustered)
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
            return run(rng, problem, estimator, budget, settings.repeats, **options)
        samples = ALLOCATIONS[settings.allocation](budget, clustered.sigmas)
        if is_split_test:
            return split_test_picks(
                rng, problem.values, samples[clustered.labels], settings.repeats
            )
        live = clustered
        if settings.estimator == "ips":
            live = without_hopeless_clusters(clustered, problem, samples)
        return (one_shot if live is clustered else engine(live)).picks(
            rng, samples, settings.repeats
        )

    return select


def _by_pairs(settings: Settings, problem: Problem, clustered: Partition) -> Selector:
    runs = PairRuns(
        problem,
        settings.estimator,
        choose_contexts=settings.choose_contexts,
        features=settings.features,
    )

    def select(rng: Generator, budget: int) -> Ints:
        if settings.sequential:
            options = {"epsilon": settings.epsilon, **settings.design.options}
            values = runs.adaptive(rng, clustered.behaviors[0], budget, settings.repeats, **options)
        else:
            samples = ALLOCATIONS[settings.allocation](budget, clustered.sigmas)
            values = runs.one_shot(rng, clustered.behaviors, samples, settings.repeats)
        return np.concatenate([pick_best(rng, batch) for batch in values])

    return select


def run_seed(
    settings: Settings,
    problem: Problem | None,
    index: int,
    budgets: Sequence[int],
    known: tuple[Ints, Facts] | None = None,
) -> SeedResult:
    """Run seed `index` at `budgets`. `known` is the labels and facts of an earlier call for it."""
    problem = problem or generate_problem(settings, index)
    design = _design(settings, problem)
    labels = known[0] if known else _cluster(settings, problem.policies, design, index)
    clustered = partition(problem.policies, labels, design)
    theory = Theory(settings, problem, clustered)
    select = (_by_pairs if settings.by_pairs else _by_totals)(settings, problem, clustered)
    feasible = [n for n in budgets if n >= settings.least_budget(len(clustered.sigmas))]
    picks = np.empty((len(feasible), settings.repeats), dtype=np.int64)
    for row, budget in enumerate(feasible):
        picks[row] = select(np.random.default_rng([settings.seed, _DATA, index, budget]), budget)
    facts = known[1] if known else theory.per_cell()
    if settings.stopping and not known:
        add_seed_stops(
            facts, settings, problem, clustered, index, [settings.seed, _STOPPING, index]
        )
    return SeedResult(
        index=index,
        labels=labels,
        facts=facts,
        preview=_preview(problem, clustered) if index == 0 else None,
        budgets=feasible,
        budget_facts=theory.per_budget(feasible),
        picks=picks,
        regrets=problem.regrets[picks],
    )


def _preview(problem: Problem, clustered: Partition) -> dict[str, Any]:
    """The largest clusters, and always the best policy's, on the arms that they play most."""
    sizes = np.bincount(clustered.labels)
    best = clustered.labels[problem.regrets.argmin()]
    priority = np.where(np.arange(len(sizes)) == best, np.inf, sizes)
    shown = np.argsort(-priority, kind="stable")[:_PREVIEW_CLUSTERS]
    behaviors = clustered.behaviors[shown]
    # Whole contexts, the most frequent first: the likeliest pairs of many contexts look alike.
    ranks = np.argsort(-problem.by_context.shares, kind="stable").argsort()
    arms = np.sort(
        np.lexsort((-behaviors.max(axis=0), ranks.repeat(problem.shape[2])))[:_PREVIEW_ARMS]
    )
    return {
        "cluster_count": len(sizes),
        "arm_count": behaviors.shape[1],
        "arms": [problem.column_name(arm) for arm in arms.tolist()],
        "clusters": [
            {
                "size": int(sizes[cluster]),
                "sigma": float(clustered.sigmas[cluster]),
                "holds_best": bool(cluster == best),
                "behavior": [float(f"{chance:.3g}") for chance in behavior[arms]],
            }
            for cluster, behavior in zip(shown, behaviors, strict=True)
        ],
    }
