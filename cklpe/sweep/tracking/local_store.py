"""An SQLite store as a file: creating it, finding it, and following it when it has moved."""

import os
import sqlite3
import uuid
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from filelock import FileLock

from cklpe.sweep.tracking.address import sqlite_file
from cklpe.tables.sweep_results import SweepResults, tails

# The tag makes the UI open on runs, not on its GenAI page.
EXPERIMENT_TAG = "mlflow.experimentKind", "custom_model_development"
_BUSY_SECONDS = 20


def artifact_folder(file: Path) -> Path:
    """Beside the store, not under whichever folder the sweep ran from."""
    return file.parent / "mlruns"


def create_store(file: Path, migrate: Callable[[str], None]) -> None:
    """Create `file` unless it exists. `migrate` makes MLflow's tables at the URI that it gets.

    They are made in memory and moved in whole: a store left half migrated is broken for good,
    each migration would wait for the disk, and Windows renames no file that MLflow holds open.
    """
    file.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{file}.lock"):
        if file.exists() and file.stat().st_size:
            return
        name = f"file:{uuid.uuid4().hex}?mode=memory&cache=shared"
        scratch = Path(f"{file}.new")
        scratch.unlink(missing_ok=True)
        with closing(sqlite3.connect(name, uri=True)) as memory:
            migrate(f"sqlite:///{name}&uri=true")
            with closing(sqlite3.connect(scratch)) as copy:
                memory.backup(copy)
        scratch.replace(file)


def follow_move(file: Path) -> None:
    """Point the store at the artifacts beside it, for those runs whose artifacts are here.

    MLflow keeps full paths, and has no call to change them.
    """
    folder = artifact_folder(file)
    here = folder.as_uri()
    with closing(sqlite3.connect(file, timeout=_BUSY_SECONDS)) as store, store:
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
            if experiment in moved.values() or not _exists(location):
                store.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (here, experiment),
                )


def _exists(file_uri: str) -> bool:
    from urllib.request import url2pathname

    return os.path.exists(url2pathname(file_uri.removeprefix("file://")))


def _holds(file: Path, run_id: str) -> bool:
    with (
        suppress(sqlite3.Error),
        closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", _BUSY_SECONDS, uri=True)) as store,
    ):
        return bool(store.execute("SELECT 1 FROM runs WHERE run_uuid = ?", (run_id,)).fetchone())
    return False


def find_store(folder: Path, results: SweepResults) -> Path | None:
    """The file that holds the runs of the sweep in `folder`. After a copy, the nearest one."""
    recorded = sqlite_file(results.tracking_uri)
    run_id = next((cell.run_id for cell in results.cells if cell.run_id), None)
    if recorded is None or run_id is None:
        return None
    roots = folder.resolve(), *folder.resolve().parents, Path.cwd()
    named = sqlite_file(os.environ.get("MLFLOW_TRACKING_URI", ""))
    places = [*(root / tail for root in roots for tail in tails(recorded)), recorded, named]
    files = (place.resolve() for place in places if place and os.path.isfile(place))
    return next((file for file in files if _holds(file, run_id)), None)
