"""Opening a file, a folder or a frame as a `Table`. A file's format is told from its content."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import Any

import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits, parquet, vowpal, workbooks
from cklpe.files.content import Content, as_path, open_content
from cklpe.files.delimited import open_delimited
from cklpe.files.frames import is_records, open_frame
from cklpe.files.grid import count_rows
from cklpe.files.json_lines import is_json
from cklpe.files.lakes.live import live_files
from cklpe.files.table import Request, Table
from cklpe.files.text import Text
from cklpe.notices import Notices

__all__ = ["as_path", "is_records", "open_loaded_table", "open_table"]

_COPIES = 3  # of a loaded table, as it is trimmed and its numbers are read
_VIEW_BYTES = 16  # which polars takes for a cell of text, beside the text


def open_table(source: Any, label: str, titles: Collection[str], notices: Notices) -> Table:
    """`source` as a table. `titles` are the expected columns, by which the header is found.

    Reading the table may add to `notices` later, as a guessed encoding can first show far down.
    """
    content = source if isinstance(source, Content) else open_content(source)
    if content is None:
        folder = as_path(source)
        if folder is None:
            return open_frame(source, label)
        try:
            return parquet.open_folder(folder, notices)
        except OSError as error:
            raise InputError(f"{folder} cannot be read: {error}. Check its permissions.") from None
    is_parquet = content.start.startswith(parquet.MAGIC)
    file = content.origin
    if file is not None and (is_parquet or file.resolve().name.startswith("part-")):
        live_files(file, [file], (), notices)  # refuses a dead one
    if is_parquet:
        return parquet.open_parquet(content)
    if content.start.startswith(workbooks.MAGIC):
        return workbooks.open_workbook(content, titles, notices)
    text = Text(content, notices)
    if is_json(text.head) or text.name.lower().endswith((".jsonl", ".ndjson")):
        return vowpal.open_json_or_events(text, titles)
    if vowpal.is_vowpal_text(text.head, titles):
        return vowpal.open_vowpal_text(text)
    return open_delimited(text, titles)


def open_loaded_table(source: Any, label: str, titles: Collection[str], notices: Notices) -> Table:
    """As `open_table`, under the limits of a table that will be in memory whole."""
    content = open_content(source)
    if content is not None and not content.start.startswith(parquet.MAGIC):
        content = content.within(limits.LOADED_FILE_BYTES)
    table = open_table(content or source, label, titles, notices)
    if content is None and as_path(source) is None:  # it is in memory already
        return table

    def read(request: Request) -> Iterator[pl.DataFrame]:
        if request.rows is None:
            cells = count_rows(table) * len(request.columns)
            fix = "Leave out the rows and columns that are not needed."
            limits.refuse_past(limits.LOADED_CELLS, cells, f"{table.name}, rows × columns", fix)
            if table.length is None:  # then it is text, and plain to see how much it takes at least
                limits.require_memory(_COPIES * _VIEW_BYTES * cells, table.name)
        held = 0
        for piece in table.read(request):
            texts = piece.dtypes.count(pl.String())
            held += int(piece.estimated_size()) + _VIEW_BYTES * len(piece) * texts
            limits.require_memory((_COPIES - 1) * held, table.name)
            yield piece

    return replace(table, read=read)
