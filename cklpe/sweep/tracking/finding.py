"""Which store `cklpe ui` shows for a sweep."""

import os
import re
import socket
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from cklpe.errors import HIDDEN, InputError, without_passwords
from cklpe.sweep.tracking.address import (
    is_database,
    is_server,
    resolve_uri,
    sqlite_file,
    sqlite_uri,
)
from cklpe.sweep.tracking.local_store import likely_files
from cklpe.sweep.tracking.run_contents import RunEntry
from cklpe.sweep.tracking.schemas import OlderStore
from cklpe.sweep.tracking.store import holds_run, open_client, prepare_to_view, upgraded_copy
from cklpe.sweep.tracking.tracker import Tracker
from cklpe.tables.sweep_results import SweepResults
from cklpe.terminal import say

_PROBE_SECONDS = 3


def server_link(uri: str) -> str:
    """A server's address without its login, for which the browser will ask."""
    return re.sub(r"(?<=://).*@|\?.*", "", without_passwords(uri)).rstrip("/")


def _answers(uri: str) -> bool:
    with suppress(OSError, ValueError):
        parts = urlsplit(server_link(uri))
        port = parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection((parts.hostname, port), _PROBE_SECONDS).close()
        return True
    return False


def _named_copy(recorded: str, run_id: str) -> str | None:
    """MLFLOW_TRACKING_URI, if that is a database of the same kind with the sweep's runs."""
    named = os.environ.get("MLFLOW_TRACKING_URI", "")
    kinds = {re.split("[+:]", uri)[0] for uri in (named, recorded)}
    if len(kinds) == 1 and is_database(named):
        with suppress(InputError):
            return resolve_uri(None) if holds_run(resolve_uri(None), run_id) else None
    return None


def _store_of(folder: Path, results: SweepResults) -> str | None:
    """The URI of the store with the sweep's runs; or None, after saying why it is out of reach."""
    uri = results.tracking_uri
    named = os.environ.get("MLFLOW_TRACKING_URI", "")
    run_id = next((cell.run_id for cell in results.cells if cell.run_id), None)
    if run_id is None:
        say("This sweep was not logged to MLflow.")
    elif copy := _named_copy(uri, run_id):
        return copy
    elif recorded := sqlite_file(uri):
        for file in likely_files(folder, recorded):
            if holds_run(sqlite_uri(file), run_id):
                return sqlite_uri(file)
        say(f"The sweep's store, once {recorded}, is not here.")
    elif is_server(uri):
        if _answers(uri):
            return uri
        say(f"The sweep's server does not answer: {server_link(uri)}")
    elif uri.startswith("databricks"):
        say(f"The runs are in your Databricks workspace, in experiment {results.experiment_id}.")
    elif HIDDEN not in uri:
        return uri
    elif without_passwords(named) == uri:
        return named
    else:
        say(f"Passwords are not stored. For the sweep's store, set MLFLOW_TRACKING_URI to {uri}")
    return None


def _rebuild(folder: Path, results: SweepResults, file: Path) -> None:
    """Log what `sweep.json` holds to a new store, and note the new runs in `results`."""
    results.tracking_uri = sqlite_uri(file)
    logged = (cell for cell in results.cells if cell.status != "skipped")
    cells = {str(place): cell for place, cell in enumerate(logged)}
    client = open_client(results.tracking_uri)
    tracker = Tracker(client, results, "cklpe", {key: key for key in cells})
    for key, cell in cells.items():
        tracker.log_cell(RunEntry(cell, key, key, lambda _: None))
    report = folder / "report.html"
    if report.is_file():
        tracker.log_report(report)


def store_to_show(folder: Path, results: SweepResults, scratch: Path) -> str:
    """The URI of the sweep's own store if MLflow can show it as it is, else of one in `scratch`."""
    if uri := _store_of(folder, results):
        try:
            prepare_to_view(uri)
            return uri
        except InputError as error:
            say(str(error))
            file = sqlite_file(uri)
            if file and isinstance(error, OlderStore):
                say("Showing a temporary copy, upgraded. What you change there is not kept.")
                return upgraded_copy(file, scratch)
    say("Showing a temporary store, made from sweep.json.")
    _rebuild(folder, results, scratch / "mlflow.db")
    return results.tracking_uri
