"""Delimited text as people save it: any common encoding and separator, with titles on top."""

import codecs
import csv
import io
from collections import Counter
from itertools import islice
from pathlib import Path

from cklpe.errors import InputError

GUESSED_ENCODING = (
    "is not UTF-8 and was read as Windows-1252. If names look wrong, save it as UTF-8."
)
_HEAD_BYTES = 1 << 22
_HEAD_RECORDS = 60
_SEPARATORS = "\t;|,"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def head_of(source: Path | bytes) -> bytes:
    if isinstance(source, bytes):
        return source[:_HEAD_BYTES]
    with source.open("rb") as file:
        return file.read(_HEAD_BYTES)


def is_plain_utf8(head: bytes) -> bool:
    """Whether a file that begins like this can be parsed as it is, with no copy in memory."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return b"\0" not in head and b"\n" in head and b"\r\r" not in head


def to_utf8(raw: bytes, name: str, notes: list[str]) -> bytes:
    """`raw` as UTF-8 with plain line ends. A guessed code page is recorded in `notes`."""
    encoding = next((found for mark, found in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:400].count(0) > len(raw[:400]) // 4:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        # Windows-1252 is a safe guess only if nothing in the file looks like another encoding.
        if b"\0" not in raw and not raw.decode(errors="ignore").isascii():
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{name}, row {line}: the text is not UTF-8, and its encoding is unclear. "
                "Save the file as UTF-8."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        notes.append(f"{name} {GUESSED_ENCODING}")
    text = text.rstrip("\x1a")
    if "\0" in text:
        raise InputError(
            f"{name} holds NUL bytes, so it is not a table of text. "
            "Save it as CSV, TSV, Parquet, xlsx or JSON Lines."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").encode()


def split(
    text: str, separator: str, name: str, *, most: int | None = None
) -> tuple[list[list[str]], list[int]]:
    """The records, blank ones included, and the lines before each (and before the end)."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    records, lines_before = [], [0]
    try:
        for record in islice(reader, most):
            records.append(record)
            lines_before.append(reader.line_num)
        # An open quote swallows the rest of the file into one last field.
        unclosed = lines_before[-2] if records and _is_swallowed(records[-1], text) else None
    except csv.Error:
        unclosed = lines_before[-1]
    if most is None and unclosed is not None:
        raise InputError(
            f"{name}, row {unclosed + 1}: a quote is never closed. Add the missing one."
        )
    return records, lines_before


def _is_swallowed(last_record: list[str], text: str) -> bool:
    return bool(last_record) and "\n" in last_record[-1] and not text.rstrip().endswith('"')


def find_separator(content: bytes) -> str:
    """The separator that gives the most records the same number of fields."""
    text = content[:_HEAD_BYTES].decode("utf-8-sig", errors="ignore")

    def agreement(separator: str) -> int:
        records, _ = split(text, separator, "", most=_HEAD_RECORDS)
        return max(Counter(len(r) for r in records if len(r) > 1).values(), default=0)

    # On a tie the comma loses, since it may be a decimal comma.
    return max(_SEPARATORS, key=agreement)
