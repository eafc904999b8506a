"""A sweep's stored results: `sweep.json`, from which `summary.parquet` and the report derive."""

import io
import json
import math
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import polars as pl

from cklpe.errors import InputError, without_passwords
from cklpe.files.atomic import write_bytes
from cklpe.formatting import number

FORMAT_VERSION = 1
RESULTS_FILE = "sweep.json"
_LAST_SWEEP = Path(".cklpe-last-sweep")


@dataclass
class CellResult:
    problem: str  # labels; cells with the same problem can be compared
    method: str
    params: dict[str, Any]  # the cell's keys, flattened
    status: Literal["finished", "failed", "skipped"]
    reason: str = ""  # why it failed or was skipped
    # A metric that does not apply is None, with its reason under the same name in `reasons`.
    metrics: dict[str, float | None] = field(default_factory=dict)
    curve: list[dict[str, Any]] = field(default_factory=list)  # a row per budget
    reasons: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    clusters: dict[str, Any] | None = None  # the first seed's, for the report
    run_id: str | None = None

    @property
    def name(self) -> str:
        return f"{self.problem} {self.method}"

    @property
    def interval(self) -> str:
        """The 95% interval of `n_empirical`, in words."""
        low = self.metrics["n_empirical_low"]
        high = self.metrics["n_empirical_high"]
        if low is None:
            return "-"
        return f"{number(low)} or more" if high is None else f"{number(low)} to {number(high)}"

    @property
    def stops(self) -> bool:
        """Whether the cell had `stopping=anytime`, and so has its metrics."""
        return "n_stop" in self.metrics

    def regret_at(self, budget: int) -> float | None:
        return next((point["regret"] for point in self.curve if point["budget"] == budget), None)

    @property
    def bound_assumption_fails(self) -> bool:
        """Whether `n_bound` is given although ε ≤ Δ does not hold for every seed."""
        holds = self.metrics["gap_assumption_holds"]
        return self.metrics["n_bound"] is not None and holds is not None and holds < 1

    @property
    def bound_mark(self) -> str:
        """What follows `n_bound` in a table, to point to the footnote on its assumption."""
        return "*" if self.bound_assumption_fails else ""


@dataclass
class SweepResults:
    id: str
    name: str
    command: str
    description: str = ""
    baseline: dict[str, Any] = field(default_factory=dict)  # params of the cells to compare with
    tracking_uri: str = ""
    experiment_id: str | None = None
    cells: list[CellResult] = field(default_factory=list)

    @property
    def public_uri(self) -> str:
        return without_passwords(self.tracking_uri)

    @property
    def finished(self) -> list[CellResult]:
        return [cell for cell in self.cells if cell.status == "finished"]

    def in_baseline(self, cell: CellResult) -> bool:
        matches = (cell.params.get(key) == value for key, value in self.baseline.items())
        return bool(self.baseline) and all(matches)


def problem_kind(params: dict[str, Any]) -> str:
    """The problem's name, without the keys that tell its instances apart."""
    return params["problem.label"] or params["problem"]


def grouped_remarks(
    cells: list[CellResult], remarks_of: Callable[[CellResult], Iterable[str]]
) -> list[str]:
    """A sentence for each distinct remark, led by the cells that it is about."""
    subjects: dict[str, list[str]] = {}
    for cell in cells:
        for remark in remarks_of(cell):
            subjects.setdefault(remark, []).append(cell.name)
    return [
        f"{first} and {len(others)} more: {remark}." if others else f"{first}: {remark}."
        for remark, (first, *others) in subjects.items()
    ]


def typical_budget(cells: list[CellResult]) -> int:
    """A middle budget at which to compare regret; at the largest it is often 0 everywhere."""
    wanted = [(n, cell.regret_at(n)) for cell in cells for n in cell.params["budgets"]]
    budgets = sorted(n for n, regret in wanted if regret is not None) or [wanted[0][0]]
    return budgets[(len(budgets) - 1) // 2]


def none_for_nan(values: dict[str, Any]) -> dict[str, Any]:
    return {key: value if math.isfinite(value) else None for key, value in values.items()}


def write_results(folder: Path, results: SweepResults) -> None:
    stored = {"format_version": FORMAT_VERSION, **asdict(results)}
    stored |= {"command": without_passwords(results.command), "tracking_uri": results.public_uri}
    write_bytes(folder / RESULTS_FILE, json.dumps(stored, allow_nan=False).encode())


def read_results(folder: Path) -> SweepResults:
    path = folder / RESULTS_FILE
    if not path.is_file():
        raise InputError(f"{folder} holds no sweep. Give the output_dir of one.")
    try:
        stored = json.loads(path.read_bytes())
        if stored.pop("format_version") > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer cklpe. Upgrade to open it.")
        # The file may come from a version that hid fewer forms of password.
        stored |= {key: without_passwords(stored[key]) for key in ("command", "tracking_uri")}
        return SweepResults(**stored | {"cells": [CellResult(**cell) for cell in stored["cells"]]})
    except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path} is damaged. Delete it and run the sweep's command again; "
            "finished shards are reused."
        ) from None


def write_summary(folder: Path, results: SweepResults) -> None:
    """A row per finished cell and configured budget: the keys, `budget` and the metrics."""
    rows = [
        {"cell": cell.name, **cell.params, **point, **cell.metrics, "run_id": cell.run_id}
        for cell in results.finished
        for point in cell.curve
        if point["budget"] in cell.params["budgets"]
    ]
    if not rows:
        (folder / "summary.parquet").unlink(missing_ok=True)
        return
    curve = next(cell.curve[0] for cell in results.finished if cell.curve)
    names = {name: None for cell in results.finished for name in (*curve, *cell.metrics)}
    metrics = [name for name in names if name != "budget"]
    frame = pl.from_dicts(rows, strict=False, infer_schema_length=None).drop("budgets")
    frame = frame.with_columns(
        pl.col(metrics).cast(pl.Float64).fill_null(math.nan), pl.col("run_id").cast(pl.String)
    )
    content = io.BytesIO()
    frame.write_parquet(content, metadata={"cklpe_format_version": str(FORMAT_VERSION)})
    write_bytes(folder / "summary.parquet", content.getvalue())


def remember_as_last(folder: Path) -> None:
    with suppress(InputError):  # a read-only working folder only costs this convenience
        whole = folder.resolve()
        here = Path.cwd().resolve()
        # Relative where it can be, so that it still holds after the project is moved.
        path = whole.relative_to(here) if whole.is_relative_to(here) else whole
        write_bytes(_LAST_SWEEP, bytes(path))


def last_sweep() -> Path | None:
    """The folder of the sweep that was last run from the working folder."""
    if not _LAST_SWEEP.is_file():
        return None
    folder = Path(_LAST_SWEEP.read_bytes().decode(errors="surrogateescape"))
    places = folder, *tails(folder)  # a full path may be from before the project was moved
    return next((place for place in places if os.path.isfile(place / RESULTS_FILE)), None)


def tails(path: str | Path) -> list[Path]:
    """`b/c` and `c` for `/b/c`: what may remain of a path after a move, even to another system."""
    parts = [part for part in re.split(r"[/\\]", str(path)) if part]
    return [Path(*parts[start:]) for start in range(len(parts))]
