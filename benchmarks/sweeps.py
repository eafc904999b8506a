"""Whole sweeps, each started as a user starts it, in an empty folder."""

import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory

import psutil

from benchmarks.measuring import Usage, best_seconds, run_command, show
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.simulation.pipeline import generate_problem
from cklpe.sweep.config.cells import plan_sweep
from cklpe.sweep.execution.cell_state import CellState
from cklpe.sweep.execution.limits import usable_cores
from cklpe.sweep.execution.shards import Shard, compute_shard, decode

_MAIN_GRID = "clusters=1,10,100"
# Ray as the product starts it, without the API server, which makes this a stricter baseline.
_BARE_START = """
from cklpe.sweep.execution.ray_backend import ray_workers
from cklpe.sweep.config.schema import RayConfig
from cklpe.sweep.tracking.tracker import OFFLINE_ENVIRONMENT
import os
os.environ.update(OFFLINE_ENVIRONMENT)
with ray_workers(RayConfig(None, None, None)):
    import mlflow
    mlflow.MlflowClient("sqlite:///mlflow.db").create_experiment("bare")
"""


def _launch(line: str) -> Usage:
    return run_command([sys.executable, "-m", "cklpe.launch", "-m", *line.split()])


def _shards(usage: Usage) -> int:
    return int(re.findall(r"Computed ([\d,]+) shards", usage.output)[0].replace(",", ""))


def _busy_seconds() -> float:
    """Of the whole machine, since Ray's processes end without reporting theirs."""
    times = psutil.cpu_times()
    return times.user + times.nice + times.system


def _wall_and_cpu(*arguments: str) -> tuple[float, float]:
    before = _busy_seconds()
    seconds = run_command([sys.executable, *arguments]).seconds
    return seconds, _busy_seconds() - before


def _shards_cpu_seconds() -> float:
    """Of the main job."""
    with TemporaryDirectory() as folder:
        cells = plan_sweep([_MAIN_GRID], multirun=True).cells
        start = time.process_time()
        for cell in cells:
            state = CellState(cell, Path(folder))
            problem = generate_problem(cell.settings)
            while work := state.missing():
                for budgets, seeds in work.items():
                    shard = state.shard(seeds, budgets)
                    content = compute_shard(shard, problem)
                    state.add(state.store.save(shard, content), decode(content))
        return time.process_time() - start


def main_job() -> None:
    rounds = [
        (*_wall_and_cpu("-c", _BARE_START), *_wall_and_cpu("-m", "cklpe.launch", "-m", _MAIN_GRID))
        for _ in range(3)
    ]
    bare, bare_cpu, ours, our_cpu = map(median, zip(*rounds, strict=True))
    detail = f"{ours:.1f} s against {bare:.1f} s"
    show("Main job over starting Ray and an MLflow store", ours / bare, "×", detail, most=1.5)
    cores = usable_cores()
    detail = (
        f"{our_cpu:.1f} CPU s on {cores} cores; a bare start takes {bare_cpu:.1f}, "
        f"and the shards {_shards_cpu_seconds():.1f}"
    )
    show("The same, if no core were ever idle", our_cpu / cores / bare, "×", detail)


def _shard_seconds(_: int) -> float:
    (cell,) = plan_sweep(["clusters=50"], multirun=False).cells
    shard = Shard(cell.settings, list(range(10)), cell.config["budgets"], {})
    return best_seconds(lambda: compute_shard(shard, None), rounds=2)[0]


def workers() -> None:
    """At two lengths, since the driver's fixed work needs a core too."""
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        alone, together = (
            median(fmean(pool.map(_shard_seconds, range(count))) for _ in range(3))
            for count in (1, 2)
        )
    show("Two plain processes over one, without Ray", 2 * alone / together, "×", "the ceiling")
    for count in (60, 400):
        line = f"clusters=10,50,100 seeds={count}"
        one, two = (_launch(f"{line} ray.cpus={cpus}").seconds for cpus in (1, 2))
        detail = f"{one:.0f} s against {two:.0f} s"
        show(f"Two workers over one, {count} seeds", one / two, "×", detail, least=1.8)


def cells() -> None:
    grid = "policies=50,100,200,400,800 arms=10,20 clusters=1,2,3,5,10 design=barycenter,minimax"
    usage = _launch(f"{grid} estimator=ips,arm_means")
    detail = f"{usage.seconds:.0f} s in all, {_shards(usage):,} shards"
    show("Driver CPU per cell, 200 cells", usage.driver_cpu_seconds / 200, " s", detail, most=0.3)


def shards() -> None:
    line = "clusters=1 policies=100 seeds=3000 search_limit=0"
    few, many = (_launch(f"{line} ray.shard_size={size}") for size in (100, 1))
    cost = (many.driver_cpu_seconds - few.driver_cpu_seconds) / (_shards(many) - _shards(few))
    show("Driver CPU per shard", 1000 * cost, " ms", "3,000 shards against 30")
    fewer = _launch(f"{line} seeds=300 ray.shard_size=10")
    cost = (few.driver_cpu_seconds - fewer.driver_cpu_seconds) / 2700
    show("Driver CPU per seed of 10 budgets", 1000 * cost, " ms", "3,000 seeds against 300")


def large() -> None:
    for clustering in CLUSTERINGS:
        line = f"arms=1000 clusters=10 seeds=2 clustering={clustering}"
        small, big = (_launch(f"{line} policies={count}") for count in (10_000, 100_000))
        peak = big.largest_process_bytes / 1e9
        show(f"Largest process, N=100,000, K=1,000, {clustering}", peak, " GB", "", most=4)
        detail = f"{big.seconds:.0f} s against {small.seconds:.0f} s"
        show(f"10× the policies, {clustering}", big.seconds / small.seconds, "×", detail, most=15)


def seeds() -> None:
    few, many = (_launch(f"clusters=10 seeds={count}") for count in (100, 1000))
    detail = f"{many.seconds:.0f} s against {few.seconds:.0f} s"
    show("10× the seeds, time", many.seconds / few.seconds, "×", detail, most=11)
    detail = f"{many.driver_bytes / 1e6:.0f} MB against {few.driver_bytes / 1e6:.0f} MB"
    show(
        "10× the seeds, driver memory", many.driver_bytes / few.driver_bytes, "×", detail, most=1.1
    )
