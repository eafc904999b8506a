"""A store that holds anything keeps its schema. test_postgres.py has the same for a server."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from urllib.request import urlopen

import pytest
from mlflow import MlflowClient

from cklpe import cli
from cklpe.sweep import run
from cklpe.sweep.tracking import database, schemas, store, tracker, ui
from cklpe.sweep.tracking.local_store import create_store
from cklpe.sweep.tracking.tracker import installed_schema
from cklpe.tables.sweep_results import read_results
from tests.launching import released_project
from tests.sweep.stores import (
    CELL,
    MLFLOW_3_1,
    enter,
    execute,
    follow_advice,
    make_tables,
    refusal,
    sweep,
)

pytestmark = pytest.mark.slow
DEFAULT = "sqlite:///mlflow.db"


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    return enter(tmp_path / "Ada's project", monkeypatch)


@pytest.fixture(scope="module")
def older(tmp_path_factory):
    file = tmp_path_factory.mktemp("older") / "mlflow.db"
    make_tables(f"sqlite:///{file}", MLFLOW_3_1)
    return file


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def experiments(uri):
    return {name for (name,) in execute(uri, "SELECT name FROM experiments")}


def test_an_older_store_is_refused_however_it_is_named(project, older, monkeypatch, capsys):
    shutil.copy(older, project)
    before = files(project)
    messages = [refusal(), refusal(f"tracking.uri={DEFAULT}")]
    assert cli.main(["ui"]) == 2
    messages.append(capsys.readouterr().err)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{project / 'mlflow.db'}")
    enter(project.parent, monkeypatch)
    messages.append(refusal())
    monkeypatch.setenv("MLFLOW_ENABLE_WORKSPACES", "true")
    monkeypatch.setenv("MLFLOW_WORKSPACE_STORE_URI", os.environ["MLFLOW_TRACKING_URI"])
    messages.append(refusal("tracking.uri=sqlite:///new.db"))
    assert all(f"older schema (revision {MLFLOW_3_1})" in message for message in messages)
    assert files(project) == before


def test_the_printed_upgrade_works_on_a_copy_with_the_newest_rows(project, older, monkeypatch):
    shutil.copy(older, project)
    Path("mlflow-upgraded.db").write_text("taken")
    with closing(sqlite3.connect("mlflow.db", isolation_level=None)) as owner:
        owner.execute("PRAGMA journal_mode = WAL")
        owner.execute("UPDATE experiments SET name = 'renamed'")
        copy = follow_advice(refusal(), monkeypatch)
        assert sweep().tracking_uri == copy
    assert experiments(copy) == {"Default", "renamed", "cklpe"}
    assert execute(DEFAULT, "SELECT * FROM alembic_version") == [(MLFLOW_3_1,)]
    assert Path("mlflow-upgraded.db").read_text() == "taken"


def test_stores_that_were_not_asked_for_stay_untouched(project, older, monkeypatch):
    theirs = shutil.copy(older, project)
    names = "TRACKING", "REGISTRY", "REGISTRY_STORE", "READ_REPLICA_BACKEND_STORE"
    for name in (*names, "BACKEND_STORE", "WORKSPACE_STORE"):
        monkeypatch.setenv(f"MLFLOW_{name}_URI", f"sqlite:///{theirs}")
    sweep("tracking.uri=sqlite:///cklpe.db")
    statuses = []

    def visit(base, results):
        statuses.append(urlopen(f"{base}/api/2.0/mlflow/registered-models/search").status)
        raise KeyboardInterrupt

    monkeypatch.setattr(ui, "_print_links", visit)
    assert cli.main(["ui", "--port", "0"]) == 0
    assert statuses == [200]
    assert Path(theirs).read_bytes() == older.read_bytes()


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ("UPDATE alembic_version SET version_num = 'ffff0000'", "ffff0000) that MLflow"),
        ("DROP TABLE params", "lacks tables (params)"),
        ("DROP TABLE model_versions", "lacks tables (model_versions)"),
        ("DROP TABLE alembic_version", "no revision"),
        ("DELETE FROM alembic_version", "no revision"),
    ],
)
def test_a_newer_or_damaged_store_is_refused(project, change, expected):
    released_project(project)
    execute(DEFAULT, change)
    before = files(project)
    assert expected in refusal()
    assert files(project) == before


@pytest.mark.parametrize(
    "statements",
    [
        ["CREATE TABLE orders (id)"],
        ["CREATE TABLE runs (distance)"],
        ["CREATE VIEW answer AS SELECT 42"],
        ["CREATE TABLE alembic_version AS SELECT 'abc' AS version_num", "CREATE TABLE users (id)"],
    ],
)
def test_somebody_elses_database_is_refused(project, statements):
    execute(DEFAULT, *statements)
    before = files(project)
    assert "is not MLflow's" in refusal()
    assert files(project) == before


def test_what_is_no_database_is_refused(project):
    Path("notes.txt").write_text("Not a database, though longer than a header of one. " * 9)
    before = files(project)
    assert "file is not a database" in refusal("tracking.uri=sqlite:///notes.txt")
    assert "notes.txt is not a folder" in refusal("tracking.uri=sqlite:///notes.txt/a/b.db")
    assert "Cannot use" in refusal(f"tracking.uri=sqlite:///{project.parent}")
    assert files(project) == before


def test_an_empty_file_is_filled_by_a_sweep_and_not_by_the_ui(capsys):
    execute(DEFAULT, "PRAGMA journal_mode = WAL")  # which gives it a header
    assert cli.main(["ui"]) == 2
    assert "no MLflow store" in capsys.readouterr().err
    assert execute(DEFAULT, "SELECT * FROM sqlite_master") == []
    sweep()
    assert experiments(DEFAULT) == {"Default", "cklpe"}


def test_a_new_store_has_all_that_mlflow_made(project):
    everything = "SELECT type, name, sql FROM sqlite_master ORDER BY name"
    made = []

    def make(uri):
        tracker.make_tables(uri, project / "mlruns")
        made.extend(execute(uri, everything))

    create_store(project / "mlflow.db", make)
    assert execute(DEFAULT, everything) == made


def test_what_another_program_creates_meanwhile_is_kept(project):
    def make_ours(uri):
        execute(uri, "CREATE TABLE ours (id)")
        execute(DEFAULT, "CREATE TABLE theirs (id)")

    create_store(project / "mlflow.db", make_ours)
    assert execute(DEFAULT, "SELECT name FROM sqlite_master") == [("theirs",)]


def test_a_store_whose_writer_was_killed_is_still_used(project):
    released_project(project)
    killed = (
        "import os, sqlite3; store = sqlite3.connect('mlflow.db');"
        "store.execute('PRAGMA cache_size = 1');"
        "store.execute('UPDATE params SET value = hex(zeroblob(99999))'); os._exit(1)"
    )
    subprocess.run([sys.executable, "-c", killed])
    assert Path("mlflow.db-journal").exists()
    sweep(output="later")
    assert execute(DEFAULT, "SELECT count(*) FROM runs") == [(2,)]


def test_a_read_only_store_is_refused_before_any_work(launcher):
    # Root may write anything, unless it gives up that right.
    prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if prefix and (not shutil.which("setpriv") or subprocess.run([*prefix, "true"]).returncode):
        pytest.skip("cannot give up root's right to write here")
    released_project(launcher.folder)
    (launcher.folder / "mlflow.db").chmod(0o444)
    assert "mlflow.db is read-only" in launcher.run(*CELL, code=2, prefix=prefix).stderr
    assert not (launcher.folder / "outputs").exists()


def test_a_released_store_keeps_its_schema_beside_other_tables(project):
    released_project(project)
    schema = execute(DEFAULT, "CREATE TABLE notes (id)", "SELECT * FROM sqlite_master")
    sweep(output="later")
    assert execute(DEFAULT, "SELECT * FROM sqlite_master") == schema


def test_a_current_store_is_checked_without_loading_mlflow(project):
    released_project(project)
    uri = f"sqlite:///{project / 'mlflow.db'}"
    code = f"import sys, {store.__name__} as s; s.check_store({uri!r}); print(*sys.modules)"
    assert "mlflow" not in subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_a_store_that_ages_after_its_check_is_not_opened(project, older, monkeypatch, capsys):
    monkeypatch.setattr(run, "check_store", lambda _: shutil.copy(older, project))
    sweep(code=run.NOT_LOGGED)
    assert "older schema" in capsys.readouterr().err
    assert Path("mlflow.db").read_bytes() == older.read_bytes()


def test_a_released_store_is_still_shown_once_mlflow_has_moved_on(project, monkeypatch):
    now = installed_schema()
    later = replace(now, revision="next", earlier_revisions=now.earlier_revisions | {now.revision})
    monkeypatch.setattr(store, "installed_schema", lambda: later)
    monkeypatch.setattr(schemas, "looks_current", lambda _: False)
    run_id = released_project(project)
    before = files(project)
    assert "upgrade a copy" in refusal()
    shown = []

    def show(uri, results, port):
        assert results == read_results(project / "out")
        shown.extend(file.path for file in MlflowClient(uri).list_artifacts(run_id))

    monkeypatch.setattr(ui, "_show", show)
    assert cli.main(["ui", "out"]) == 0
    assert shown == ["runs.parquet"]
    assert files(project) == before


def test_an_earlier_sweep_is_shown_in_the_copy_that_was_switched_to(project, monkeypatch):
    released_project(project)
    copy = f"sqlite:///{shutil.copy('mlflow.db', project / 'copy.db')}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", copy)
    shown = []
    monkeypatch.setattr(ui, "_show", lambda uri, *_: shown.append(uri))
    assert cli.main(["ui", "out"]) == 0
    assert shown == [copy]


def test_the_uis_copy_of_an_older_store_is_upgraded(project, older):
    before = older.read_bytes()
    copy = store.upgraded_copy(older, project)
    assert execute(copy, "SELECT * FROM alembic_version") == [(installed_schema().revision,)]
    assert (experiments(copy), older.read_bytes()) == ({"theirs"}, before)


def test_a_store_moved_without_its_artifacts_gets_them_anew(project, monkeypatch):
    released_project(project)
    run_id = sweep(output="later").cells[0].run_id
    shutil.rmtree("mlruns")
    moved = enter(project.rename(project.with_name("moved")), monkeypatch)
    sweep(output="later")
    assert (moved / "mlruns" / run_id / "artifacts" / "runs.parquet").is_file()
    assert not project.exists()


@pytest.mark.parametrize("lock", ["IMMEDIATE", "EXCLUSIVE"])
def test_a_store_that_another_sweep_is_writing_to_is_not_refused(tmp_path, monkeypatch, lock):
    monkeypatch.setattr(database, "BUSY_SECONDS", 0.01)
    file = tmp_path / "mlflow.db"
    file.touch()
    if lock == "IMMEDIATE":
        store.open_client(f"sqlite:///{file}")
    with closing(sqlite3.connect(file, isolation_level=None)) as other:
        other.execute(f"BEGIN {lock}")
        assert store.check_store(f"sqlite:///{file}") is None
