"""Parquet: one file, or a folder of parts as Spark, Hive and DuckDB write it."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.content import Content, as_path
from cklpe.files.frames import from_scan
from cklpe.files.table import Table
from cklpe.notices import Notices

MAGIC = b"PAR1"
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# The endings of files that are unlikely to be data.
_REMARKS = ("", ".md", ".txt", ".log", ".crc", ".yaml", ".yml")


def _scan(path: Path | None) -> pl.LazyFrame:
    assert path is not None
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def open_parquet(content: Content) -> Table:
    stored = content.on_disk()
    table = from_scan(content.name, lambda: _scan(stored.path), "is a damaged Parquet file")
    with suppress(pl.exceptions.PolarsError):  # reading the rows reports the damage
        table = replace(table, length=_scan(stored.path).select(pl.len()).collect().item())
    return table


def open_folder(folder: Path, notices: Notices) -> Table:
    parts: list[Path] = []
    others: list[Path] = []
    for path in _files(folder, set()):
        with path.open("rb") as file:
            if file.read(len(MAGIC)) == MAGIC:
                parts.append(path)
            else:
                others.append(path)
    if not parts:
        raise InputError(f"{folder} is a folder with no Parquet files. Give a file in it.")
    for path in others:
        if path.suffix.lower() not in _REMARKS or path.name.startswith("part"):
            raise InputError(
                f"{path} is not Parquet, so its rows would be missing from {folder}. Export it "
                "again, or move it out of the folder."
            )
    if others:
        listed = ", ".join(str(path.relative_to(folder)) for path in others[:10])
        notices.note(f"{folder}: files that are not Parquet were passed over: {listed}.")
    size = sum(path.stat().st_size for path in parts)
    limits.refuse_past(limits.STREAMED_FILE_BYTES, size, f"{folder}, in bytes", "Split it.")

    scans = [_with_folder_columns(path, folder) for path in parts]
    titles = [set(scan.collect_schema()) for scan in scans]
    everything = set().union(*titles)
    for path, found in zip(parts, titles, strict=True):
        if found != everything:
            notices.note(
                f"{path} lacks the column {min(everything - found)!r} of other parts. "
                "Columns that a part lacks were read as blank."
            )
            break
    whole = pl.concat(scans, how="diagonal_relaxed")
    return from_scan(
        str(folder), lambda: whole, "has parts that are damaged or do not fit together"
    )


def _files(folder: Path, seen: set[Path]) -> Iterator[Path]:
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise InputError(
            f"{folder} is a Delta or Iceberg table, whose folder also keeps deleted rows. "
            "Export it as plain Parquet."
        )
    for name in sorted(os.listdir(folder)):
        if name.startswith(".") or (name.startswith("_") and "=" not in name):
            continue
        path = as_path(folder / name)
        # A link may lead to a part, or a folder, that has been read.
        if path is not None and path.resolve() not in seen:
            seen.add(path.resolve())
            yield from _files(path, seen) if path.is_dir() else [path]


def _with_folder_columns(path: Path, folder: Path) -> pl.LazyFrame:
    """A part, with a column for each `key=value` folder above it."""
    scan = _scan(path)
    try:
        stored = scan.collect_schema()
    except (pl.exceptions.PolarsError, OSError):
        raise InputError(f"{path} is a damaged Parquet file. Export it again.") from None
    pairs = (name.split("=", 1) for name in path.relative_to(folder).parts[:-1] if "=" in name)
    values = {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}
    return scan.with_columns(
        pl.lit(value, pl.String).alias(key) for key, value in values.items() if key not in stored
    )
