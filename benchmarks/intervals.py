"""How often `select`'s 95% intervals and regret bound hold.

Usage: python -m benchmarks.intervals [--instances FOLDER] [--runs 2000] [--only TEXT]

Each run draws a log, and each estimator ranks the policies on it with the code that `select` runs
once a log is read. A withheld interval makes no claim, so it counts as holding; the share withheld
is shown, as is the coverage of the intervals that were given.
"""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import polars as pl
from threadpoolctl import threadpool_limits

from benchmarks.measuring import print_table
from cklpe.method.analysis import Guarantee, analyse
from cklpe.method.behavior import Behavior, Exposure
from cklpe.method.cells import Cells
from cklpe.method.data import Data
from cklpe.method.design.adaptive import ArmData, next_behavior
from cklpe.method.design.allocation import scheduled_counts
from cklpe.method.design.clustering import hellinger_kmeans
from cklpe.method.design.one_shot import barycenter, minimax
from cklpe.method.design.partition import Partition, cluster_labels, partition
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.method.estimate.from_totals import FROM_TOTALS
from cklpe.method.infer.ranking import rank
from cklpe.method.policies import Probabilities
from cklpe.simulation import problems
from cklpe.simulation.problems import Problem
from cklpe.simulation.rewards import Gaussian, Observed
from cklpe.sweep.config.files_problem import load_files_problem

BATCHES = 5
CLUSTERS = 6


@dataclass(frozen=True)
class Scenario:
    name: str
    problem: Problem
    logging: str  # schedule, iid, clusters or adaptive
    budget: int
    reward_range: tuple[float, float] | None = None


def scenarios(instances: Path | None) -> Iterator[Scenario]:
    rng = np.random.default_rng(0)
    named = {"paper": problems.paper(rng, 200, 100)}
    if instances:
        named = {
            path.parent.name: load_files_problem(
                str(path), str(path.parent / "rewards.csv")
            ).problem
            for path in sorted(instances.glob("*/policies.parquet"))
        }
    for name, problem in named.items():
        yield Scenario(name, problem, "schedule", 200)
        yield Scenario(name, problem, "schedule", 5000)
        yield Scenario(name, problem, "clusters", 3000)
        yield Scenario(name, problem, "adaptive", 2500)
    clicks = problems.random(rng, 50, 20, noise="bernoulli", click_rate=0.005)
    for budget in (500, 5000, 50_000):
        yield Scenario("clicks", clicks, "schedule", budget)
    yield Scenario("clicks", clicks, "iid", 20_000)
    yield Scenario("clicks", clicks, "adaptive", 4000)
    yield Scenario("clicks", clicks, "adaptive", 20_000)
    yield Scenario("clicks", clicks, "schedule", 20_000, (0, 1))
    yield Scenario("clicks", clicks, "adaptive", 20_000, (0, 1))
    small = problems.random(rng, 20, 8)
    for budget in (30, 100):
        yield Scenario("few_arms", small, "iid", budget)
    # The hardest case for the regret bound: independent rivals, all just behind the best.
    ties = Problem(np.eye(30), Gaussian(np.eye(30)[0] * 0.25, np.ones(30)))
    yield Scenario("near_ties", ties, "schedule", 3000)
    yield Scenario("near_ties", ties, "adaptive", 3000)
    # Mostly nothing, now and then a purchase of very uneven size.
    amounts = rng.lognormal(3, 1, (8, 2000)) * (
        rng.random((8, 2000)) < rng.uniform(0.02, 0.1, (8, 1))
    )
    revenue = Observed(np.repeat(np.arange(8), 2000), amounts.ravel(), np.ones(amounts.size))
    for budget in (1000, 10_000):
        yield Scenario("revenue", Problem(small.policies, revenue), "iid", budget)
    # The hardest case for adaptive logs: policies spread over many arms, whose biases add up.
    spread = problems.random(rng, 50, 100, logit_std=1.0, noise="bernoulli", click_rate=0.005)
    yield Scenario("spread_clicks", spread, "adaptive", 50_000)
    alike = Gaussian(rng.normal(0, 0.03, 100), np.ones(100))
    yield Scenario("spread_ties", Problem(spread.policies, alike), "adaptive", 20_000)


