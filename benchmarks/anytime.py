"""The cost of the loop, and our proved anytime interval beside vw-estimators'."""

import importlib.util
import shutil
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import cklpe
from benchmarks.context_logs import World, segments
from benchmarks.measuring import best_seconds, show
from cklpe.practice.batches.rounds import LoopOptions
from cklpe.practice.next import step
from cklpe.simulation import problems


def next_batch() -> None:
    rng = np.random.default_rng(0)
    problem = problems.paper(rng, 1000, 100, bonus="per_policy")

    def collect(schedule: pl.DataFrame) -> np.ndarray:
        return problem.rewards.samples(rng, schedule["arm"].cast(int).to_numpy())

    with tempfile.TemporaryDirectory() as folder:
        cklpe.find_best(
            problem.policies, collect, epsilon=1e-4, budget=3000, out=folder, progress=False
        )
        logs = sorted(Path(folder).glob("batch-*/schedule.csv"))

        def turn() -> None:
            schedule = step(problem.policies, folder, LoopOptions(epsilon=1e-4)).schedule
            shutil.rmtree(schedule.parent)

        ours, bare = best_seconds(
            turn, lambda: cklpe.select(problem.policies, logs, estimator="arm_means")
        )
    detail = f"{ours:.2f} s against {bare:.2f} s, on {len(logs)} batches"
    show("next over select, 1,000 policies on 100 arms", ours / bare, "×", detail, most=3)


def many_batches() -> None:
    world = World()
    features, shares = segments(200)
    policies = world.policies(features)
    means = np.full((200, 4), 0.3)  # a tie, so that every run spends its budget
    rng = np.random.default_rng(0)

    def collect(schedule: pl.DataFrame) -> np.ndarray:
        return world.rewards(rng, means[schedule["context"].cast(int), schedule["arm"].cast(int)])

    def run(batches: int, out: Path | None = None) -> None:
        contexts = {"context": np.arange(200), "share": shares}
        options = {"epsilon": 1e-6, "batch": 200, "budget": 200 * batches, "progress": False}
        found = cklpe.find_best(policies, collect, contexts=contexts, out=out, **options)
        assert found.samples == 200 * batches

    def written(batches: int) -> None:
        shutil.rmtree(Path(folder, str(batches)), ignore_errors=True)
        resumed(batches)

    def resumed(batches: int) -> None:
        run(batches, Path(folder, str(batches)))

    with tempfile.TemporaryDirectory() as folder:
        for how, job in (("in 200 contexts", run), ("with out=", written), ("resumed", resumed)):
            few, many = best_seconds(partial(job, 10), partial(job, 100), rounds=3)
            detail = f"{many:.2f} s against {few:.2f} s"
            show(f"find_best {how}: 100 batches over 10", many / few, "×", detail, most=15)


def anytime_width() -> None:
    if not importlib.util.find_spec("estimators"):
        return print("vw-estimators is not installed; run `uv sync --group bench` to include it.")
    from estimators.bandits import cs

    rng, behavior = np.random.default_rng(0), np.array([0.4, 0.3, 0.2, 0.1])
    policies = np.array([behavior, [0.1, 0.2, 0.3, 0.4], [0, 0, 0, 1]])
    for rows, rate in ((1000, 0.02), (1000, 0.3), (100_000, 0.02), (100_000, 0.3)):
        arms = rng.choice(4, rows, p=behavior)
        log = {
            "arm": arms,
            "reward": rng.binomial(1, rate * (0.7 + 0.2 * arms)),
            "propensity": behavior[arms],
        }
        ours = cklpe.select(
            policies, log, estimator="ips", anytime=True, reward_range=(0, 1)
        ).policies.sort("policy")
        ratios = []
        for policy, width in zip(policies, ours["upper"] - ours["lower"], strict=True):
            theirs = cs.Interval()
            for arm, reward in zip(arms.tolist(), log["reward"].tolist(), strict=True):
                theirs.add_example(behavior[arm], reward, policy[arm])
            ratios.append(width / np.ptp(theirs.get(0.05)))
        detail = "three policies: " + ", ".join(f"{ratio:.2f}" for ratio in ratios)
        show(
            f"Width over vw-estimators', {rows:,} rows at {rate:.0%}",
            max(ratios),
            "×",
            detail,
            most=1,
        )
    return None
