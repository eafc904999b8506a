"""JSON Lines, and JSON that is arrays of objects. Every value is read as text."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any

import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.names import fold
from cklpe.files.table import FORMATS, ROW, Request, Table, row_numbers
from cklpe.files.text import Text, TextBlock, cut_for_width, joined_for_width, parse_ahead

_KEY = r'"(?:[^"\\]|\\.)*"\s*:'
# A comma, or the array's end. Other arrays, of which some may be empty, follow it in joined files.
_AFTER_ITEM = re.compile(r"\s*(,\s*(?=\S)|\]\s*(\[\s*\]\s*)*(\Z|\[\s*(?=\S)))")
_ARRAY_BLOCK_BYTES = 2**22
_SEARCHED_BYTES = 2**23  # to search a block, polars reserves 16 times its size
_MANY_KEYS = 500
_RARE_SHARE = 0.01
# Polars refuses NaN, which Python writes, and would round very long integers.
_DECODER = json.JSONDecoder(
    parse_constant=str, parse_int=lambda digits: int(digits) if len(digits) < 19 else digits
)
_ENCODER = json.JSONEncoder(ensure_ascii=False)


def is_json(head: bytes) -> bool:
    return b"".join(head.lstrip()[:200].split()).startswith((b'{"', b"[{"))


def open_json(text: Text, titles: Collection[str]) -> Table:
    blocks = _array_as_lines(text) if text.head.lstrip().startswith(b"[") else text.blocks
    keys = _keys(blocks(), text.name)
    if not keys:
        raise InputError(f"{text.name} is empty. Give a table as {FORMATS}.")
    expected = set(map(fold, titles))
    # Rare keys may be the arms of wide policies, so they go only if the expected columns are there.
    if len(keys) > _MANY_KEYS and len(expected & set(map(fold, keys))) > 1:
        keys = _without_rare_keys(blocks(), expected, text)
    limits.refuse_many_columns(len(keys), text.name)

    def read(request: Request) -> Iterator[pl.DataFrame]:
        wanted = {column: keys[int(column)] for column in request.columns}
        parts = joined_for_width(cut_for_width(blocks(), len(wanted)), len(wanted))
        if request.rows is None:
            return parse_ahead(partial(_parse, text.name, wanted), parts)
        return (_parse(text.name, wanted, _first(block, request.rows)) for block in parts)

    return Table(text.name, [key.strip() for key in keys], read, typed=True)


def _first(block: TextBlock, rows: int) -> TextBlock:
    """A block without what follows its first `rows` lines, unless some of those are blank."""
    lines = block.data.split(b"\n", rows)[:rows]
    if block.lines <= rows or not all(line.strip() for line in lines):
        return block
    return TextBlock(block.row, rows, b"\n".join(lines))


def _array_as_lines(text: Text) -> Callable[[], Iterator[TextBlock]]:
    whole = bytearray()
    for block in text.blocks():
        whole += block.data
        limits.refuse_large_file(limits.PARSED_FILE_BYTES, len(whole), text.name)
    items = _array_items(whole.decode(), text.name)
    del whole
    blocks = list(_in_blocks(map(_dump, items)))
    return lambda: iter(blocks)


def _in_blocks(lines: Iterator[bytes]) -> Iterator[TextBlock]:
    row = 1
    count = 0
    data = bytearray()
    for line in lines:
        count += 1
        data += line + b"\n"
        if len(data) >= _ARRAY_BLOCK_BYTES:
            yield TextBlock(row, count, bytes(data))
            row += count
            count = 0
            data.clear()
    if count:
        yield TextBlock(row, count, bytes(data))


def _array_items(source: str, name: str) -> Iterator[Any]:
    """One at a time, since Python's objects take ten times the memory of their text."""
    place = source.index("{")
    while place < len(source):
        try:
            item, place = _DECODER.raw_decode(source, place)
        except (ValueError, RecursionError) as error:
            raise _not_an_object(name, getattr(error, "lineno", 1)) from None
        gap = _AFTER_ITEM.match(source, place)
        if gap is None:
            raise _not_an_object(name, source.count("\n", 0, place) + 1)
        yield item
        place = gap.end()


def _dump(record: Any) -> bytes:
    return _ENCODER.encode(record).encode(errors="replace")


def _not_an_object(name: str, row: int) -> InputError:
    return InputError(
        f"{name}, row {row}: not a JSON object. Write one object a line, and check that the "
        "file is not cut short."
    )


def _records(block: TextBlock, name: str) -> Iterator[tuple[int, dict[str, Any]]]:
    for row, line in enumerate(block.data.decode().split("\n"), start=block.row):
        if line and not line.isspace():
            try:
                record = _DECODER.decode(line)
            except (ValueError, RecursionError):
                record = None
            if not isinstance(record, dict):
                raise _not_an_object(name, row)
            yield row, record


def _keys(blocks: Iterator[TextBlock], name: str) -> list[str]:
    """The objects' keys in order of appearance. Only blocks that may hold new ones are parsed."""

    def spellings(block: TextBlock) -> tuple[TextBlock, list[str] | None]:
        if len(block.data) > _SEARCHED_BYTES:
            return block, None
        found = pl.Series([block.data.decode()]).str.extract_all(_KEY).explode().drop_nulls()
        return block, found.unique().to_list()

    keys: dict[str, None] = {}
    for block, spelled in parse_ahead(spellings, blocks):
        if not keys or spelled is None or any(k.rstrip(": \t")[1:-1] not in keys for k in spelled):
            for _, record in _records(block, name):
                keys |= dict.fromkeys(record)
    return list(keys)


def _without_rare_keys(blocks: Iterator[TextBlock], expected: set[str], text: Text) -> list[str]:
    """A column for every key would take memory that grows with the square of the rows."""
    counts = Counter(k for block in blocks for _, row in _records(block, text.name) for k in row)
    least = _RARE_SHARE * max(counts.values())
    keys = [key for key, count in counts.items() if count >= least or fold(key) in expected]
    if rare := len(counts) - len(keys):
        text.notices.note(f"{text.name}: {rare:,} keys that few rows have were ignored.")
    return keys


def _parse(name: str, wanted: dict[str, str], block: TextBlock) -> pl.DataFrame:
    schema = dict.fromkeys(wanted.values(), pl.String)
    rows = row_numbers(block.row, block.lines)
    frame = None if block.has_long_line else _read_lines(block.data, schema)
    if frame is None or len(frame) != block.lines:
        # Polars skips blank lines, refuses some values and takes many times the memory of a long
        # line, so Python rewrites the block for it.
        found = list(_records(block, name))
        rows = pl.Series(ROW, [row for row, _ in found], dtype=pl.Int64)
        lines = (_dump({k: v for k, v in record.items() if k in schema}) for _, record in found)
        frame = _read_lines(b"\n".join(lines), schema) if found else pl.DataFrame(schema=schema)
        if frame is None or (schema and len(frame) != len(rows)):
            raise InputError(
                f"{name}, rows {block.row} to {block.row + block.lines - 1} hold a value that "
                "cannot be read. Write flat objects of text and numbers."
            )
    return pl.DataFrame([rows, *(frame[key].alias(column) for column, key in wanted.items())])


def _read_lines(data: bytes, schema: dict[str, Any]) -> pl.DataFrame | None:
    try:
        return pl.read_ndjson(data, schema=schema)
    except pl.exceptions.PolarsError:
        return None
