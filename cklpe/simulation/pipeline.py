"""One seed of a cell: instance, clustering, behavior policies, data, selection and theory.

Every random stream is keyed by (seed, stage, seed index[, budget]), so a result never depends on
which other seeds or budgets were computed with it, or where.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.one_shot import Design
from cklpe.method.design.partition import Partition, auto_labels, cluster_labels, partition
from cklpe.simulation.engines.selectors import selector
from cklpe.simulation.plugins import adapters
from cklpe.simulation.problems import GENERATORS, Problem
from cklpe.simulation.settings import Settings
from cklpe.simulation.stop_metrics import add_seed_stops
from cklpe.simulation.theory import Facts, Theory

# Raise this with any change that alters a seed's results, so that saved shards are not mixed in.
RESULTS_VERSION = 1

_INSTANCE, _RESAMPLED_INSTANCE, _CLUSTERING, _DATA, _STOPPING = range(5)
_PREVIEW_CLUSTERS = 20
_PREVIEW_ARMS = 100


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
    """The instance of seed `index`: the same for all seeds, unless it is resampled."""
    rng = instance_rng(settings.instance_seed)
    if settings.resample:
        key = [settings.instance_seed, _RESAMPLED_INSTANCE, settings.seed, index]
        rng = np.random.default_rng(key)
    plugin = settings.plugins.get("problem")
    if plugin is None:
        generate = GENERATORS[settings.problem.name]
        return generate(rng, settings.policies, settings.arms, **settings.problem.options)
    problem = adapters.problem(plugin, rng, settings.policies, settings.arms)
    if problem.shape != settings.shape:
        raise plugin.returned("instances of different sizes. Keep them equal, or do not resample.")
    return problem


def _cluster(settings: Settings, policies: Floats, design: Design, index: int) -> Ints:
    seed = int(np.random.default_rng([settings.seed, _CLUSTERING, index]).integers(2**31))
    method = settings.clustering_method
    if settings.clusters is None:
        return auto_labels(policies, method, design, seed, most=len(policies))
    return cluster_labels(policies, settings.clusters, method, seed)


def run_seed(
    settings: Settings,
    problem: Problem | None,
    index: int,
    budgets: Sequence[int],
    known: tuple[Ints, Facts] | None = None,
) -> SeedResult:
    """Run seed `index` at `budgets`. `known` is the labels and facts of an earlier call for it."""
    problem = problem or generate_problem(settings, index)
    design = settings.one_shot_design
    if not settings.choose_contexts:
        design = problem.by_context.within_each(design)
    labels = known[0] if known else _cluster(settings, problem.policies, design, index)
    clustered = partition(problem.policies, labels, design)
    theory = Theory(settings, problem, clustered)
    select = selector(settings, problem, clustered)
    feasible = [n for n in budgets if n >= settings.least_budget(len(clustered.sigmas))]
    picks = np.empty((len(feasible), settings.repeats), dtype=np.int64)
    for row, budget in enumerate(feasible):
        picks[row] = select(np.random.default_rng([settings.seed, _DATA, index, budget]), budget)
    facts = known[1] if known else theory.per_cell()
    if settings.stopping and not known:
        key = [settings.seed, _STOPPING, index]
        add_seed_stops(facts, settings, problem, clustered, index, key)
    return SeedResult(
        index=index,
        labels=labels,
        facts=facts,
        preview=_preview(problem, clustered) if index == 0 else None,
        budgets=feasible,
        budget_facts=[theory.at_budget(budget) for budget in feasible],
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
    order = np.lexsort((-behaviors.max(axis=0), ranks.repeat(problem.shape[2])))
    arms = np.sort(order[:_PREVIEW_ARMS])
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
