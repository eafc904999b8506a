"""Starting MLflow's own UI on a sweep's store."""

import json
import os
import re
import signal
import socket
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode, urlsplit

import psutil

from cklpe.errors import HIDDEN, InputError, without_passwords
from cklpe.sweep.tracking.address import (
    check_driver,
    client_uri,
    is_server,
    resolve_uri,
    sqlite_file,
    sqlite_uri,
)
from cklpe.sweep.tracking.local_store import find_store, follow_move
from cklpe.sweep.tracking.saved_view import view_path
from cklpe.sweep.tracking.tracker import OFFLINE_ENVIRONMENT, RunEntry, Tracker
from cklpe.tables.sweep_results import SweepResults, read_results
from cklpe.terminal import say

_HOST = "127.0.0.1"
_USUAL_PORT = 5000
_START_SECONDS = 120
_PROBE_SECONDS = 3


def _print_links(base: str, results: SweepResults | None) -> None:
    runs = [cell.run_id for cell in results.cells if cell.run_id] if results else []
    if results is None or not runs:
        say(f"MLflow: {base}/#/experiments?workflowType=machine_learning")
        return
    compact = {"runs": runs, "experiments": [results.experiment_id]}
    table = {key: json.dumps(value, separators=(",", ":")) for key, value in compact.items()}
    say(f"Sweep {results.name}, {len(runs)} runs compared:")
    say(f"  Curves: {base}{view_path(str(results.experiment_id), results.id)}")
    if 1 < len(runs) <= 30:  # beyond that, the page is unreadable and the link fills the screen
        say(f"  Side by side: {base}/#/compare-runs?{urlencode(table)}")


def _free_port(wanted: int | None) -> int:
    for port in [_USUAL_PORT, 0] if wanted is None else [wanted]:
        with suppress(OSError, OverflowError), socket.create_server((_HOST, port)) as probe:
            return probe.getsockname()[1]
    raise InputError(f"Port {wanted} cannot be used. Give another --port, or none.")


def _wait_until_up(server: subprocess.Popen, port: int) -> bool:
    deadline = time.monotonic() + _START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError), socket.create_connection((_HOST, port), 1) as connection:
            connection.settimeout(_START_SECONDS)
            connection.sendall(f"GET /health HTTP/1.0\r\nHost: {_HOST}:{port}\r\n\r\n".encode())
            if b" 200 " in connection.recv(64):
                return True
        time.sleep(0.2)
    return False


def _link(uri: str) -> str:
    """A server's address without its login, for which the browser will ask."""
    return re.sub(r"(?<=://).*@|\?.*", "", without_passwords(uri)).rstrip("/")


def _answers(uri: str) -> bool:
    with suppress(OSError, ValueError):
        parts = urlsplit(_link(uri))
        port = parts.port or (443 if parts.scheme == "https" else 80)
        socket.create_connection((parts.hostname, port), _PROBE_SECONDS).close()
        return True
    return False


def _store_of(folder: Path, results: SweepResults) -> str | None:
    """The URI of the store with the sweep's runs; or None, after saying why it is out of reach."""
    uri = results.tracking_uri
    named = os.environ.get("MLFLOW_TRACKING_URI", "")
    if not any(cell.run_id for cell in results.cells):
        say("This sweep was not logged to MLflow.")
    elif recorded := sqlite_file(uri):
        if file := find_store(folder, results):
            return sqlite_uri(file)
        say(f"The sweep's store, once {recorded}, is not here.")
    elif is_server(uri):
        if _answers(uri):
            return uri
        say(f"The sweep's server does not answer: {_link(uri)}")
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
    tracker = Tracker(results, "cklpe")
    for place, cell in enumerate(results.cells):
        if cell.status != "skipped":
            tracker.log_cell(RunEntry(cell, str(place), str(place), lambda _: None), set())
    report = folder / "report.html"
    if report.is_file():
        tracker.log_report(report)


def serve(folder: Path | None, port: int | None) -> None:
    """Show the runs of the sweep in `folder`, or the default store, until interrupted."""
    results = read_results(folder) if folder else None
    for ending in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, ending):  # Windows has no SIGHUP
            signal.signal(getattr(signal, ending), signal.default_int_handler)
    if folder is None or results is None:
        _show(resolve_uri(None), None, port)
    elif uri := _store_of(folder, results):
        _show(uri, results, port)
    else:
        say("Showing a temporary store, made from sweep.json.")
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            _rebuild(folder, results, Path(scratch) / "mlflow.db")
            _show(results.tracking_uri, results, port)


def _show(uri: str, results: SweepResults | None, port: int | None) -> None:
    if is_server(uri):
        _print_links(_link(uri), results)
        return
    check_driver(uri)
    if file := sqlite_file(uri):
        if not file.is_file():
            raise InputError(
                f"There is no MLflow store at {file}. Run a sweep, or give its output_dir."
            )
        try:
            follow_move(file)
        except sqlite3.Error as error:
            say(f"If the store was moved, its artifacts will not open: {error}.")
    port = _free_port(port)
    command = [sys.executable, "-m", "mlflow", "server"]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    environment = os.environ | OFFLINE_ENVIRONMENT
    # Not an argument, which every user of the machine can read.
    environment["MLFLOW_BACKEND_STORE_URI"] = client_uri(uri)
    # The job runner alone takes gigabytes, and nothing here uses it.
    environment["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
    say("Starting the MLflow UI...")
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(
            command, env=environment, stdout=log, stderr=log, cwd=file.parent if file else Path()
        )
        try:
            if _wait_until_up(server, port):
                _print_links(f"http://{_HOST}:{port}", results)
                say("Press Ctrl-C to stop.")
                server.wait()
            log.seek(0)
            last = (log.read().decode(errors="replace").strip().splitlines() or ["no output"])[-1]
            raise InputError(f"The MLflow server stopped: {without_passwords(last, uri)}")
        except KeyboardInterrupt:
            pass
        finally:
            _stop(server.pid)


def _stop(pid: int) -> None:
    """End the server and the web workers that it started."""
    with suppress(psutil.NoSuchProcess):
        family = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
        for process in family:
            with suppress(psutil.NoSuchProcess):
                process.terminate()
        for process in psutil.wait_procs(family, timeout=5)[1]:
            process.kill()
