"""Parquet: one file, or a folder of parts as Spark, Hive and DuckDB write it."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.content import Content, as_path
from cklpe.files.frames import from_scan
from cklpe.files.lakes.live import live_files
from cklpe.files.table import Table
from cklpe.notices import Notices

MAGIC = b"PAR1"
# A footer's end, its length (over 31), the marks that end one file and start the next, a header.
_SEAM = re.compile(rb"(?s)\x00(?![\x00-\x1f]\x00\x00)...[\x00-\x0f]PAR1PAR1\x15")
# Limits on the time that the search for it takes.
_MOST_SEARCHED_BYTES = 2**24
_MOST_PARTS = 64
_SLACK_BYTES = 2**16
_SUMMARIES = ("_metadata", "_common_metadata")  # Parquet files without rows
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# The endings of files that are unlikely to be data.
_REMARKS = ("", ".md", ".txt", ".log", ".crc", ".yaml", ".yml")


def _scan(path: Path | None) -> pl.LazyFrame:
    assert path is not None
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


def open_parquet(content: Content) -> Table:
    stored = content.on_disk()
    _refuse_joined(stored)
    table = _table(content.name, lambda: _scan(stored.path), "is a damaged Parquet file")
    return replace(table, original=partial(_original, stored, table))


def _original(stored: Content, table: Table, columns: Sequence[str]) -> Any:
    """Polars would lose the order of the categories that pandas saved."""
    import pyarrow.parquet

    assert table.original
    frame = table.original(columns)
    categorical = [column for column in columns if frame[column].dtype == "category"]
    if categorical:
        with pyarrow.parquet.ParquetFile(stored.path) as file:
            for column in categorical:
                cells = file.read([file.schema_arrow.names[int(column)]]).column(0)
                if getattr(cells.type, "ordered", False) and not frame[column].cat.ordered:
                    frame[column] = cells.to_pandas()
    return frame


def _table(name: str, scan: Callable[[], pl.LazyFrame], fault: str) -> Table:
    table = from_scan(name, scan, fault)
    limits.refuse_many_columns(len(table.header), name)
    with suppress(pl.exceptions.PolarsError):  # reading the rows reports the damage
        table = replace(table, length=scan().select(pl.len()).collect().item())
    return table


def _refuse_joined(content: Content) -> None:
    """The last footer would describe the first file's bytes, and no other rows be read.

    That fails as damage unless the files are laid out alike, and so about as long. In a large one,
    a seam is therefore sought only where one of so many equal parts would end.
    """
    assert content.path
    size = content.path.stat().st_size
    windows = [(0, size)]
    if size > _MOST_SEARCHED_BYTES:
        ends = (size // parts for parts in range(2, _MOST_PARTS + 1))
        windows = [(max(end - _SLACK_BYTES, 0), 2 * _SLACK_BYTES) for end in ends]
    with content.path.open("rb") as file:
        for start, length in windows:
            file.seek(start)
            data = file.read(length)
            if 2 * MAGIC in data and _SEAM.search(data):
                raise InputError(
                    f"{content.name} is several Parquet files joined, as by `cat`. Give the files "
                    "themselves, or their folder."
                )


def open_folder(folder: Path, notices: Notices) -> Table:
    parts: list[Path] = []
    others: list[Path] = []
    seen = {folder.resolve()}
    files = list(_files(folder, seen, notices))
    for path in live_files(folder, files, seen, notices):
        (parts if _is_parquet(path) else others).append(path)
    if not parts:
        raise InputError(f"{folder} is a folder with no Parquet files. Give a file in it.")
    for path in others:
        if path.suffix.lower() not in _REMARKS or path.name.startswith("part"):
            raise InputError(
                f"{path} is not Parquet, so its rows would be missing from {folder}. Export it "
                "again, or move it out of the folder."
            )
    if others:
        names = ", ".join(str(path.relative_to(folder)) for path in others[:10])
        notices.note(f"{folder}: files that are not Parquet were passed over: {names}.")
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
    return _table(str(folder), lambda: whole, "has parts that are damaged or do not fit together")


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _files(folder: Path, seen: set[Path], notices: Notices) -> Iterator[Path]:
    for name in sorted(os.listdir(folder)):
        if name.startswith(".") or (name.startswith("_") and "=" not in name):
            _mention_hidden_rows(folder / name, notices)
            continue
        path = as_path(folder / name)
        # A link may lead to a part, or a folder, that has been read.
        if path is not None and path.resolve() not in seen:
            seen.add(path.resolve())
            yield from _files(path, seen, notices) if path.is_dir() else [path]


def _mention_hidden_rows(path: Path, notices: Notices) -> None:
    """Jobs write under hidden names, and rename their files once they are done."""
    with suppress(OSError):
        if path.name == "_temporary" and any(inner.is_file() for inner in path.rglob("*")):
            notices.warn(
                f"{path} holds files of a job that failed or is still running. They were not "
                "read; check that no rows are missing."
            )
        elif path.name not in _SUMMARIES and path.is_file() and _is_parquet(path):
            notices.warn(f"{path} was not read, as its name hides it. Rename it if its rows count.")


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
