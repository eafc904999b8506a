"""Opening a store. Every path comes through here, so that no schema changes but an empty one's.

Modules that need SQLAlchemy are imported on use, so that a sweep with a new file starts without.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from cklpe.errors import InputError, without_passwords
from cklpe.sweep.tracking.address import (
    check_driver,
    is_database,
    resolve_uri,
    sqlite_file,
    sqlite_uri,
)
from cklpe.sweep.tracking.local_store import artifact_folder, create_store, follow_move
from cklpe.sweep.tracking.tracker import installed_schema, make_tables, new_client, upgrade
from cklpe.terminal import say


def _cause(error: Exception, uri: str) -> str:
    """The first line of the driver's own words."""
    text = without_passwords(str(getattr(error, "orig", error)), uri).strip()
    return " ".join(text.partition("\n")[0].split()).rstrip(".") or type(error).__name__


@contextmanager
def _explained(uri: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # of any driver, or of MLflow
        from cklpe.sweep.tracking.schemas import another_store

        raise InputError(
            f"Cannot use the store {without_passwords(uri)} ({_cause(error, uri)}). "
            f"Mend that and try again. {another_store()}, to go on without it."
        ) from None


def _holds_a_store(uri: str) -> bool:
    """False if the database holds nothing. Refuses all that MLflow cannot use as it is."""
    file = sqlite_file(uri)
    if file and not os.path.exists(file):
        return False
    from cklpe.sweep.tracking.database import connect, has_rows, read_contents
    from cklpe.sweep.tracking.schemas import refuse_unless_current

    with connect(uri) as connection:
        found = read_contents(connection)
        if found.revision is None and not found.tables:
            return False
        installed = installed_schema()
        # MLflow commits its first tables ahead of the others, so a kill can leave just those.
        half_made = found.revision is None and found.tables == installed.first_tables
        if half_made and not any(has_rows(connection, table) for table in found.tables):
            return False
    refuse_unless_current(uri, found, installed)
    return True


def _check_writable(file: Path) -> None:
    """SQLite writes to the folder too, for its journal."""
    folder = next(parent for parent in file.parents if os.path.exists(parent))
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is not a folder")
    for path in (file, folder):
        if os.path.exists(path) and not os.access(path, os.W_OK):
            raise PermissionError(f"{path} is read-only")


def _follow_artifacts(uri: str) -> None:
    from cklpe.sweep.tracking.moved_artifacts import follow_moved_runs

    if file := sqlite_file(uri):
        follow_move(file)
    else:
        follow_moved_runs(uri)


def open_client(uri: str) -> Any:
    """An MLflow client for the store, which is created if there is none."""
    if not is_database(uri):  # a server looks after its own schema
        return new_client(uri)
    from cklpe.sweep.tracking.database import one_at_a_time

    file = sqlite_file(uri)
    installed_schema()  # loads MLflow, for which no other sweep should have to wait
    with one_at_a_time(uri):
        if not _holds_a_store(uri) and file:
            create_store(file, lambda memory: make_tables(memory, artifact_folder(file)))
            _holds_a_store(uri)  # another program may have been faster
        client = new_client(uri)
    _follow_artifacts(uri)
    return client


def _check_database(uri: str) -> None:
    from cklpe.sweep.tracking.database import connect, read_contents, try_writing
    from cklpe.sweep.tracking.schemas import looks_current

    with _unless_busy():
        with connect(uri) as connection:
            found = read_contents(connection)
        # Where all looks well, MLflow loads later, beside the computation.
        if not looks_current(found):
            open_client(uri)
    if file := sqlite_file(uri):
        _check_writable(file)  # a trial write would wait for any other sweep's
    else:
        with connect(uri, writing=True) as connection:
            try_writing(connection)


@contextmanager
def _unless_busy() -> Iterator[None]:
    """Another program's lock on a file may pass. `open_client` looks again before it logs."""
    try:
        yield
    except Exception as error:
        cause = getattr(error, "orig", error)
        if getattr(cause, "sqlite_errorcode", None) != sqlite3.SQLITE_BUSY:
            raise


def _check_workspace_store() -> None:
    """With workspaces switched on, MLflow's client opens this second database as well."""
    named = os.environ.get("MLFLOW_WORKSPACE_STORE_URI", "")
    switched_on = os.environ.get("MLFLOW_ENABLE_WORKSPACES", "").lower() in ("true", "1")
    if switched_on and named.startswith(("sqlite", "postgresql", "mysql", "mssql")):
        try:
            with _explained(named):
                _holds_a_store(resolve_uri(named))
        except InputError as error:
            raise InputError(f"Change or unset MLFLOW_WORKSPACE_STORE_URI. {error}") from None


def check_store(uri: str) -> None:
    """Refuse, before any work, a database that cannot be logged to."""
    if not is_database(uri):
        return
    check_driver(uri)
    _check_workspace_store()
    file = sqlite_file(uri)
    with _explained(uri):
        if file and not os.path.exists(file):
            _check_writable(file)
        else:
            _check_database(uri)


def prepare_to_view(uri: str) -> None:
    """Refuse a database in which MLflow's server would create or change tables."""
    if not is_database(uri):
        return
    check_driver(uri)
    with _explained(uri):
        if not _holds_a_store(uri):
            place = sqlite_file(uri) or without_passwords(uri)
            raise InputError(
                f"There is no MLflow store at {place}. Run a sweep, or give its output_dir."
            )
    try:
        _follow_artifacts(uri)
    except Exception as error:  # a store that is read-only can still be looked at
        say(f"If the store was moved, its artifacts will not open: {_cause(error, uri)}.")


def holds_run(uri: str, run_id: str) -> bool:
    from cklpe.sweep.tracking.database import connect, has_run

    with suppress(InputError), _explained(uri), connect(uri) as connection:
        return has_run(connection, run_id)
    return False


def upgraded_copy(file: Path, folder: Path) -> str:
    """The URI of a copy of `file` in `folder`, with the schema of the installed MLflow."""
    copy = folder / file.name
    with _explained(sqlite_uri(file)):
        with (
            closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as original,
            closing(sqlite3.connect(copy)) as target,
        ):
            original.backup(target)
        upgrade(sqlite_uri(copy))
        follow_move(copy, artifact_folder(file))
    return sqlite_uri(copy)
