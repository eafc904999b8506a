"""Starting MLflow's own UI on a sweep's store."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode

import psutil

from cklpe.errors import InputError, without_passwords
from cklpe.sweep.tracking.address import client_uri, is_server, resolve_uri, sqlite_file
from cklpe.sweep.tracking.finding import server_link, store_to_show
from cklpe.sweep.tracking.saved_view import view_path
from cklpe.sweep.tracking.store import prepare_to_view
from cklpe.sweep.tracking.tracker import OFFLINE_ENVIRONMENT
from cklpe.tables.sweep_results import SweepResults, read_results
from cklpe.terminal import say

_HOST = "127.0.0.1"
_USUAL_PORT = 5000
_START_SECONDS = 120
# The server may migrate any store that one of these names, or that one defaults to.
_STORE_VARIABLES = (
    "MLFLOW_BACKEND_STORE_URI",
    "MLFLOW_TRACKING_URI",
    "MLFLOW_REGISTRY_STORE_URI",
    "MLFLOW_REGISTRY_URI",
)
_FURTHER_STORES = "MLFLOW_READ_REPLICA_BACKEND_STORE_URI", "MLFLOW_WORKSPACE_STORE_URI"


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


def serve(folder: Path | None, port: int | None) -> None:
    """Show the runs of the sweep in `folder`, or the default store, until interrupted."""
    results = read_results(folder) if folder else None
    for ending in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, ending):  # Windows has no SIGHUP
            signal.signal(getattr(signal, ending), signal.default_int_handler)
    if folder is None or results is None:
        uri = resolve_uri(None)
        prepare_to_view(uri)
        _show(uri, None, port)
    else:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
            _show(store_to_show(folder, results, Path(scratch)), results, port)


def _server_environment(uri: str) -> dict[str, str]:
    """The URI goes in here, since every user of the machine can read an argument."""
    inherited = {name: value for name, value in os.environ.items() if name not in _FURTHER_STORES}
    stores = dict.fromkeys(_STORE_VARIABLES, client_uri(uri))
    # The job runner alone takes gigabytes, and nothing here uses it.
    no_jobs = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    return inherited | OFFLINE_ENVIRONMENT | stores | no_jobs


def _show(uri: str, results: SweepResults | None, port: int | None) -> None:
    if is_server(uri):
        _print_links(server_link(uri), results)
        return
    file = sqlite_file(uri)
    port = _free_port(port)
    command = [sys.executable, "-m", "mlflow", "server"]
    command += ["--host", _HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    environment = _server_environment(uri)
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
