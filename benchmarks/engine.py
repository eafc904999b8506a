"""The engine on the paper's problem, on one core: against a per-sample version, and its floor."""

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measuring import best_seconds, show
from cklpe.method.design.allocation import equal
from cklpe.method.design.clustering import hellinger_kmeans
from cklpe.method.design.one_shot import barycenter
from cklpe.method.design.partition import cluster_labels, partition
from cklpe.method.estimate.from_totals import FROM_TOTALS
from cklpe.simulation.engines.one_shot_by_arm import OneShot
from cklpe.simulation.pipeline import generate_problem
from cklpe.sweep.config.cells import plan_sweep

RUNS = 50  # the default `repeats`, which is the batch that the engine really gets


class Setup:
    def __init__(self, clusters: int) -> None:
        problem = generate_problem(plan_sweep([], multirun=False).cells[0].settings)
        labels = cluster_labels(problem.policies, clusters, hellinger_kmeans, 0)
        self.clustered = partition(problem.policies, labels, barycenter)
        self.policies, self.rewards = problem.policies, problem.rewards
        self.members = [problem.policies[labels == cluster] for cluster in range(clusters)]
        self.one_shot = OneShot(self.clustered, problem.rewards, FROM_TOTALS["ips"])
        self.rng = np.random.default_rng(0)

    def engine(self, budget: int) -> None:
        self.one_shot.picks(self.rng, equal(budget, self.clustered.sigmas), RUNS)

    def per_sample(self, budget: int) -> None:
        """The paper's formula with a weight per policy and sample, vectorised within a run."""
        size = budget // len(self.members)
        for _ in range(RUNS):
            values = []
            for members, behavior in zip(self.members, self.clustered.behaviors, strict=True):
                arms = self.rng.choice(len(behavior), size, p=behavior)
                rewards = self.rng.normal(self.rewards.means[arms], self.rewards.stds[arms])
                values.append((members[:, arms] / behavior[arms]) @ rewards / size)
            np.concatenate(values).argmax()

    def floor_by_arm(self, budget: int) -> None:
        behaviors = self.clustered.behaviors
        shape = len(behaviors), RUNS
        self.rng.multinomial(budget // len(behaviors), behaviors[:, None], shape)
        self.rng.standard_normal((*shape, behaviors.shape[1]))[0] @ self.policies.T

    def floor_by_sample(self, budget: int) -> None:
        """One call draws all arms, as if every cluster had the first one's behavior policy."""
        behavior = self.clustered.behaviors[0]
        self.rng.choice(len(behavior), (RUNS, budget), p=behavior)
        self.rng.standard_normal((RUNS, budget))[:, : len(behavior)] @ self.policies.T


def engine() -> None:
    with threadpool_limits(1):
        setups = {clusters: Setup(clusters) for clusters in (1, 10, 100, 1000)}
        for clusters, target in ((1, 1000), (10, 25)):
            setup = setups[clusters]
            (plain,) = best_seconds(partial(setup.per_sample, 10**4), rounds=3)
            ours, small, large = best_seconds(
                *(partial(setup.engine, 10**power) for power in (4, 5, 8)), rounds=30
            )
            detail = f"{1e6 * ours / RUNS:.0f} µs against {1e6 * plain / RUNS:,.0f} µs a run"
            show(
                f"Faster than per-sample NumPy, M={clusters}",
                plain / ours,
                "×",
                detail,
                least=target,
            )
            show(f"Cost at n=1e8 over n=1e5, M={clusters}", large / small, "×", "", most=3)
        for clusters, setup in setups.items():
            for budget in (10**4, 10**6):
                ways = [setup.engine, setup.floor_by_arm] + [setup.floor_by_sample] * (
                    budget < 10**5
                )
                ours, *floors = best_seconds(*(partial(way, budget) for way in ways), rounds=9)
                name, detail = f"M={clusters}, n={budget:,}", f"{1e6 * ours / RUNS:,.0f} µs a run"
                show(f"Engine over its floor, {name}", ours / min(floors), "×", detail, most=1.3)