def draw_log(rng: np.random.Generator, scenario: Scenario, clustered: Partition) -> Data:
    """A batch for each cluster, or several adaptive ones."""
    problem = scenario.problem
    arm_count = problem.policies.shape[1]
    adaptive = scenario.logging == "adaptive"
    behaviors = list(clustered.behaviors)
    rounds = BATCHES if adaptive else len(behaviors)
    size = scenario.budget // rounds
    draw = rng.multinomial if scenario.logging == "iid" else partial(scheduled_counts, rng)
    batches = []
    for batch in range(rounds):
        if batch == len(behaviors):
            seen = Cells.joined(batches).by_arm(arm_count).plain
            so_far = ArmData(seen.mass, seen.sum_around(0), seen.scatter)
            behaviors.append(next_behavior(problem.policies, so_far, size))
        arms = np.repeat(np.arange(arm_count), draw(size, behaviors[batch]))
        rewards = problem.rewards.samples(rng, arms)
        rows = Cells.of_rows(
            arms, rewards, propensity=behaviors[batch][arms], batch=np.full(size, batch)
        )
        batches.append(rows.merged("arm"))
    spent = [Behavior.of_dense(row, arm_count).spent(size, np.ones(1)) for row in behaviors]
    return Data(
        Probabilities(problem.policies[:, None]),
        Cells.joined(batches),
        exposure=Exposure.joined(spent),
        adaptive=adaptive,
        clusters=clustered.labels if scenario.logging == "clusters" else None,
    )


def measure(scenario: Scenario, runs: int) -> list[dict]:
    threadpool_limits(1)
    problem = scenario.problem
    truth = problem.values
    clusters = CLUSTERS if scenario.logging == "clusters" else 1
    labels = cluster_labels(problem.policies, clusters, hellinger_kmeans, 0)
    design = barycenter if scenario.logging in ("iid", "clusters") else minimax
    clustered = partition(problem.policies, labels, design)
    guarantee = Guarantee(reward_range=scenario.reward_range)
    rng = np.random.default_rng(1)
    tallies: dict[str, list] = {name: [] for name in FROM_TOTALS}
    for _ in range(runs):
        data = draw_log(rng, scenario, clustered)
        for name, tally in tallies.items():
            estimates = analyse(data, ESTIMATORS[name], guarantee)
            found = rank(estimates, 0.95)
            missed = (found.lower > truth) | (found.upper < truth)
            broken = problem.regrets[found.best] > found.regret_bound
            dropped = not found.could_be_best[truth.argmax()]
            errors = estimates.values - truth
            tally.append((missed, found.upper - found.lower, errors, broken, dropped))
    return [summarise(scenario, name, tally) for name, tally in tallies.items()]


def summarise(scenario: Scenario, estimator: str, tally: list) -> dict:
    missed, widths, errors, broken, dropped = map(np.array, zip(*tally, strict=True))
    given = ~np.isnan(widths)
    ideal = np.broadcast_to(2 * 1.96 * np.sqrt((errors**2).mean(axis=0)), widths.shape)
    return {
        "scenario": f"{scenario.name} {scenario.logging} n={scenario.budget}"
        + " finite" * bool(scenario.reward_range),
        "estimator": estimator,
        "worst policy": 100 * (1 - missed.mean(axis=0).max()),
        "when given": 100 * (1 - missed.sum() / given.sum()) if given.any() else None,
        "regret bound": 100 * (1 - broken.mean()),
        "best kept": 100 * (1 - dropped.mean()),
        "withheld": 100 * (1 - given.mean()),
        "width / ideal": np.median(widths[given] / ideal[given]) if given.any() else None,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=Path, help="folders of policies.parquet, rewards.csv")
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--only", default="", help="problems whose name contains this")
    args = parser.parse_args()
    chosen = [scenario for scenario in scenarios(args.instances) if args.only in scenario.name]
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        parts = pool.map(measure, chosen, [args.runs] * len(chosen))
        table = pl.DataFrame([row for part in parts for row in part])
    print_table(table)
    print_table(
        table.select(pl.col("worst policy", "when given", "regret bound", "best kept").min())
    )


if __name__ == "__main__":
    main()
