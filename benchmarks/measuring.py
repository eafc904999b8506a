"""Timing functions and commands, and printing a figure beside its target."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import psutil


def best_seconds(*functions: Callable[[], object], rounds: int = 5) -> list[float]:
    """Each function's fastest time. They take turns, so a busy moment hits all alike."""
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for place, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[place] = min(best[place], time.perf_counter() - start)
    return best


@dataclass(frozen=True)
class Usage:
    seconds: float
    driver_cpu_seconds: float
    driver_bytes: int
    largest_process_bytes: int
    output: str


def _peak_bytes(process: psutil.Process) -> int:
    with suppress(OSError, StopIteration):  # Linux keeps the true peak
        lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
        return 1024 * int(next(line for line in lines if line.startswith("VmHWM")).split()[1])
    return process.memory_info().rss


def run_command(command: list[str]) -> Usage:
    """Run `command` in an empty folder, and watch it and all that it starts."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        start, cpu, peaks = time.perf_counter(), 0.0, {}
        child = subprocess.Popen(command, cwd=folder, stdout=log, stderr=log)
        driver = psutil.Process(child.pid)
        while child.poll() is None:
            with suppress(psutil.Error):
                cpu = sum(driver.cpu_times()[:2])
                for process in (driver, *driver.children(recursive=True)):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _peak_bytes(process))
            with suppress(subprocess.TimeoutExpired):
                child.wait(0.2)
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    if child.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{output}")
    return Usage(seconds, cpu, peaks[child.pid], max(peaks.values()), output)


def show(
    name: str, value: float, unit: str, detail: str, *, most: float = 0, least: float = 0
) -> None:
    target = f"≤ {most:g}" if most else f"≥ {least:g}" if least else ""
    met = value <= most if most else value >= least
    verdict = f"{target}{unit} {'met' if met else 'MISSED'}" if target else ""
    figure = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"{name:<56} {figure + unit:>9}  {verdict:<16} {detail}", flush=True)


def print_table(table: pl.DataFrame, decimals: int = 1) -> None:
    with pl.Config(
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=200,
        fmt_str_lengths=60,
        float_precision=decimals,
        tbl_formatting="ASCII_MARKDOWN",
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
    ):
        print(table, flush=True)
