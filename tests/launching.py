"""Running the product as a user does, in a folder of its own."""

import gzip
import os
import shutil
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from pathlib import Path

import polars as pl
import psutil

LAUNCH = [sys.executable, "-m", "cklpe.launch"]
RELEASED = Path(__file__).parent / "stored" / "v1" / "project"


class Launcher:
    def __init__(self, folder):
        self.folder = folder

    def start(self, *words, env=None, prefix=()):
        return subprocess.Popen(
            [*prefix, *LAUNCH, *words],
            cwd=self.folder,
            env=os.environ | (env or {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )

    def run(self, *words, code=0, **options):
        return finish(self.start(*words, **options), code)

    def summary(self, output="out"):
        return pl.read_parquet(self.folder / output / "summary.parquet").drop("run_id")

    def shards(self, output="out"):
        """Each saved shard with its time of writing."""
        return {p: p.stat().st_mtime_ns for p in (self.folder / output).glob("shards/*/*.npz")}

    def client(self, uri=None):
        from mlflow import MlflowClient

        return MlflowClient(uri or f"sqlite:///{self.folder / 'mlflow.db'}")

    def runs(self, uri=None):
        client = self.client(uri)
        return client.search_runs([client.get_experiment_by_name("cklpe").experiment_id])


def finish(process, code=0, timeout=240):
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.kill()
    assert process.returncode == code, out + err
    assert "Traceback" not in out + err
    return subprocess.CompletedProcess(process.args, code, out, err)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "the awaited state never came"
        time.sleep(0.02)
    return found


def still_alive(processes):
    def alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return [process for process in processes if alive(process)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def end_family(pid):
    family = [*psutil.Process(pid).children(recursive=True), psutil.Process(pid)]
    for process in still_alive(family):
        process.kill()
    wait_for(lambda: not still_alive(family))


@contextmanager
def mlflow_server(folder, port):
    """A real tracking server that keeps its store and artifacts in `folder`."""
    from urllib.request import urlopen

    def healthy():
        try:
            return urlopen(f"http://127.0.0.1:{port}/health", timeout=5).status == 200
        except OSError:
            return False

    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-m", "mlflow", "server", "--port", str(port), "--workers", "1"]
    server = subprocess.Popen(
        [*command, "--backend-store-uri", f"sqlite:///{folder / 'server.db'}"],
        cwd=folder,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    try:
        wait_for(healthy)
        yield f"http://127.0.0.1:{port}"
    finally:
        end_family(server.pid)
        server.wait()


def released_project(folder):
    """The first release's project, with its store, as if moved to `folder`. Returns its run."""
    shutil.copytree(RELEASED / "out", folder / "out")
    with closing(sqlite3.connect(":memory:")) as memory:
        memory.executescript(gzip.decompress((RELEASED / "mlflow.sql.gz").read_bytes()).decode())
        ((run_id,),) = memory.execute("SELECT run_uuid FROM runs")
        with closing(sqlite3.connect(folder / "mlflow.db")) as store:
            memory.backup(store)
    (artifacts := folder / "mlruns" / run_id / "artifacts").mkdir(parents=True)
    shutil.copy(RELEASED / "runs.parquet", artifacts)
    return run_id
