"""A store's database, reached without MLflow, which may migrate whatever it opens."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sql

from cklpe.sweep.tracking.address import sqlite_file
from cklpe.sweep.tracking.local_store import BUSY_SECONDS

_ANSWER_SECONDS = 10  # a driver left to itself waits minutes for a silent host
_REVISION_TABLE = "alembic_version"
_CREATION_LOCK = int.from_bytes(b"cklpe")
_OF_EXTENSIONS = "SELECT relname FROM pg_class JOIN pg_depend ON objid = oid WHERE deptype = 'e'"


@dataclass(frozen=True)
class Contents:
    tables: frozenset[str]  # and views, but not the table of the revision
    revision: str | None


def _open_file(file: Path, mode: str) -> sqlite3.Connection:
    return sqlite3.connect(f"{file.as_uri()}?mode={mode}", BUSY_SECONDS, uri=True)


def _open_to_read(file: Path) -> sqlite3.Connection:
    with closing(_open_file(file, "ro")) as store:
        try:
            store.execute("PRAGMA schema_version")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_READONLY_ROLLBACK:
                raise
            # A writer was killed. Nobody can read until SQLite has undone its last transaction.
            return _open_file(file, "rw")
    return _open_file(file, "ro")


def _connect_in_time(uri: str) -> sql.Connection:
    """Drivers name their timeouts differently, so a thread is waited for instead."""
    options = {}
    if uri.startswith("mysql"):  # as MLflow connects
        names = "ssl_ca", "ssl_cert", "ssl_key"
        given = {name: os.environ.get(f"MLFLOW_MYSQL_{name.upper()}") for name in names}
        options = {name: value for name, value in given.items() if value}
    engine = sql.create_engine(uri, poolclass=sql.NullPool, connect_args=options)
    answer: Future[sql.Connection] = Future()

    def connect() -> None:
        try:
            answer.set_result(engine.connect())
        except Exception as error:
            answer.set_exception(error)

    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    own_timeout = any("timeout" in option.lower() for option in engine.url.query)
    thread.join(None if own_timeout else _ANSWER_SECONDS)
    if not answer.done():
        raise TimeoutError(f"no answer in {_ANSWER_SECONDS} s")
    return answer.result()


def connect(uri: str, *, writing: bool = False) -> sql.Connection:
    """Tries once, and creates no file."""
    file = sqlite_file(uri)
    if file is None:
        return _connect_in_time(uri)

    def open_file() -> sqlite3.Connection:
        return _open_file(file, "rw") if writing else _open_to_read(file)

    return sql.create_engine("sqlite://", creator=open_file, poolclass=sql.NullPool).connect()


def read_contents(connection: sql.Connection) -> Contents:
    """What MLflow would see. In PostgreSQL, that is every schema on the search path."""
    inspector = sql.inspect(connection)
    names = {*inspector.get_table_names(), *inspector.get_view_names()}
    if connection.dialect.name == "postgresql":  # hosted databases come with such tables
        names -= set(connection.scalars(sql.text(_OF_EXTENSIONS)))
    revisions: list[str] = []
    if _REVISION_TABLE in names:
        revisions += connection.scalars(sql.text(f"SELECT version_num FROM {_REVISION_TABLE}"))
    return Contents(frozenset(names - {_REVISION_TABLE}), ", ".join(revisions) or None)


def has_rows(connection: sql.Connection, table: str) -> bool:
    first = sql.select(sql.literal(1)).select_from(sql.table(table)).limit(1)
    return connection.scalar(first) is not None


def has_run(connection: sql.Connection, run_id: str) -> bool:
    query = sql.text("SELECT 1 FROM runs WHERE run_uuid = :run_id")
    return connection.scalar(query, {"run_id": run_id}) is not None


def try_writing(connection: sql.Connection) -> None:
    """Fails where runs cannot be written. Changes no row."""
    connection.execute(sql.text("UPDATE runs SET status = status WHERE 1 = 0"))
    connection.rollback()


@contextmanager
def one_at_a_time(uri: str) -> Iterator[None]:
    """Keep other sweeps from a PostgreSQL database, whose tables may be in the making."""
    if not uri.startswith("postgresql"):
        yield
        return
    with connect(uri) as connection:
        connection.execute(sql.select(sql.func.pg_advisory_xact_lock(_CREATION_LOCK)))
        yield
