"""Leaving out the dead files of any table that files lie in, however deep and through any link."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from cklpe.errors import InputError, describe
from cklpe.files.lakes import delta, hudi, iceberg, spark
from cklpe.files.lakes.snapshot import Snapshot, UnclearLogError
from cklpe.notices import Notices

_EXPORT = "Export the rows that you want as plain Parquet, into another folder."
_UUID = r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}"
_WRITTEN_BY_A_JOB = re.compile(rf"=|(^|/)part|{_UUID}")
_BOOKKEEPING = re.compile(r"^metadata/|\.(bin|puffin)$")
# Which of their files are live is kept in a database, or in a form that is not read here.
_REFUSED = {
    "a transactional Hive table": r"/(base|(delete_)?delta_\d{7,})_\d{7,}[^/]*/[^/]*$",
    "a Paimon table": r"/bucket-\d+/(data|changelog)-[^/]*$",
    "a DuckLake table": rf"/ducklake-{_UUID}[^/]*$",
    "the attempts of an unfinished job": r"/_temporary/\d+/",
}


class _Format(NamedTuple):
    title: str
    is_root: Callable[[Path], bool]
    snapshot: Callable[[Path], Snapshot]
    has_subfolders: bool = True


_FORMATS = (
    _Format("Delta table", delta.is_root, delta.snapshot),
    _Format("Hudi table", hudi.is_root, hudi.snapshot),
    _Format("Iceberg table", iceberg.is_root, iceberg.snapshot),
    _Format("Spark stream", spark.is_stream, spark.stream_snapshot),
    _Format("Databricks folder", spark.has_markers, spark.marked_snapshot, has_subfolders=False),
)


class _Lake(NamedTuple):
    root: Path
    kind: _Format

    def __str__(self) -> str:
        return f"the {self.kind.title} {self.root}"


def live_files(
    source: Path, files: Sequence[Path], folders: Collection[Path], notices: Notices
) -> list[Path]:
    """Those of `files` whose rows are live, or a refusal where that is not sure.

    Args:
        source: The file or folder that was given.
        folders: Those that were searched for `files`, resolved. No live file may be missing there.
    """
    lake_of = cache(_lake_of)
    members: dict[_Lake, dict[str, Path]] = defaultdict(dict)
    for file in files:
        # A link may lead into a table, and one in a table may lead out of it.
        as_given = Path(os.path.abspath(file))
        for path in (file.resolve(), file.parent.resolve() / file.name, as_given):
            _refuse_by_name(source, path)
            if lake := lake_of(path.parent):
                members[lake][path.relative_to(lake.root).as_posix()] = file
                break
    left_out = set()
    for lake, named in members.items():
        kept = _live_names(source, lake, set(named), folders, notices)
        left_out |= {file for name, file in named.items() if name not in kept}
    if left_out and len(left_out) == len(files):
        raise InputError(
            f"{source} holds no live rows of {next(iter(members))}: they were overwritten, deleted "
            "or never committed. Give the table's folder, or that of a live partition."
        )
    return [file for file in files if file not in left_out]


def _refuse_by_name(source: Path, path: Path) -> None:
    for kind, pattern in _REFUSED.items():
        if re.search(pattern, path.as_posix()):
            raise InputError(f"{source} has files of {kind}, whose rows may be dead. {_EXPORT}")


def _lake_of(folder: Path) -> _Lake | None:
    for kind in _FORMATS:
        for root in (folder, *folder.parents) if kind.has_subfolders else (folder,):
            if kind.is_root(root):
                return _Lake(root, kind)
    return None


def _live_names(
    source: Path, lake: _Lake, names: set[str], folders: Collection[Path], notices: Notices
) -> set[str]:
    snapshot = _snapshot(source, lake)
    is_known = names & snapshot.live or names & snapshot.dead
    if not is_known and not any(map(_WRITTEN_BY_A_JOB.search, names)):
        notices.note(f"{source} lies in {lake} but is no part of it, so it was read as it is.")
        return names
    due = snapshot.live & names
    for name in snapshot.live - names if folders else ():
        if any(folder in folders for folder in (lake.root / name).resolve().parents):
            due.add(name)
    if amended := due & snapshot.amended:
        raise InputError(
            f"{source}: {lake} keeps deletes or updates for {min(amended)} in other files, which "
            f"cannot be applied here. {_EXPORT}"
        )
    if missing := due - names:
        raise InputError(
            f"{source} lacks {min(missing)}, a live file of {lake}. Copy the whole table again."
        )
    if snapshot.has_other_columns:
        problem = f"{source}: the files of {lake} may not have the columns that it now has."
        if lake.root.resolve() in folders:
            raise InputError(f"{problem} {_EXPORT}")
        notices.warn(f"{problem} They were read under the titles in the files; check those.")
    dead = [name for name in names - due if not _BOOKKEEPING.search(name)]
    if dead:
        notices.note(
            f"{source}: left out files that are not live in {lake}: {len(dead):,}, such as "
            f"{min(dead)}."
        )
    return due


def _snapshot(source: Path, lake: _Lake) -> Snapshot:
    try:
        snapshot = lake.kind.snapshot(lake.root)
        if any(name.startswith("/") for name in snapshot.live):
            raise UnclearLogError("some of its files lie outside its folder")
    except UnclearLogError as error:
        cause = str(error)
    except Exception as error:  # JSON, Avro and Parquet of any shape fail in many ways
        cause = f"its log cannot be read ({describe(error)[:200]})"
    else:
        return snapshot
    raise InputError(f"{source}: the live rows of {lake} cannot be told, as {cause}. {_EXPORT}")
