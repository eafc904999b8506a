"""An SQLite store as a file: creating it, finding it, and following it when it has moved."""

import os
import sqlite3
import uuid
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

from cklpe.tables.sweep_results import tails

# The tag makes the UI open on runs, not on its GenAI page.
EXPERIMENT_TAG = "mlflow.experimentKind", "custom_model_development"
BUSY_SECONDS = 20


def artifact_folder(file: Path) -> Path:
    """Beside the store, not under whichever folder the sweep ran from."""
    return file.parent / "mlruns"


def create_store(file: Path, make_tables: Callable[[str], None]) -> None:
    """Fill `file` unless it has tables. `make_tables` makes MLflow's at the URI that it gets.

    They are made in memory and written in one transaction: a store left half migrated is broken
    for good, and each migration would wait for the disk.
    """
    name = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
    with closing(sqlite3.connect(name, uri=True)) as memory:
        make_tables(f"sqlite:///{name}&uri=true")
        statements = [line for line in memory.iterdump() if not line.startswith("BEGIN")]
    file.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(file, BUSY_SECONDS, isolation_level=None)) as store:
        store.execute("BEGIN IMMEDIATE")  # of two sweeps, the second waits and finds the tables
        if not store.execute("SELECT 1 FROM sqlite_master").fetchone():
            for statement in statements:
                store.execute(statement)  # the last one commits


def follow_move(file: Path, folder: Path | None = None) -> None:
    """Point the store at the artifacts beside it, or in `folder`, for the runs that are there.

    MLflow keeps full paths, and has no call to change them.
    """
    folder = folder or artifact_folder(file)
    here = folder.as_uri()
    with closing(sqlite3.connect(file, timeout=BUSY_SECONDS)) as store, store:
        elsewhere = store.execute(
            "SELECT experiment_id, artifact_location FROM experiments JOIN experiment_tags "
            "USING (experiment_id) WHERE key = ? AND value = ? "
            "AND artifact_location LIKE 'file:%/mlruns' AND artifact_location != ?",
            (*EXPERIMENT_TAG, here),
        ).fetchall()
        runs = store.execute(
            "SELECT run_uuid, experiment_id FROM runs WHERE artifact_uri LIKE "
            "'file:%/mlruns/' || run_uuid || '/artifacts' AND substr(artifact_uri, 1, ?) != ?",
            (len(here) + 1, f"{here}/"),
        ).fetchall()
        moved = {run: experiment for run, experiment in runs if (folder / run).is_dir()}
        for run in moved:
            change = f"{here}/{run}/artifacts", run
            store.execute("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", change)
        for experiment, location in elsewhere:
            if experiment in moved.values() or not os.path.exists(local_path(location)):
                store.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (here, experiment),
                )


def local_path(location: str) -> Path:
    """MLflow keeps a local folder as a file: URI or as a plain path."""
    from urllib.request import url2pathname

    is_uri = location.startswith("file:")
    return Path(url2pathname(location.removeprefix("file://")) if is_uri else location)


def likely_files(folder: Path, recorded: Path) -> list[Path]:
    """Where the store of the sweep in `folder` may be. After a copy, the nearest comes first."""
    roots = folder.resolve(), *folder.resolve().parents, Path.cwd()
    places = [*(root / tail for root in roots for tail in tails(recorded)), recorded]
    return [place.resolve() for place in places if os.path.isfile(place)]
