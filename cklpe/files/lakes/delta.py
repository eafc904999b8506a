"""The live files of a Delta table: the last checkpoint, and the commits after it, replayed.

This follows PROTOCOL.md of Delta Lake, under "Checkpoints" and "Action Reconciliation".
"""

import json
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote, urlsplit

from cklpe.files.lakes.snapshot import Snapshot, UnclearLogError

_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d+)\.json")
_CHECKPOINT = re.compile(
    r"(?P<version>\d+)\.checkpoint(\.\d{10}\.(?P<parts>\d{10})|\.(?P<id>[\w-]+))?\.(parquet|json)"
)
# The features that do not bear on which rows are live, and those that are looked at here.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantShredding",
    "variantType",
}


def is_root(folder: Path) -> bool:
    return os.path.isdir(folder / _LOG)


def snapshot(root: Path) -> Snapshot:
    live: dict[str, str | None] = {}  # with each file's deletion vector
    dead = set()
    latest: dict[str, Any] = {}  # the last action of each kind
    for path in _log_files(root / _LOG):
        for action in _actions(path):
            latest |= action
            if added := action.get("add"):
                live[_path(added, root)] = _deletion_vector(added)
            if removed := action.get("remove"):
                name = _path(removed, root)
                dead.add(name)
                # A commit that deletes rows adds and removes the same file, in any order.
                if name in live and live[name] == _deletion_vector(removed):
                    del live[name]
    _require_known(latest.get("protocol", {}))
    return Snapshot(
        live=set(live),
        dead=dead - live.keys(),
        amended={name for name, vector in live.items() if vector},
        has_other_columns=_has_other_columns(latest.get("metaData", {}), set(live)),
    )


def _log_files(log: Path) -> list[Path]:
    """The parts of the last whole checkpoint, then the later commits."""
    commits = {}
    checkpoints = defaultdict(list)
    for path in log.iterdir():
        if found := _COMMIT.fullmatch(path.name):
            commits[int(found[1])] = path
        elif found := _CHECKPOINT.fullmatch(path.name):
            key = int(found["version"]), int(found["parts"] or 1), found["id"] or ""
            checkpoints[key].append(path)
    whole = [key for key, parts in checkpoints.items() if len(parts) == key[1]]
    start = max(whole, default=(-1, 0, ""))
    later = sorted(version for version in commits if version > start[0])
    if not (whole or later) or later != list(range(start[0] + 1, start[0] + 1 + len(later))):
        raise UnclearLogError("commits are missing from its log")
    return [*checkpoints[start], *(commits[version] for version in later)]


def _actions(path: Path) -> Iterator[dict[str, Any]]:
    if path.suffix == ".json":
        actions = [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]
    else:
        import pyarrow.parquet

        file = pyarrow.parquet.ParquetFile(path)
        fields = [
            f"{kind}.{key}" for kind in ("add", "remove") for key in ("path", "deletionVector")
        ]
        actions = file.read([*fields, "protocol", "metaData", "sidecar"]).to_pylist()
    for action in actions:
        yield {kind: details for kind, details in action.items() if details}
        if sidecar := action.get("sidecar"):
            name = PurePosixPath(unquote(sidecar["path"])).name
            yield from _actions(path.parent / "_sidecars" / name)


def _path(action: dict[str, Any], root: Path) -> str:
    """A URI, which is absolute where one table borrows the files of another."""
    uri = action["path"]
    if not re.match(r"(\w+:)?/", uri):
        return unquote(uri)
    path = Path(unquote(urlsplit(uri).path))
    return (path.relative_to(root) if path.is_relative_to(root) else path).as_posix()


def _deletion_vector(action: dict[str, Any]) -> str | None:
    vector = action.get("deletionVector")
    return f"{vector['pathOrInlineDv']}@{vector.get('offset')}" if vector else None


def _require_known(protocol: dict[str, Any]) -> None:
    features = {name.removesuffix("-preview") for name in protocol.get("readerFeatures") or ()}
    if unknown := features - _KNOWN_FEATURES:
        raise UnclearLogError(f"it uses the feature {min(unknown)!r}")
    if protocol.get("minReaderVersion", 1) > 3:
        raise UnclearLogError("it needs a newer reader")


def _has_other_columns(metadata: dict[str, Any], live: set[str]) -> bool:
    """With column mapping, or where only the log holds the columns that it is partitioned by."""
    settings = dict(metadata.get("configuration") or {})
    if settings.get("delta.columnMapping.mode", "none") != "none":
        return True
    partitions = metadata.get("partitionColumns") or ()
    return any(f"{column}=" not in unquote(name) for column in partitions for name in live)
