"""What a cell's MLflow run holds, as plain values."""

import json
import math
import platform
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path

from cklpe.tables.sweep_results import CellResult, SweepResults

FORMAT_TAG = "cklpe_format_version"
FORMAT_VERSION = 1
_PACKAGES = "cklpe numpy scipy scikit-learn kmedoids polars hydra-core ray mlflow"


@dataclass(frozen=True)
class RunEntry:
    """What one MLflow run is made of."""

    result: CellResult
    key: str  # names the whole cell
    results_key: str  # the same, but for its seeds and budgets
    write_artifacts: Callable[[Path], None]  # into the folder that it gets


@cache
def versions() -> str:
    found = {name: version(name) for name in _PACKAGES.split()}
    return json.dumps({"python": platform.python_version(), **found}, indent=1)


def identity_tags(cell: RunEntry, sweep: SweepResults) -> dict[str, str]:
    """The tags that a run is created with, by which a resumed sweep knows it."""
    return {
        "sweep": sweep.name,
        "sweep_id": sweep.id,
        "cell_key": cell.key,
        "results_key": cell.results_key,
        FORMAT_TAG: str(FORMAT_VERSION),
        "mlflow.source.name": "cklpe.launch",
    }


def outcome_tags(result: CellResult) -> dict[str, str]:
    tags = {f"reason.{name}": reason for name, reason in result.reasons.items()}
    if result.notes:
        tags["notes"] = "; ".join(result.notes)
    if result.status == "failed":
        tags["failure_reason"] = result.reason[:2000]
    return tags


def params(result: CellResult) -> dict[str, str]:
    return {key: "null" if value is None else str(value) for key, value in result.params.items()}


def metrics(result: CellResult) -> Iterator[tuple[str, float, int]]:
    """Each name, value and step. The step of a point of the curve is its budget."""
    steps = [(0, result.metrics)]
    for point in result.curve:
        values = {"search_failure_rate": point["failure_rate"]}
        if point["budget"] in result.params["budgets"]:
            values |= {name: value for name, value in point.items() if name != "budget"}
        steps.append((point["budget"], values))
    for step, values in steps:
        for name, value in values.items():
            yield name, math.nan if value is None else value, step
