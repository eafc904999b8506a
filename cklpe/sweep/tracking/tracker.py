"""The one place that talks to MLflow."""

import json
import logging
import math
import os
import platform
import tempfile
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock

from cklpe.errors import InputError
from cklpe.sweep.config.cells import Cell
from cklpe.sweep.config.schema import TRACKING_URI
from cklpe.sweep.tracking.saved_view import sweep_filter, view_tag
from cklpe.tables.sweep_results import CellResult, SweepResults

FORMAT_VERSION = 1
OFFLINE_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}
_CLIENT_DEFAULTS = {
    # MLflow's own retries would keep a sweep waiting minutes for a server that is down.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
}
_PACKAGES = "cklpe numpy scipy scikit-learn kmedoids polars hydra-core ray mlflow"
_SQLITE = "sqlite:///"
# The report is over a megabyte, so a large sweep attaches it to one run and tags the others.
_MOST_RUNS_WITH_REPORT = 20


def resolve_uri(given: str | None) -> str:
    """The store to use, with an SQLite path made absolute so that it holds from any folder."""
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or f"{_SQLITE}mlflow.db"
    if not TRACKING_URI[0](uri):
        raise InputError(f"Cannot track to {uri!r}. Give {TRACKING_URI[1]}.")
    file = sqlite_file(uri)
    return f"{_SQLITE}{file.resolve()}" if file else uri


def sqlite_file(uri: str) -> Path | None:
    return Path(uri.removeprefix(_SQLITE)) if uri.startswith(_SQLITE) else None


@cache
def _mlflow() -> Any:
    os.environ.update(OFFLINE_ENVIRONMENT | _CLIENT_DEFAULTS | dict(os.environ))
    import mlflow

    for noisy in ("alembic", "urllib3"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    return mlflow


@cache
def _versions() -> str:
    found = {name: version(name) for name in _PACKAGES.split()}
    return json.dumps({"python": platform.python_version(), **found}, indent=1)


def _create_sqlite_store(file: Path) -> None:
    """Build the store aside and move it in: one that is left half migrated is broken for good."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{file}.lock"):
        if not file.exists() or file.stat().st_size == 0:
            scratch = Path(f"{file}.new")
            scratch.unlink(missing_ok=True)
            _mlflow().MlflowClient(f"{_SQLITE}{scratch}").search_experiments(max_results=1)
            scratch.replace(file)


class Tracker:
    """Gives each cell of a sweep exactly one run, however often the sweep is resumed."""

    def __init__(self, results: SweepResults, experiment: str) -> None:
        self._results = results
        file = sqlite_file(results.tracking_uri)
        if file:
            _create_sqlite_store(file)
        self._client = _mlflow().MlflowClient(results.tracking_uri)
        results.experiment_id = self._experiment(experiment, file)
        self._client.set_experiment_tag(results.experiment_id, *view_tag(results.id))
        self._earlier, token = [], None
        while True:
            page = self._client.search_runs(
                [results.experiment_id], sweep_filter(results.id), page_token=token
            )
            self._earlier += page
            if not (token := page.token):
                break

    def _experiment(self, name: str, file: Path | None) -> str:
        if self._client.get_experiment_by_name(name) is None:
            # Artifacts go beside the store, not under whichever folder the sweep ran from.
            artifacts = (file.parent / "mlruns").as_uri() if file else None
            # The tag makes the UI open on runs, not on its GenAI page.
            tags = {"mlflow.experimentKind": "custom_model_development"}
            try:
                self._client.create_experiment(name, artifacts, tags)
            except _mlflow().MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":  # made by another sweep just now
                    raise
        found = self._client.get_experiment_by_name(name)
        if found.lifecycle_stage != "active":
            raise InputError(f"the experiment {name!r} is deleted; restore it or name another")
        return found.experiment_id

    def close_leftovers(self) -> None:
        """End the runs that a killed driver left open. Logging their cells completes them."""
        for run in self._earlier:
            if run.info.status == "RUNNING":
                self._client.set_terminated(run.info.run_id, "KILLED")

    def log_cell(
        self, cell: Cell, result: CellResult, write_runs: Callable[[Path], None], keys: set[str]
    ) -> None:
        """Log `cell`, one of the cells whose `keys` make up the sweep."""
        run = next((r for r in self._earlier if r.data.tags.get("cell_key") == cell.key), None)
        if run is None or run.info.status != "FINISHED":
            run = run or self._create_run(cell)
            try:
                self._fill_run(run, cell, result, write_runs)
            except Exception:
                self._client.set_terminated(run.info.run_id, "KILLED")
                raise
        result.run_id = run.info.run_id
        for old in self._earlier if result.status == "finished" else []:
            # The same cell with other seeds or budgets. MLflow keeps it, under Deleted.
            tags = old.data.tags
            if tags.get("results_key") == cell.results_key and tags.get("cell_key") not in keys:
                self._client.delete_run(old.info.run_id)
                tags.pop("results_key")

    def _create_run(self, cell: Cell) -> Any:
        tags = {
            "sweep": self._results.name,
            "sweep_id": self._results.id,
            "cell_key": cell.key,
            "results_key": cell.results_key,
            "cklpe_format_version": str(FORMAT_VERSION),
            "mlflow.source.name": "cklpe.launch",
        }
        return self._client.create_run(self._results.experiment_id, tags=tags, run_name=cell.name)

    def _fill_run(
        self, run: Any, cell: Cell, result: CellResult, write_runs: Callable[[Path], None]
    ) -> None:
        entities, run_id = _mlflow().entities, run.info.run_id

        def metric(name: str, value: float | None, step: int) -> Any:
            # With the run's own timestamp, logging a value again does not double it.
            number = math.nan if value is None else value
            return entities.Metric(name, number, run.info.start_time, step)

        metrics = [metric(name, value, 0) for name, value in result.metrics.items()]
        for point in result.curve:
            budget = point["budget"]
            metrics.append(metric("search_failure_rate", point["failure_rate"], budget))
            if budget in cell.config["budgets"]:
                metrics += [
                    metric(name, v, budget) for name, v in point.items() if name != "budget"
                ]
        tags = {f"reason.{name}": reason for name, reason in result.reasons.items()}
        if result.notes:
            tags["notes"] = "; ".join(result.notes)
        if result.status == "failed":
            tags["failure_reason"] = result.reason[:2000]
        elif "failure_reason" in run.data.tags:
            self._client.delete_tag(run_id, "failure_reason")
        params = {key: "null" if v is None else str(v) for key, v in result.params.items()}
        self._client.log_batch(
            run_id,
            metrics,
            [entities.Param(*pair) for pair in params.items()],
            [entities.RunTag(*pair) for pair in tags.items()],
        )
        with tempfile.TemporaryDirectory() as name:
            (Path(name) / "config.yaml").write_text(cell.config_yaml, encoding="utf-8")
            (Path(name) / "versions.json").write_text(_versions())
            if result.status == "finished":
                write_runs(Path(name) / "runs.parquet")
            self._client.log_artifacts(run_id, name)
        self._client.set_terminated(run_id, result.status.upper())

    def log_report(self, report: Path) -> None:
        runs = [cell.run_id for cell in self._results.cells if cell.run_id]
        holders = runs if len(runs) <= _MOST_RUNS_WITH_REPORT else runs[:1]
        for run_id in holders:
            self._client.log_artifact(run_id, str(report))
        for run_id in runs[len(holders) :]:
            self._client.set_tag(run_id, "report_run", holders[0])
