"""What a sweep shows in the terminal."""

import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Self

from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from cklpe.errors import describe, without_passwords
from cklpe.formatting import number
from cklpe.sweep.execution.cell_state import CellState
from cklpe.tables.sweep_results import (
    CellResult,
    SweepResults,
    grouped_remarks,
    typical_budget,
)
from cklpe.terminal import complain, print_table, say

# How long a cell's search will be is not known ahead, so each pass covers this much of the rest.
_SHARE_OF_A_PASS = 0.6
_STOP_COLUMNS = ("n_stop", "n_stop_se", "stop_failure_rate", "n_lower_bound")


class ProgressBar:
    def __init__(self, cells: list[CellState]) -> None:
        self._passes = dict.fromkeys(cells, 0.0)
        self._finished = 0
        columns = TextColumn("{task.description}"), BarColumn(), TaskProgressColumn()
        self._bar = Progress(*columns, TimeElapsedColumn(), refresh_per_second=4)
        self._task = self._bar.add_task("Starting Ray", total=len(cells))

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.stop()

    def _move(self, state: CellState, passes: float) -> None:
        before = self._passes[state]
        self._passes[state] = passes
        step = (1 - _SHARE_OF_A_PASS) ** before - (1 - _SHARE_OF_A_PASS) ** passes
        label = f"{self._finished}/{len(self._passes)} cells"
        self._bar.update(self._task, advance=step, description=label)
        if self._finished == len(self._passes):
            self._bar.update(self._task, completed=self._finished)

    def advance(self, state: CellState, seeds: int) -> None:
        self._move(state, self._passes[state] + seeds / state.cell.config["seeds"])

    def finish_cell(self, state: CellState) -> None:
        self._finished += 1
        self._move(state, float("inf"))


def _fixed_budget_row(cell: CellResult, budget: int) -> dict[str, str]:
    return {
        "σ_c": number(cell.metrics["sigma_c"]),
        "M·σ_c²": number(cell.metrics["m_sigma_c_sq"]),
        f"regret@{budget}": number(cell.regret_at(budget)),
        "n_empirical": number(cell.metrics["n_empirical"]),
        "95% interval": cell.interval,
        "n_bound": number(cell.metrics["n_bound"]) + cell.bound_mark,
    }


def _remarks(cell: CellResult) -> list[str]:
    explained = (name for name in ("n_empirical", "n_stop") if name in cell.reasons)
    return [*cell.notes, *(f"no {name}: {cell.reasons[name]}" for name in explained)]


def _show_tables(cells: list[CellResult]) -> None:
    one_problem = len({cell.problem for cell in cells}) == 1

    def show(shown: list[CellResult], row_of: Callable[[CellResult], dict[str, str]]) -> None:
        header = [cells[0].problem if one_problem else "cell", *row_of(shown[0])]
        rows = [[c.method if one_problem else c.name, *row_of(c).values()] for c in shown]
        print_table(header, rows)
        say()

    say()
    show(cells, partial(_fixed_budget_row, budget=typical_budget(cells)))
    if stopped := [cell for cell in cells if cell.stops]:
        show(stopped, lambda cell: {name: number(cell.metrics[name]) for name in _STOP_COLUMNS})
    if any(cell.bound_assumption_fails for cell in cells):
        say("* The theorem assumes ε ≤ Δ, which fails for some seeds; see n_bound_gap_free.")
    if any(cell.metrics["n_bound"] is None for cell in cells):
        say("- Does not apply; the report says why.")
    for remark in grouped_remarks(cells, _remarks):
        say(f"Note, {remark}")


def show_results(results: SweepResults, folder: Path, logging_error: Exception | None) -> None:
    if results.finished:
        _show_tables(results.finished)
    for cell in results.cells:
        if cell.status == "failed":
            complain(f"FAILED {cell.name}: {cell.reason}")
    say(f"Results: {folder}")
    say(f"Report:  {folder / 'report.html'}")
    if logging_error is None:
        say(f"MLflow:  cklpe ui {shlex.quote(str(folder))}")
        return
    cause = without_passwords(describe(logging_error), results.tracking_uri)[:200]
    complain(
        f"error: not logged to {results.public_uri} ({cause}). The results are safe on disk. "
        f"To log them, run the same command with output_dir={folder}"
    )
