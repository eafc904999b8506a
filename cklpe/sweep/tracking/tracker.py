"""The one place that talks to MLflow."""

import logging
import os
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from cklpe.errors import InputError
from cklpe.sweep.tracking import run_contents
from cklpe.sweep.tracking.address import client_uri, is_database, sqlite_file
from cklpe.sweep.tracking.local_store import EXPERIMENT_TAG, artifact_folder
from cklpe.sweep.tracking.run_colours import COLOUR_TAG, assign_colours
from cklpe.sweep.tracking.run_contents import RunEntry
from cklpe.sweep.tracking.saved_view import sweep_filter, view_tag
from cklpe.tables.sweep_results import SweepResults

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
# The report is over a megabyte, so a large sweep attaches it to one run and tags the others.
_MOST_RUNS_WITH_REPORT = 20


@dataclass(frozen=True)
class InstalledSchema:
    """What the installed MLflow expects of a database."""

    version: str
    revision: str
    earlier_revisions: frozenset[str]
    tables: frozenset[str]  # if one is missing, MLflow migrates the database unasked
    first_tables: frozenset[str]  # those that it starts with, before any revision


@cache
def _mlflow() -> Any:
    os.environ.update(OFFLINE_ENVIRONMENT | _CLIENT_DEFAULTS | dict(os.environ))
    import mlflow

    for noisy in ("alembic", "urllib3"):
        logging.getLogger(noisy).setLevel(logging.ERROR)
    return mlflow


def load_mlflow() -> None:
    """Ahead of its use, as that takes seconds."""
    with suppress(Exception):  # the first use reports it
        _mlflow()


def new_client(uri: str) -> Any:
    """May migrate a database: `store.open_client` is the safe way to call it."""
    return _mlflow().MlflowClient(client_uri(uri))


def make_tables(uri: str, artifacts: Path) -> None:
    _mlflow()
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(uri, artifacts.as_uri()).engine.dispose()


def upgrade(uri: str) -> None:
    _mlflow()
    from mlflow.db import upgrade as command

    command.main([client_uri(uri)], standalone_mode=False)


@cache
def installed_schema() -> InstalledSchema:
    version = _mlflow().__version__
    from alembic.script import ScriptDirectory
    from mlflow.store.db import utils

    scripts = ScriptDirectory(str(Path(utils.__file__).parents[1] / "db_migrations"))
    newest, *earlier = (script.revision for script in scripts.walk_revisions())
    return InstalledSchema(
        version=version,
        revision=newest,
        earlier_revisions=frozenset(earlier),
        tables=frozenset(utils.Base.metadata.tables),
        first_tables=frozenset(utils.InitialBase.metadata.tables),
    )


def may_pass(error: Exception) -> bool:
    """Whether `error` is that of a busy or absent server, so that trying again may help."""
    if isinstance(error, _mlflow().MlflowException):
        status = error.get_http_status_code()
    else:  # an artifact's upload raises the HTTP library's own error
        status = getattr(getattr(error, "response", None), "status_code", 0)
    return status in (408, 429) or status >= 500


class Tracker:
    """Gives each cell of a sweep exactly one run, however often the sweep is resumed.

    `cells` gives the results key of each cell by its key, in the order of the grid. A step that
    failed can be taken again after `refresh`.
    """

    def __init__(
        self, client: Any, results: SweepResults, experiment: str, cells: Mapping[str, str]
    ) -> None:
        self._client = client
        self._results = results
        self._cells = cells
        found = self._experiment(experiment)
        results.experiment_id = found.experiment_id
        self._own_experiment = EXPERIMENT_TAG in found.tags.items()
        client.set_experiment_tag(results.experiment_id, *view_tag(results.id))
        self.refresh()
        staying = (run.data.tags for run in self._earlier if not self._is_replaced(run))
        kept = {tags.get("cell_key"): tags[COLOUR_TAG] for tags in staying if COLOUR_TAG in tags}
        self._colours = assign_colours(list(cells), kept)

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

    def _experiment(self, name: str) -> Any:
        if self._client.get_experiment_by_name(name) is None:
            file = sqlite_file(self._results.tracking_uri)
            artifacts = artifact_folder(file).as_uri() if file else None
            try:
                self._client.create_experiment(name, artifacts, dict([EXPERIMENT_TAG]))
            except _mlflow().MlflowException as error:
                if error.error_code != "RESOURCE_ALREADY_EXISTS":  # made by another sweep just now
                    raise
        found = self._client.get_experiment_by_name(name)
        if found.lifecycle_stage != "active":
            raise InputError(f"the experiment {name!r} is deleted; restore it or name another")
        return found

    def _is_replaced(self, run: Any) -> bool:
        """Whether the sweep now has the run's cell with other seeds or budgets."""
        tags = run.data.tags
        gone = tags.get("cell_key") not in self._cells
        return gone and tags.get("results_key") in self._cells.values()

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

    def log_cell(self, cell: RunEntry) -> None:
        result = cell.result
        own = (run for run in self._earlier if run.data.tags.get("cell_key") == cell.key)
        # A lost answer can leave a second, empty run. Prefer the one that has content.
        run = max(own, key=lambda run: bool(run.data.params), default=None)
        colour = {COLOUR_TAG: self._colours[cell.key]}
        if run is None:
            tags = run_contents.identity_tags(cell, self._results) | colour
            run = self._client.create_run(self._results.experiment_id, None, tags, result.name)
        elif COLOUR_TAG not in run.data.tags:
            self._client.set_tag(run.info.run_id, *colour.popitem())
        if self._redirect(run) or run.info.status != "FINISHED":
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
            if old.data.tags.get("results_key") == cell.results_key and self._is_replaced(old):
                self._client.delete_run(old.info.run_id)  # MLflow keeps it, under Deleted
                old.data.tags.pop("results_key")

    def _redirect(self, run: Any) -> bool:
        """Whether the run's artifact folder was gone, so that it got a new one."""
        uri = self._results.tracking_uri
        # The owner of another experiment may have chosen a folder that is yet to be created.
        if not (is_database(uri) and self._own_experiment):
            return False
        from cklpe.sweep.tracking.moved_artifacts import redirect

        return redirect(uri, run.info.run_id, run.info.artifact_uri)

    def _fill_run(self, run: Any, cell: RunEntry) -> None:
        entities = _mlflow().entities
        run_id = run.info.run_id
        result = cell.result
        if result.status != "failed" and "failure_reason" in run.data.tags:
            self._client.delete_tag(run_id, "failure_reason")
        # With the run's own timestamp, logging a value again does not double it.
        metrics = [
            entities.Metric(name, value, run.info.start_time, step)
            for name, value, step in run_contents.metrics(result)
        ]
        params = [entities.Param(*pair) for pair in run_contents.params(result).items()]
        tags = [entities.RunTag(*pair) for pair in run_contents.outcome_tags(result).items()]
        self._client.log_batch(run_id, metrics, params, tags)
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
