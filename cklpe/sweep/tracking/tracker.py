"""The one place that talks to MLflow."""

import gc
import json
import logging
import math
import os
import platform
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from cklpe.errors import InputError
from cklpe.sweep.tracking.address import client_uri, sqlite_file
from cklpe.sweep.tracking.local_store import (
    EXPERIMENT_TAG,
    artifact_folder,
    create_store,
    follow_move,
)
from cklpe.sweep.tracking.saved_view import sweep_filter, view_tag
from cklpe.tables.sweep_results import CellResult, SweepResults

FORMAT_VERSION = 1
OFFLINE_ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}
_CLIENT_DEFAULTS = {
    # MLflow would repeat a request whose answer was lost, and so create a run twice.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",  # its errors quote the driver's, passwords and all
}
_PACKAGES = "cklpe numpy scipy scikit-learn kmedoids polars hydra-core ray mlflow"
# The report is over a megabyte, so a large sweep attaches it to one run and tags the others.
_MOST_RUNS_WITH_REPORT = 20


@dataclass(frozen=True)
class RunEntry:
    """What one MLflow run is made of."""

    result: CellResult
    key: str  # names the whole cell
    results_key: str  # the same, but for its seeds and budgets
    write_artifacts: Callable[[Path], None]  # into the folder that it gets


@cache
def _mlflow() -> Any:
    os.environ.update(OFFLINE_ENVIRONMENT | _CLIENT_DEFAULTS | dict(os.environ))
    import mlflow

    for noisy in ("alembic", "urllib3"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    return mlflow


@cache
def versions() -> str:
    found = {name: version(name) for name in _PACKAGES.split()}
    return json.dumps({"python": platform.python_version(), **found}, indent=1)


@contextmanager
def _loading() -> Iterator[None]:
    """Pause the garbage collector, which takes a fifth of the time that MLflow needs to load."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _migrate(uri: str, artifacts: Path) -> None:
    _mlflow()
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(uri, artifacts.as_uri()).engine.dispose()


def may_pass(error: Exception) -> bool:
    """Whether `error` is that of a busy or absent server, so that trying again may help."""
    if isinstance(error, _mlflow().MlflowException):
        status = error.get_http_status_code()
    else:  # an artifact's upload raises the HTTP library's own error
        status = getattr(getattr(error, "response", None), "status_code", 0)
    return status in (408, 429) or status >= 500


class Tracker:
    """Gives each cell of a sweep exactly one run, however often the sweep is resumed.

    A step that failed can be taken again after `refresh`.
    """

    def __init__(self, results: SweepResults, experiment: str) -> None:
        self._results = results
        file = sqlite_file(results.tracking_uri)
        with _loading():
            if file:
                create_store(file, lambda uri: _migrate(uri, artifact_folder(file)))
            self._client = _mlflow().MlflowClient(client_uri(results.tracking_uri))
        if file:
            follow_move(file)
        results.experiment_id = self._experiment(experiment, file)
        self._client.set_experiment_tag(results.experiment_id, *view_tag(results.id))
        self.refresh()

    def refresh(self) -> None:
        """Read the sweep's runs, with any that were created although no answer came."""
        runs = []
        token = None
        while True:
            page = self._client.search_runs(
                [self._results.experiment_id], sweep_filter(self._results.id), page_token=token
            )
            runs += page
            token = page.token
            if not token:
                break
        self._earlier: list[Any] = sorted(runs, key=lambda run: run.info.status != "FINISHED")

    def _experiment(self, name: str, file: Path | None) -> str:
        if self._client.get_experiment_by_name(name) is None:
            artifacts = artifact_folder(file).as_uri() if file else None
            try:
                self._client.create_experiment(name, artifacts, dict([EXPERIMENT_TAG]))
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

    def drop_doubles(self) -> None:
        """Delete the empty runs of requests that a server carried out after they were given up."""
        self.refresh()
        used = {cell.run_id for cell in self._results.cells}
        keys = {run.data.tags.get("cell_key") for run in self._earlier if run.info.run_id in used}
        for run in self._earlier:
            double = run.info.run_id not in used and run.data.tags.get("cell_key") in keys
            if double and not run.data.params:
                self._client.set_terminated(run.info.run_id, "KILLED")
                self._client.delete_run(run.info.run_id)

    def log_cell(self, cell: RunEntry, keys: set[str]) -> None:
        """Log `cell`, one of the cells whose `keys` make up the sweep."""
        result = cell.result
        own = (run for run in self._earlier if run.data.tags.get("cell_key") == cell.key)
        # A lost answer can leave a second, empty run. Prefer the one that has content.
        run = max(own, key=lambda run: bool(run.data.params), default=None)
        if run is None or run.info.status != "FINISHED":
            run = run or self._create_run(cell)
            try:
                self._fill_run(run, cell)
            except Exception:
                with suppress(Exception):  # the first error is the one to report
                    self._client.set_terminated(run.info.run_id, "KILLED")
                raise
        result.run_id = run.info.run_id
        if result.status != "finished":
            return
        for old in self._earlier:
            # The same cell with other seeds or budgets. MLflow keeps it, under Deleted.
            tags = old.data.tags
            if tags.get("results_key") == cell.results_key and tags.get("cell_key") not in keys:
                self._client.delete_run(old.info.run_id)
                tags.pop("results_key")

    def _create_run(self, cell: RunEntry) -> Any:
        tags = {
            "sweep": self._results.name,
            "sweep_id": self._results.id,
            "cell_key": cell.key,
            "results_key": cell.results_key,
            "cklpe_format_version": str(FORMAT_VERSION),
            "mlflow.source.name": "cklpe.launch",
        }
        return self._client.create_run(
            self._results.experiment_id, tags=tags, run_name=cell.result.name
        )

    def _fill_run(self, run: Any, cell: RunEntry) -> None:
        entities = _mlflow().entities
        run_id = run.info.run_id
        result = cell.result

        def metric(name: str, value: float | None, step: int) -> Any:
            # With the run's own timestamp, logging a value again does not double it.
            number = math.nan if value is None else value
            return entities.Metric(name, number, run.info.start_time, step)

        metrics = [metric(name, value, 0) for name, value in result.metrics.items()]
        for point in result.curve:
            budget = point["budget"]
            metrics.append(metric("search_failure_rate", point["failure_rate"], budget))
            if budget in result.params["budgets"]:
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
            cell.write_artifacts(Path(name))
            self._client.log_artifacts(run_id, name)
        self._client.set_terminated(run_id, result.status.upper())

    def log_report(self, report: Path) -> None:
        runs = [cell.run_id for cell in self._results.cells if cell.run_id]
        holders = runs if len(runs) <= _MOST_RUNS_WITH_REPORT else runs[:1]
        for run_id in holders:
            self._client.log_artifact(run_id, str(report))
        for run_id in runs[len(holders) :]:
            self._client.set_tag(run_id, "report_run", holders[0])
