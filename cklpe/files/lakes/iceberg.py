"""The live files of an Iceberg table: those in the manifests of its current snapshot.

This follows the Iceberg table spec, under "Scan Planning".
"""

import gzip
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cklpe.files.lakes.snapshot import Snapshot, UnclearLogError

_METADATA = "metadata/*.metadata.json*"
_VERSION = re.compile(r"(?:v|(?=\d{5}))(\d+)(-[\w-]+)?(\.gz)?\.metadata\.json(\.gz)?")
_DELETED = 2  # an entry's status
_NEWEST_FORMAT = 3


def is_root(folder: Path) -> bool:
    return any(_VERSION.fullmatch(path.name) for path in folder.glob(_METADATA))


def snapshot(root: Path) -> Snapshot:
    metadata = _latest_metadata(root)
    if metadata["format-version"] > _NEWEST_FORMAT:
        raise UnclearLogError("it needs a newer reader")
    live = {}  # with each file's partition and sequence number
    dead = set()
    # The sequence number of the latest delete file, by what it covers: a data file, a partition,
    # or None for the whole table. It applies to data files that are no newer.
    deletes: dict[Any, int] = defaultdict(lambda: -1)
    for manifest in _manifests(root, metadata):
        for entry in _records(root / _below(manifest["manifest_path"], metadata)):
            file = entry["data_file"]
            name = _below(file["file_path"], metadata)
            partition = (manifest.get("partition_spec_id"), *file["partition"].values())
            number = entry.get("sequence_number")
            if number is None:
                number = manifest.get("sequence_number", 0)
            if entry["status"] == _DELETED:
                dead.add(name)
            elif not file.get("content"):
                live[name] = partition, number
            else:
                scope: Any = partition if file["partition"] else None
                if target := file.get("referenced_data_file"):
                    scope = _below(target, metadata)
                deletes[scope] = max(deletes[scope], number)
    amended = {
        name
        for name, (partition, number) in live.items()
        if max(deletes[name], deletes[partition], deletes[None]) >= number
    }
    return Snapshot(set(live), dead - live.keys(), amended, _has_other_columns(metadata))


def _latest_metadata(root: Path) -> dict[str, Any]:
    """A catalog points at it, but the files are also numbered."""
    versions = defaultdict(list)
    for path in root.glob(_METADATA):
        if found := _VERSION.fullmatch(path.name):
            versions[int(found[1])].append(path)
    # Two first versions are left by a table that was dropped and made again.
    if len(versions[max(versions)]) > 1 or len(versions[min(versions)]) > 1:
        raise UnclearLogError("only its catalog knows its current version")
    data = versions[max(versions)][0].read_bytes()
    return dict(json.loads(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data))


def _manifests(root: Path, metadata: dict[str, Any]) -> Iterator[dict[str, Any]]:
    for version in metadata.get("snapshots", ()):
        if version["snapshot-id"] != metadata.get("current-snapshot-id"):
            continue
        if "manifest-list" in version:
            yield from _records(root / _below(version["manifest-list"], metadata))
        else:
            yield from ({"manifest_path": path} for path in version["manifests"])


def _records(path: Path) -> Iterator[Any]:
    import fastavro

    with path.open("rb") as file:
        yield from fastavro.reader(file)


def _below(uri: str, metadata: dict[str, Any]) -> str:
    """The path below the table's folder, which may have been moved. Absolute if it is elsewhere."""
    path, location = (re.sub(r"^(\w+:)?/*", "/", text) for text in (uri, metadata["location"]))
    return path.removeprefix(location.rstrip("/") + "/")


def _has_other_columns(metadata: dict[str, Any]) -> bool:
    """Whether a column was ever renamed or dropped."""
    titles = {
        schema["schema-id"]: {(field["id"], field["name"]) for field in schema["fields"]}
        for schema in metadata.get("schemas", ())
    }
    return any(old - titles[metadata["current-schema-id"]] for old in titles.values())
