"""Quotes in delimited text. Polars is given only regular ones, since others make it lose rows.

A quote opens a field only at its start, after any spaces. Elsewhere it is an inch mark or the like.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.text import TextBlock, count_lines

QUOTE, NEWLINE = ord('"'), ord("\n")
_OPENING = re.compile(rb' *"')
_NUMBER = re.compile(rb'(?i)[ "$]*([-+]?[.,]?\d[\d.,e+-]*|true|false|yes|no)[ "%]*')


class Record(NamedTuple):
    fields: list[bytes]
    end: int  # where its line end is
    stray: bool  # whether a quote took in line ends and separators, then closed in mid-field


def read_record(data: bytes, start: int, separator: bytes) -> Record | None:
    """The record that begins at `start`, or None if a quote in it is not closed.

    Past the limit on columns, the rest of its line is one field.
    """
    fields: list[bytes] = []
    place = start
    end = _find(data, b"\n", start, len(data))
    stray = False
    last_quote = data.rfind(b'"', start, end)
    while place <= last_quote and len(fields) < limits.COLUMNS:
        plain_end = data.rfind(separator, place, data.find(b'"', place))
        if plain_end >= 0:  # the fields before the next quote, at once
            fields += data[place:plain_end].split(separator, limits.COLUMNS - len(fields))
            place = plain_end + 1
        quoted = b""
        if opening := _OPENING.match(data, place):
            close = data.find(b'"', opening.end())
            while close >= 0 and data[close + 1 : close + 2] == b'"':
                close = data.find(b'"', close + 2)
            if close < 0:
                return None
            quoted = data[opening.end() : close].replace(b'""', b'"')
            place = close + 1
            if place > end:
                end = _find(data, b"\n", place, len(data))
                last_quote = data.rfind(b'"', place, end)
        stop = _find(data, separator, place, end)
        stray |= b"\n" in quoted and separator in quoted and bool(data[place:stop].strip())
        fields.append(quoted + data[place:stop])
        if stop == end:
            return Record(fields, end, stray)
        place = stop + 1
    rest = data[place:end].split(separator, max(limits.COLUMNS - len(fields), 0))
    return Record(fields + rest, end, stray)


def _find(data: bytes, mark: bytes, start: int, end: int) -> int:
    place = data.find(mark, start, end)
    return end if place < 0 else place


def with_regular_quotes(
    blocks: Iterable[TextBlock], separator: bytes, name: str
) -> Iterator[TextBlock]:
    """Blocks of whole records.

    One that spans n lines is followed by n - 1 blank ones, so that there are as many records as
    the file has lines.
    """
    rest = TextBlock(0, 0, b"")
    for block in blocks:
        if rest.data:
            block = TextBlock(rest.row, rest.lines + block.lines, rest.data + block.data)
        elif b'"' not in block.data or _is_regular(block.data, separator):
            yield block
            continue
        whole, rest = _rewrite(block, separator, name)
        if whole.lines:
            yield whole
        what = f"{name}, row {rest.row}, bytes in one row"
        limits.refuse_past(limits.ROW_BYTES, len(rest.data), what, "Check that its quotes close.")
    if rest.data:
        raise InputError(f"{name}, row {rest.row}: a quote is never closed. Add the missing one.")


def _is_regular(data: bytes, separator: bytes) -> bool:
    """Whether quotes come in pairs, each around a whole field and within one line."""
    codes = np.frombuffer(b"\n" + data + b"\n", np.uint8)
    quotes = np.flatnonzero(codes == QUOTE)
    edge = np.zeros(256, dtype=bool)
    edge[[QUOTE, NEWLINE, *separator]] = True
    return bool(
        edge[codes[quotes[::2] - 1]].all()
        and edge[codes[quotes[1::2] + 1]].all()
        and not (np.searchsorted(quotes, np.flatnonzero(codes == NEWLINE)) & 1).any()
    )


def _rewrite(block: TextBlock, separator: bytes, name: str) -> tuple[TextBlock, TextBlock]:
    """The block's whole records with regular quotes, and the rest from an open quote's line on."""
    data = block.data
    parts = []
    done = 0
    stop = len(data)
    while (quote := data.find(b'"', done)) >= 0:
        start = data.rfind(b"\n", 0, quote) + 1
        record = read_record(data, start, separator)
        if record is None:
            stop = start
            break
        breaks = data.count(b"\n", start, record.end)
        if breaks and (record.stray or _swallows_rows(record, data[start : record.end], separator)):
            row = block.row + data.count(b"\n", 0, start)
            raise InputError(
                f"{name}, row {row}: a quote opens here and takes in the rows down to "
                f"{row + breaks} as one cell. Close the quote, or remove it."
            )
        fields = separator.join([b'"%b"' % field.replace(b'"', b'""') for field in record.fields])
        parts += [data[done:start], fields, b"\n" * breaks]
        if breaks and record.end == len(data):  # the last blank line needs a line end to count
            parts.append(b"\n")
        done = record.end
    left = count_lines(data[stop:])
    whole = TextBlock(block.row, block.lines - left, b"".join([*parts, data[done:stop]]))
    return whole, TextBlock(block.row + whole.lines, left, data[stop:])


def _swallows_rows(record: Record, source: bytes, separator: bytes) -> bool:
    """Whether the lines of one record look like rows of their own, joined by two stray quotes.

    They do if several have numbers where the record has them, or, if it has none, if most are as
    wide as it is.
    """
    width = len(record.fields)
    places = [place for place, field in enumerate(record.fields) if _NUMBER.fullmatch(field)]
    lines = [line.split(separator) for line in source.split(b"\n") if line.strip()]
    if not places:
        return width > 1 and 2 * sum(len(cells) == width for cells in lines) > max(len(lines), 2)

    def has_numbers(cells: list[bytes]) -> bool:
        found = [cells[place].strip() for place in places] if len(cells) > places[-1] else []
        return any(found) and all(cell in (b"", b"NA") or _NUMBER.fullmatch(cell) for cell in found)

    full = sum(len(cells) >= width and has_numbers(cells) for cells in lines)
    return full > 1 or sum(len(cells) > 1 and has_numbers(cells) for cells in lines) > 3
