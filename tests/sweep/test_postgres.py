"""Sweeps that log to a real PostgreSQL."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from mlflow import MlflowClient

from cklpe import cli
from cklpe.sweep.tracking import database, logging_thread, ui
from cklpe.sweep.tracking.store import open_client
from cklpe.sweep.tracking.tracker import Tracker
from cklpe.tables.sweep_results import SweepResults
from tests.sweep.postgres import PASSWORD, running_postgres
from tests.sweep.stores import (
    MLFLOW_3_1,
    enter,
    execute,
    follow_advice,
    make_tables,
    refusal,
    sweep,
)

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(scope="module")
def older(postgres):
    make_tables(uri := postgres.new_database(), MLFLOW_3_1)
    return uri


@pytest.fixture(scope="module")
def current(postgres):
    """Made as a killed sweep leaves it, and then opened by two at once."""
    make_tables(uri := postgres.new_database())
    with ThreadPoolExecutor() as pool:
        clients = list(pool.map(open_client, [f"{uri}?application_name={n}" for n in "ab"]))
    for client in clients:
        assert [found.name for found in client.search_experiments()] == ["Default"]
    return uri


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    return enter(tmp_path / "project", monkeypatch)


def refused(uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    message = refusal()
    assert "SECRET" not in message
    return message


def test_an_older_store_is_kept_and_its_copy_upgraded_as_printed(postgres, older, monkeypatch):
    before = postgres.dump(older)
    uri = older.replace("postgresql:", "postgresql+psycopg:") + "?options=-c+search_path%3Dpublic"
    message = refused(uri, monkeypatch)
    assert cli.main(["ui"]) == 2
    assert "PGPASSWORD" in message
    monkeypatch.setenv("PGPASSWORD", PASSWORD)
    monkeypatch.setenv("PATH", f"{postgres.programs}{os.pathsep}{os.environ['PATH']}")
    copy = follow_advice(message, monkeypatch)
    sweep()
    names = {name for (name,) in execute(copy, "SELECT name FROM experiments")}
    assert names == {"Default", "theirs", "cklpe"}
    assert postgres.dump(older) == before


def test_only_the_schemas_on_the_search_path_count(postgres, older, monkeypatch):
    uri = postgres.new_database(like=older)
    execute(uri, "CREATE SCHEMA mine")
    before = postgres.dump(uri, "--schema=public")
    assert "older schema" in refused(f"{uri}?options=-csearch_path%3Dmine,public", monkeypatch)
    assert "no schema" in refused(f"{uri}?options=-csearch_path%3Dabsent", monkeypatch)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{uri}?options=-csearch_path%3Dmine")
    run_id = sweep().cells[0].run_id
    assert execute(uri, "SELECT run_uuid FROM mine.runs") == [(run_id,)]
    assert postgres.dump(uri, "--schema=public") == before


def test_other_data_is_refused_but_not_an_extensions(postgres, monkeypatch):
    uri = postgres.new_database()
    execute(uri, "CREATE TABLE of_plpgsql (id int)", "CREATE TABLE orders (id int)")
    execute(uri, "ALTER EXTENSION plpgsql ADD TABLE of_plpgsql")
    before = postgres.dump(uri)
    assert "holds other data (orders)" in refused(uri, monkeypatch)
    assert postgres.dump(uri) == before


def test_first_tables_with_rows_are_not_taken_for_a_half_made_store(postgres, monkeypatch):
    make_tables(uri := postgres.new_database())
    execute(uri, "INSERT INTO experiments (name, lifecycle_stage) VALUES ('theirs', 'active')")
    assert "older schema (revision none)" in refused(uri, monkeypatch)


def test_what_cannot_be_used_is_refused_with_its_cause(postgres, current, monkeypatch):
    execute(current, f"CREATE ROLE reader LOGIN PASSWORD '{PASSWORD}' IN ROLE pg_read_all_data")
    causes = {
        current.replace("SECRET@", "SECRET-SECRET@"): "password authentication failed",
        postgres.uri("absent"): 'database "absent" does not exist',
        current.replace("//ada:", "//reader:"): "permission denied for table runs",
        f"{current}?options=-cdefault_transaction_read_only%3Don": "read-only transaction",
    }
    for uri, cause in causes.items():
        assert cause in refused(uri, monkeypatch)


def test_a_host_that_never_answers_is_given_up(monkeypatch):
    pytest.importorskip("psycopg")
    monkeypatch.setattr(database, "_ANSWER_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        uri = f"postgresql://ada:SECRET@127.0.0.1:{silent.getsockname()[1]}/db"
        assert "no answer in" in refused(uri, monkeypatch)


def test_a_stopped_database_is_not_waited_for_as_a_busy_one(postgres, current, monkeypatch):
    uri = postgres.new_database(like=current)
    tracker = Tracker(open_client(uri), SweepResults("id", "", "", tracking_uri=uri), "cklpe", {})
    logbook = logging_thread.LoggingThread(lambda: tracker, remote=True)
    logbook.add(Tracker.refresh)
    monkeypatch.setattr(logging_thread, "_ABSENT_SECONDS", 0.1)
    monkeypatch.delattr(logging_thread, "_BUSY_SECONDS")
    postgres.stop()
    try:
        assert "Connection refused" in refused(uri, monkeypatch)
        logbook.finish()
    finally:
        postgres.start()
    assert "Connection refused" in str(logbook.error)


def test_a_moved_project_takes_its_artifacts_along(postgres, current, project, monkeypatch, capsys):
    uri = postgres.new_database(like=current)
    schema = postgres.dump(uri, "--schema-only")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    outputs = "shown", "resumed", "new"
    runs = {output: sweep(output=output).cells[0].run_id for output in outputs[:2]}

    def artifacts(output):
        return len(MlflowClient(uri).list_artifacts(runs[output]))

    moved = enter(project.rename(project.with_name("moved")), monkeypatch)
    shown = []
    monkeypatch.setattr(ui, "_show", lambda uri, *_: shown.append((uri, artifacts("shown"))))
    assert cli.main(["ui", "shown"]) == 0
    assert shown == [(uri, 4)]

    moved = enter(moved.rename(project.with_name("moved again")), monkeypatch)
    assert sweep(output="resumed").cells[0].run_id == runs["resumed"]
    runs["new"] = sweep(output="new").cells[0].run_id
    assert list(map(artifacts, outputs)) == [4, 4, 4]
    assert list(project.parent.iterdir()) == [moved]
    assert postgres.dump(uri, "--schema-only") == schema
    assert "SECRET" not in "".join(capsys.readouterr()) + Path("new/sweep.json").read_text()


def test_a_folder_that_an_experiments_owner_chose_is_used(postgres, current, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := postgres.new_database(like=current))
    MlflowClient(uri).create_experiment("cklpe", str(tmp_path / "team" / "mlruns"))
    run_id = sweep().cells[0].run_id
    assert (tmp_path / "team" / "mlruns" / run_id / "artifacts" / "runs.parquet").is_file()
