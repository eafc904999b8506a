"""Opening a file, a folder or a frame as a `Table`. A file's format is told from its content."""

from collections.abc import Collection
from typing import Any

from cklpe.errors import InputError
from cklpe.files import parquet, vowpal, workbooks
from cklpe.files.content import Content, as_path, open_content
from cklpe.files.delimited import open_delimited
from cklpe.files.frames import is_records, open_frame
from cklpe.files.json_lines import is_json
from cklpe.files.table import Table
from cklpe.files.text import Text
from cklpe.notices import Notices

__all__ = ["as_path", "is_records", "open_table"]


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
    if content.start.startswith(parquet.MAGIC):
        return parquet.open_parquet(content)
    if content.start.startswith(workbooks.MAGIC):
        return workbooks.open_workbook(content, titles, notices)
    text = Text(content, notices)
    if is_json(text.head) or text.name.lower().endswith((".jsonl", ".ndjson")):
        return vowpal.open_json_or_events(text, titles)
    if vowpal.is_vowpal_text(text.head, titles):
        return vowpal.open_vowpal_text(text)
    return open_delimited(text, titles)
