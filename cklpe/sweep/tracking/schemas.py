"""Whether the installed MLflow can use a store as it is, and the ways on if it cannot."""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.metadata import distribution
from itertools import chain, count
from pathlib import Path
from urllib.parse import quote, urlencode

from sqlalchemy.engine import URL, make_url

from cklpe.errors import InputError, without_passwords
from cklpe.sweep.tracking.address import client_uri, sqlite_file, sqlite_uri
from cklpe.sweep.tracking.database import Contents
from cklpe.sweep.tracking.tracker import InstalledSchema

# This Python's, since the `mlflow` on the path may be the older one.
_UPGRADE = [sys.executable, "-m", "mlflow", "db", "upgrade"]


class OlderStore(InputError):
    """A store that the installed MLflow could use after an upgrade."""


@dataclass(frozen=True)
class _Copy:
    uri: str
    commands: list[str]
    remark: str = ""


def _unused(file: Path) -> Path:
    numbered = (file.with_stem(f"{file.stem}-{number}") for number in count(2))
    return next(name for name in chain([file], numbered) if not os.path.lexists(name))


def another_store() -> str:
    """A sentence that offers a new file."""
    return f"Give the sweep another URI, as in tracking.uri=sqlite:///{_unused(Path('cklpe.db'))}"


def _file_copy(file: Path) -> _Copy:
    """Beside the file if possible, where it finds the same artifacts."""
    folder = file.parent if os.access(file.parent, os.W_OK) else Path.cwd()
    copy = _unused(folder / f"{file.stem}-upgraded{file.suffix}")
    # The newest rows may still be in a write-ahead log.
    endings = [ending for ending in ("", "-wal") if os.path.exists(f"{file}{ending}")]
    commands = [["cp", f"{file}{ending}", f"{copy}{ending}"] for ending in endings]
    if not os.access(file, os.W_OK):
        commands.append(["chmod", "u+w", *(f"{copy}{ending}" for ending in endings)])
    uri = sqlite_uri(copy)
    return _Copy(uri, [*map(shlex.join, commands), shlex.join([*_UPGRADE, client_uri(uri)])])


def _postgresql_copy(url: URL) -> _Copy | None:
    """Commands that upgrade a copy; None if an option of the URI is secret or names a database."""
    options = url.difference_update_query(["password"]).query
    # SQLAlchemy would write a space as +, which PostgreSQL's tools do not read.
    query = f"?{urlencode(options, doseq=True, quote_via=quote)}" if options else ""

    def address(driver: str, database: str | None) -> str:
        return f"{URL.create(driver, url.username, None, url.host, url.port, database)}{query}"

    name = f"{url.database}_upgraded"
    uri = address(url.drivername, name)
    if not url.database or "dbname" in options or without_passwords(uri) != uri:
        return None
    source = address("postgresql", url.database)
    dump = ["pg_dump", "--no-owner", "--no-acl", source]
    restore = ["psql", "-q", "-v", "ON_ERROR_STOP=1", address("postgresql", name)]
    commands = [
        shlex.join(["createdb", "--maintenance-db", source, name]),
        f"{shlex.join(dump)} | {shlex.join(restore)}",
        shlex.join([*_UPGRADE, uri]),
    ]
    has_password = url.password or "password" in url.query
    return _Copy(uri, commands, ", with the password in PGPASSWORD" if has_password else "")


def _upgrade_a_copy(uri: str) -> str:
    copy = None
    if file := sqlite_file(uri):
        copy = _file_copy(file)
    elif uri.startswith("postgresql"):
        copy = _postgresql_copy(make_url(uri))
    if copy is None:
        command = shlex.join([*_UPGRADE, "URI_OF_THE_COPY"])
        return f"copy the database with its own tools, run `{command}`, and use the copy"
    return (
        f"upgrade a copy{copy.remark}: `{' && '.join(copy.commands)}`, and switch to it: "
        f"`export MLFLOW_TRACKING_URI={shlex.quote(copy.uri)}`, with no tracking.uri"
    )


def _some(tables: frozenset[str]) -> str:
    return ", ".join(sorted(tables)[:3]) + (", ..." if len(tables) > 3 else "")


def _declared(pattern: str, files: Iterable[Path]) -> set[str]:
    texts = (file.read_text(encoding="utf-8") for file in files)
    return {name for text in texts for name in re.findall(pattern, text, re.MULTILINE)}


def looks_current(found: Contents) -> bool:
    """Guesses whether the store has the installed MLflow's schema, without importing MLflow.

    It searches MLflow's source files, which is far quicker. A wrong guess only changes how early
    `refuse_unless_current` runs.
    """
    folder = Path(str(distribution("mlflow").locate_file("mlflow/store")))
    scripts = list(folder.glob("db_migrations/versions/*.py"))
    revisions = _declared(r'^revision = "(\w+)"', scripts)
    newest = revisions - _declared(r'^down_revision = "(\w+)"', scripts)
    tables = _declared(r'__tablename__ = "(\w+)"', folder.glob("*/dbmodels/*.py"))
    return newest == {found.revision} and tables <= found.tables


def refuse_unless_current(uri: str, found: Contents, installed: InstalledSchema) -> None:
    """Refuses a store that is not empty, unless it has just the installed MLflow's schema."""
    missing = installed.tables - found.tables
    if found.revision == installed.revision and not missing:
        return

    def refusal(fault: str, way_on: str) -> str:
        store = without_passwords(uri)
        return f"The store {store} {fault}. It was left as it is. {another_store()}, or {way_on}."

    ours = f"MLflow {installed.version}"
    before_revisions = found.revision is None and found.tables == installed.first_tables
    if found.revision in installed.earlier_revisions or before_revisions:
        fault = (
            f"has an older schema (revision {found.revision or 'none'}) than {ours} needs "
            f"({installed.revision}), and an upgrade would lock out the MLflow that made it"
        )
        raise OlderStore(refusal(fault, _upgrade_a_copy(uri)))
    if found.revision == installed.revision:
        fault = f"has the revision of {ours}, but lacks tables ({_some(missing)})"
        raise InputError(refusal(fault, "restore a backup"))
    if not installed.first_tables <= found.tables:
        held = _some(found.tables) or f"revision {found.revision}"
        fault = f"holds other data ({held}) and is not MLflow's"
        raise InputError(refusal(fault, "that of an empty database"))
    if found.revision is None:
        fault = "has MLflow's tables, but no revision in alembic_version"
        raise InputError(refusal(fault, "restore a backup"))
    fault = f"has a schema (revision {found.revision}) that {ours} does not know, so likely newer"
    raise InputError(refusal(fault, "install the version of MLflow that made it"))
