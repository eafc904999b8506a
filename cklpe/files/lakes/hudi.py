"""The live files of a Hudi table: the last committed version in each file group.

This follows Hudi's technical specification, under "Timeline" and "File Layout".
"""

import io
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from cklpe.files.lakes.snapshot import Snapshot, UnclearLogError

_LOG = ".hoodie"
_INSTANT = re.compile(
    r"(?P<time>\d+)(_\d+)?\.(?P<action>\w+)(?P<pending>\.requested|\.inflight)?", re.ASCII
)
_COMMITS = ("commit", "deltacommit", "replacecommit")
_BASE_FILE = re.compile(r"(?P<group>[^.].*)_\d+-\d+-\d+_(?P<time>\d+)\.parquet")
# Changes to a group's rows, in a hidden file or, in later versions, a visible one.
_LOG_FILE = re.compile(r"\.?(?P<group>[^._][^_]*)_(\d+-\d+-\d+_\d+_\d+\.|\d+\.log\.).*")


def is_root(folder: Path) -> bool:
    return os.path.isdir(folder / _LOG)


def snapshot(root: Path) -> Snapshot:
    paths = [*root.glob(f"{_LOG}/*"), *root.glob(f"{_LOG}/timeline/*")]
    instants = [(found, path) for path in paths if (found := _INSTANT.fullmatch(path.name))]
    commits = {
        found["time"]: path
        for found, path in instants
        if found["action"] in _COMMITS and not found["pending"]
    }
    if not commits:
        raise UnclearLogError("its timeline has no commit")
    oldest = min(commits)
    pending = {found["time"] for found, _ in instants} - commits.keys()
    replaced = {group for path in commits.values() for group in _replaced_groups(path)}

    versions: dict[PurePosixPath, dict[str, list[str]]] = {}  # by group, then by time
    changes: dict[PurePosixPath, str] = {}  # a log file of each group that has any
    for path in _files(root):
        if found := _BASE_FILE.fullmatch(path.name):
            time = found["time"]
            # Old commits leave the timeline for an archive.
            if time in commits or (time < oldest and time not in pending):
                group = versions.setdefault(path.with_name(found["group"]), {})
                group.setdefault(time, []).append(str(path))
        elif found := _LOG_FILE.fullmatch(path.name):
            changes[path.with_name(found["group"])] = str(path)

    live = {key: times[max(times)] for key, times in versions.items() if key not in replaced}
    if any(len(names) > 1 for names in live.values()):
        raise UnclearLogError("two attempts wrote the same version of a file")
    amended = {live.get(key, [name])[0] for key, name in changes.items() if key not in replaced}
    return Snapshot({names[0] for names in live.values()} | amended, amended=amended)


def _files(root: Path) -> Iterator[PurePosixPath]:
    for folder, folders, names in os.walk(root):
        folders[:] = [name for name in folders if name != _LOG]
        below = PurePosixPath(Path(folder).relative_to(root).as_posix())
        yield from (below / name for name in names)


def _replaced_groups(commit: Path) -> Iterator[PurePosixPath]:
    """Those that an overwrite or a clustering ended. Hudi 1 writes Avro where 0 wrote JSON."""
    if commit.suffix != ".replacecommit":
        return
    data = commit.read_bytes()
    details: Any
    if data.startswith(b"Obj\x01"):
        import fastavro

        details = next(fastavro.reader(io.BytesIO(data)))
    else:
        details = json.loads(data)
    for partition, groups in (details["partitionToReplaceFileIds"] or {}).items():
        yield from (PurePosixPath(partition, group) for group in groups)
