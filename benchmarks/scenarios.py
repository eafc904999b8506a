"""The command line that the benchmarks of error rates share."""

import argparse
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import polars as pl

from benchmarks.measuring import print_table


def measure_all(
    description: str,
    names: Iterable[str],
    measure: Callable[[str, int], dict],
    fewer_runs: dict[str, int],
) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--runs", type=int, default=2000)
    parser.add_argument("--only", default="", help="scenarios whose name contains this")
    args = parser.parse_args()
    chosen = [name for name in names if args.only in name]
    runs = [max(args.runs // fewer_runs.get(name, 1), 1) for name in chosen]
    os.environ.update(POLARS_MAX_THREADS="1", OPENBLAS_NUM_THREADS="1")  # one core a process
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        print_table(pl.DataFrame(list(pool.map(measure, chosen, runs))))
