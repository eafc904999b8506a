"""Stores that move, odd paths and a flaky server. The shards are on disk, so Ray never starts."""

import json
import re
import shutil
import signal
import threading
import time
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.request import urlopen

import psutil
import pytest
from mlflow import MlflowClient

from cklpe import cli
from cklpe.sweep.tracking import ui
from cklpe.sweep.tracking.address import client_uri, resolve_uri, sqlite_file, sqlite_uri
from cklpe.tables.sweep_results import last_sweep
from tests.launching import free_port, mlflow_server, released_project
from tests.sweep.stores import enter, sweep


@pytest.fixture
def shown(monkeypatch):
    """What `cklpe ui` would serve: the store's file, and the artifacts of the sweep's run."""
    found = []

    def show(uri, results, port):
        client, run_id = MlflowClient(client_uri(uri)), results.cells[0].run_id
        assert len(client.get_metric_history(run_id, "regret")) == 2
        found.extend([sqlite_file(uri), {file.path for file in client.list_artifacts(run_id)}])

    monkeypatch.setattr(ui, "_show", show)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    return found


@pytest.mark.slow
def test_a_moved_project_with_odd_names_on_windows(tmp_path, monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP")
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    old = enter(tmp_path / "My%20Project? #1", monkeypatch)
    run_id = sweep().cells[0].run_id
    new = enter(old.rename(tmp_path / "100% sure? #2"), monkeypatch)
    fetched = []

    def visit(base, results):
        fetched.append(urlopen(f"{base}/get-artifact?path=report.html&run_uuid={run_id}").read())
        for process in psutil.Process().children(recursive=True):
            assert "mlflow.db" not in " ".join(process.cmdline())
        raise KeyboardInterrupt

    monkeypatch.setattr(ui, "_print_links", visit)
    assert cli.main(["ui", "--port", "0"]) == 0
    assert fetched == [(new / "out" / "report.html").read_bytes()]
    later = sweep(output="later").cells[0].run_id
    assert (new / "mlruns" / later / "artifacts" / "runs.parquet").is_file()
    assert list(tmp_path.iterdir()) == [new]


def test_a_sweep_in_a_moved_project_of_the_first_release(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    released_project(tmp_path)
    (tmp_path / ".cklpe-last-sweep").write_text("/home/ada/project/out")
    assert last_sweep() == Path("out")
    run_id = sweep(output="later").cells[0].run_id
    assert (tmp_path / "mlruns" / run_id / "artifacts" / "runs.parquet").is_file()


def test_results_copied_back_with_their_store(tmp_path, shown):
    released_project(tmp_path)
    assert cli.main(["ui", str(tmp_path / "out")]) == 0
    assert shown == [tmp_path / "mlflow.db", {"runs.parquet"}]


def test_results_copied_back_alone(tmp_path, shown, capsys):
    released_project(tmp_path / "cluster")
    folder = shutil.copytree(tmp_path / "cluster" / "out", tmp_path / "laptop" / "out")
    (folder / "report.html").write_text("page")
    assert cli.main(["ui", str(folder)]) == 0
    assert shown[1] == {"report.html"}
    assert not shown[0].exists()
    assert "temporary store" in capsys.readouterr().out


def test_a_path_is_decoded_unless_only_the_literal_one_exists(tmp_path):
    uri = f"sqlite:///{tmp_path}/a%20b/x.db"
    assert resolve_uri(uri) == sqlite_uri(tmp_path / "a b" / "x.db")
    (tmp_path / "a%20b").mkdir()
    assert sqlite_file(resolve_uri(uri)) == tmp_path / "a%20b" / "x.db"


@contextmanager
def flaky_proxy(port):
    """Loses the first answer to each kind of write, and is busy for a while amid a run."""
    seen, late, busy_until = set(), [], [0.0]

    def forward(method, path, body):
        server = HTTPConnection("127.0.0.1", port)
        server.request(method, path, body, {"Content-Type": "application/json"})
        answer = server.getresponse()
        return answer.status, answer.read()

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = self.command, self.path, body
            if time.monotonic() < busy_until[0]:
                return 503, b"busy"
            kind = self.path.rsplit("/", 1)[-1]
            first = self.path not in seen and kind in ("create", "log-batch", "report.html")
            seen.add(self.path)
            if first and self.path.endswith("runs/create"):
                late.append(request)  # carried out once more, long after the client gave up
            if kind == "report.html" and late:
                forward(*late.pop())
            if first and kind == "log-batch":
                busy_until[0] = time.monotonic() + 8
            answer = forward(*request)
            return (504, b"timeout") if first else answer

        def do_GET(self):
            status, body = self.answer()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_PUT = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield proxy.server_port
        finally:
            proxy.shutdown()


def test_a_flaky_server_with_a_password(launcher, monkeypatch, capsys):
    monkeypatch.chdir(launcher.folder)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    port = free_port()
    with mlflow_server(launcher.folder / "server", port) as uri, flaky_proxy(port) as flaky:
        results = sweep(f"tracking.uri=http://me:SECRET@127.0.0.1:{flaky}")
        (run,) = launcher.runs(uri)
        assert (run.info.run_id, run.info.status) == (results.cells[0].run_id, "FINISHED")
        assert len(launcher.client(uri).get_metric_history(run.info.run_id, "regret")) == 2
        assert len(launcher.client(uri).list_artifacts(run.info.run_id)) == 4
        assert cli.main(["ui"]) == 0
    printed = "".join(capsys.readouterr())
    assert re.search(rf"Curves: http://127.0.0.1:{flaky}/#", printed)
    assert "SECRET" not in printed + json.dumps([run.data.params, run.data.tags])
    files = [path for path in launcher.folder.rglob("*") if path.is_file()]
    assert [path for path in files if b"SECRET" in path.read_bytes()] == []
