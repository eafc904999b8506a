"""Runs whose artifact folder is gone, because the project has moved or is on another machine.

A database may be shared, so only runs that cklpe made are changed, and never an experiment.
"""

import os
import re
from pathlib import Path

import sqlalchemy as sql

from cklpe.sweep.tracking.address import sqlite_file
from cklpe.sweep.tracking.database import connect
from cklpe.sweep.tracking.local_store import artifact_folder, local_path
from cklpe.sweep.tracking.run_contents import FORMAT_TAG

_LOCAL = re.compile(
    r"(?P<folder>(?:file:|/|[A-Za-z]:[/\\]).*(?<=[/\\])mlruns)/(?P<run>(?:\d+/)?\w{32}/artifacts)"
)
_RUNS = sql.table("runs", sql.column("run_uuid"), sql.column("artifact_uri"))
_TAGS = sql.table("tags", sql.column("run_uuid"), sql.column("key"))


def _new_place(uri: str, location: str) -> Path | None:
    """Where in this project the artifacts at `location` belong, if their `mlruns` is gone."""
    parts = _LOCAL.fullmatch(location)
    if parts is None:
        return None
    file = sqlite_file(uri)
    here = artifact_folder(file) if file else Path.cwd() / "mlruns"
    recorded = local_path(parts["folder"])
    return None if recorded == here or os.path.exists(recorded) else here / parts["run"]


def _record(connection: sql.Connection, run_id: str, place: Path) -> None:
    """MLflow has no call for this."""
    connection.execute(
        _RUNS.update().where(_RUNS.c.run_uuid == run_id).values(artifact_uri=place.as_uri())
    )


def follow_moved_runs(uri: str) -> None:
    """Point the store at the artifacts that have moved here."""
    ours = sql.select(_TAGS.c.run_uuid).where(_TAGS.c.key == FORMAT_TAG)
    with connect(uri, writing=True) as connection, connection.begin():
        runs = connection.execute(_RUNS.select().where(_RUNS.c.run_uuid.in_(ours))).all()
        for run_id, location in runs:
            place = _new_place(uri, location)
            if place and place.is_dir():
                _record(connection, run_id, place)


def redirect(uri: str, run_id: str, location: str) -> bool:
    """Move a run here, if writing to its `location` would bring back a folder that is gone."""
    place = _new_place(uri, location)
    if place:
        with connect(uri, writing=True) as connection, connection.begin():
            _record(connection, run_id, place)
    return place is not None
