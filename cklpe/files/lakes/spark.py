"""The live files of a stream that Spark writes, and of a folder that Databricks commits to."""

import json
import os
import re
from itertools import takewhile
from pathlib import Path
from urllib.parse import unquote

from cklpe.files.lakes.snapshot import Snapshot, UnclearLogError

_LOG = "_spark_metadata"
_BATCH = re.compile(r"(\d+)(\.compact)?")
_MARKER = re.compile(r"_(started|committed)_(\d+)")
_JOB = re.compile(r"-tid-(\d+)-")


def is_stream(folder: Path) -> bool:
    return os.path.isdir(folder / _LOG)


def stream_snapshot(root: Path) -> Snapshot:
    """The log has a file for each batch. A compact one also lists all earlier batches."""
    paths = (root / _LOG).iterdir()
    batches = {int(found[1]): path for path in paths if (found := _BATCH.fullmatch(path.name))}
    first = max((number for number, path in batches.items() if path.suffix), default=0)
    live = set()
    for number in range(first, max(batches, default=0) + 1):
        if number not in batches:
            raise UnclearLogError("batches are missing from its log")
        version, *lines = batches[number].read_bytes().splitlines()
        if version != b"v1":
            raise UnclearLogError("it needs a newer reader")
        for entry in map(json.loads, filter(None, lines)):
            if entry.get("action") == "delete":
                live.discard(_below(entry["path"], root))
            else:
                live.add(_below(entry["path"], root))
    return Snapshot(live)


def _below(uri: str, root: Path) -> str:
    """The log has absolute paths, though the folder may have been moved or copied since."""
    *folders, name = unquote(uri).split("/")
    partitions = list(takewhile(lambda folder: "=" in folder, reversed(folders)))[::-1]
    # The folder itself may have a name such as `run=7`.
    tails = ("/".join([*partitions[start:], name]) for start in range(len(partitions) + 1))
    return next((tail for tail in tails if (root / tail).exists()), "/".join([*partitions, name]))


def has_markers(folder: Path) -> bool:
    return any(_MARKER.fullmatch(path.name) for path in folder.glob("_*"))


def marked_snapshot(folder: Path) -> Snapshot:
    """A job leaves `_started_ID` first, and then `_committed_ID` with the files that it changed."""
    names = {path.name for path in folder.iterdir() if path.is_file()}
    markers = {found for name in names if (found := _MARKER.fullmatch(name))}
    added = set()
    dead = set()
    for marker in markers:
        if marker[1] == "committed":
            changes = json.loads((folder / marker[0]).read_bytes())
            added.update(changes["added"])
            dead.update(changes["removed"])
    # The markers of old jobs are cleared away, along with their dead files.
    jobs = {marker[2] for marker in markers}
    dead |= {name for name in names - added if (job := _JOB.search(name)) and job[1] in jobs}
    return Snapshot({name for name in names - dead if not name.startswith(("_", "."))}, dead)
