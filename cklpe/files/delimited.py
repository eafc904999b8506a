"""CSV, TSV and the like, parsed a block at a time."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.headers import TITLE_ROWS, find_header
from cklpe.files.quotes import NEWLINE, QUOTE, Record, read_record, with_regular_quotes
from cklpe.files.table import Piece, Request, Table, row_numbers
from cklpe.files.text import (
    MANY_COLUMNS,
    Text,
    TextBlock,
    cut_for_width,
    joined_for_width,
    parse_ahead,
)
from cklpe.method.arrays import Ints

_SEPARATORS = (b"\t", b";", b"|", b",")  # on a tie the comma loses, as it may be a decimal comma
_HEAD_RECORDS = 60


def open_delimited(text: Text, titles: Collection[str]) -> Table:
    splits = {separator: _first_records(text.head, separator) for separator in _SEPARATORS}

    def agreement(separator: bytes) -> int:
        """How many of the first records have the commonest number of fields."""
        widths = Counter(len(r.fields) for r in splits[separator] if len(r.fields) > 1)
        return max(widths.values(), default=0)

    separator = max(_SEPARATORS, key=agreement)
    records = splits[separator][:TITLE_ROWS]
    cells = [[field.decode() for field in record.fields] for record in records]
    top = find_header(text.name, cells, titles)
    limits.refuse_many_columns(len(cells[top]), text.name)
    first_row = text.head.count(b"\n", 0, records[top].end) + 2
    if records[top].stray:
        raise InputError(
            f"{text.name}, row {first_row - 1}: a quote is never closed. Add the missing one."
        )
    body = _Body(text, separator, len(cells[top]), first_row)
    header = [cell.strip() for cell in cells[top]]
    return Table(text.name, header, body.read, cells=body.cells, unparsed=body.pieces)


def _first_records(head: bytes, separator: bytes) -> list[Record]:
    records: list[Record] = []
    start = 0
    while start < len(head) and len(records) < _HEAD_RECORDS:
        record = read_record(head, start, separator)
        if record is None or record.stray:  # harmless in a title above the header
            line = head[start:].partition(b"\n")[0]
            record = Record(line.split(separator, limits.COLUMNS), start + len(line), stray=True)
        records.append(record)
        start = record.end + 1
    return records


class _Fields(NamedTuple):
    """Where a block's fields are."""

    codes: np.ndarray  # the bytes, with a line end after the last
    stops: Ints  # (fields,): the separator or line end after each
    firsts: Ints  # (records,): each record's first field
    widths: Ints  # (records,): its number of fields


@dataclass(frozen=True)
class _Body:
    """The rows below the header."""

    text: Text
    separator: bytes
    width: int
    first_row: int

    def read(self, request: Request) -> Iterator[pl.DataFrame]:
        apply = parse_ahead if request.rows is None else map
        return apply(partial(self._parse, request), self._checked_blocks())

    def pieces(self, columns: Sequence[str]) -> Iterator[Piece]:
        def part(block: TextBlock, start: int, rows: int) -> pl.DataFrame:
            if rows == block.lines or b'"' in block.data:  # then a line may not be a row
                return self._parse(Request(columns), block).slice(start, rows)
            data = block.data.split(b"\n", start)[-1]
            rest = b"" if start + rows == block.lines else data.split(b"\n", rows)[-1]
            lines = TextBlock(block.row + start, rows, data[: len(data) - len(rest)])
            return self._parse(Request(columns), lines)

        # Without columns the rows are only counted, and their reader judges the last one.
        blocks = self._checked_blocks() if columns else self._blocks()
        return (Piece(block.lines, partial(part, block)) for block in blocks)

    def cells(self) -> Iterator[tuple[pl.Series, pl.Series]]:
        for block in self._blocks():
            yield row_numbers(block.row, block.lines), self._cells(block)

    def _blocks(self) -> Iterator[TextBlock]:
        def below_header() -> Iterator[TextBlock]:
            for block in self.text.blocks():
                above = max(self.first_row - block.row, 0)
                if above < block.lines:
                    data = block.data.split(b"\n", above)[-1] if above else block.data
                    yield TextBlock(block.row + above, block.lines - above, data)

        blocks = cut_for_width(below_header(), self.width)
        return with_regular_quotes(blocks, self.separator, self.text.name)

    def _checked_blocks(self) -> Iterator[TextBlock]:
        last = None
        for block in joined_for_width(self._blocks(), self.width):
            if not block.data.endswith(b"\n") and (problem := self._short_last_row(block)):
                raise InputError(
                    f"{problem} and no line end, so the file seems cut short. Get the whole "
                    "file, or complete or remove that row."
                )
            yield block
            if not block.data.isspace():
                last = block
        if last is not None and (problem := self._short_last_row(last)):
            self.text.notices.note(
                f"{problem}. The others were read as blank; check that the file is not cut short."
            )

    def _short_last_row(self, block: TextBlock) -> str | None:
        """Names the block's last row if it lacks fields, unless others lack the same."""
        data = block.data.rstrip(b"\n")
        line = data[data.rfind(b"\n") + 1 :]
        if not line.replace(self.separator, b"").strip() or line.count(b'"') % 2:
            return None
        width = int(self._fields(line).widths[0])
        if width >= self.width:
            return None
        alike = 0
        for other in self._blocks():
            fields = self._fields(other.data)
            lengths = np.diff(fields.stops[fields.firsts + fields.widths - 1], prepend=-1)
            blank = lengths <= width  # nothing but separators and the line end
            alike += int(np.count_nonzero((fields.widths == width) & ~blank))
            if alike > 1:
                return None
        row = block.row + len(self._fields(data).widths) - 1
        return f"{self.text.name}, row {row}: the last row has {width} of {self.width} fields"

    def _parse(self, request: Request, block: TextBlock) -> pl.DataFrame:
        rows = row_numbers(block.row, block.lines)
        if self.width > MANY_COLUMNS:
            # One gather, as each call takes polars far longer than a slice does.
            places = np.array(request.columns, dtype=np.int64)[:, None]
            cells = self._cells(block).gather((places + self.width * np.arange(len(rows))).ravel())
            parts = (cells.slice(place * len(rows), len(rows)) for place in range(len(places)))
            return pl.DataFrame([rows, *map(pl.Series.alias, parts, request.columns)])
        if block.has_long_line:  # polars would make room for all its fields before it objects
            self._refuse_surplus(block, self._fields(block.data))
        # All columns are parsed, since polars overlooks surplus fields otherwise.
        text = dict.fromkeys(map(str, range(self.width)), pl.String)
        floats = list(request.floats)
        try:
            frame = self._read_csv(block.data, text | dict.fromkeys(floats, pl.Float64))
            plain = all(frame[column].is_finite().all() for column in floats)
        except pl.exceptions.PolarsError:
            plain = False
        if not plain:
            self._refuse_surplus(block, self._fields(block.data))
            frame = self._read_csv(
                block.data, text, truncate_ragged_lines=True, extra_columns="ignore"
            )
        self._refuse_loss(block, len(frame), block.lines)
        return pl.DataFrame([rows, *(frame[column] for column in request.columns)])

    def _read_csv(self, data: bytes, schema: dict[str, Any], **options: Any) -> pl.DataFrame:
        # Polars takes these first bytes for a compression or a byte-order mark, so a blank line
        # goes before them.
        guard = data.startswith((b"x", b"(", b"\x1f", b"\xef"))
        frame = pl.read_csv(
            b"\n" + data if guard else data,
            has_header=False,
            separator=self.separator.decode(),
            quote_char='"' if b'"' in data else None,
            schema=schema,
            missing_columns="insert",
            **options,
        )
        return frame[1:] if guard else frame

    def _cells(self, block: TextBlock) -> pl.Series:
        """Every cell of a block, row by row."""
        fields = self._fields(block.data)
        self._refuse_surplus(block, fields)
        self._refuse_loss(block, len(fields.widths), block.lines)
        # With a line for each field, polars parses one column however many the table has.
        column = fields.codes.copy()
        column[fields.stops] = NEWLINE
        cells = self._read_csv(column.tobytes(), {"cell": pl.String}).to_series()
        self._refuse_loss(block, len(cells), len(fields.stops))
        if (fields.widths == self.width).all():
            return cells
        # The cells that a short row lacks point at a null after the last.
        places = np.arange(self.width)
        present = places < fields.widths[:, None]
        index = np.where(present, fields.firsts[:, None] + places, len(cells))
        return cells.extend_constant(None, 1).gather(index.ravel())

    def _fields(self, data: bytes) -> _Fields:
        codes = np.frombuffer(data if data.endswith(b"\n") else data + b"\n", np.uint8)
        stops = np.flatnonzero((codes == self.separator[0]) | (codes == NEWLINE))
        if b'"' in data:  # a stop after an odd number of quotes is inside a field
            stops = stops[np.searchsorted(np.flatnonzero(codes == QUOTE), stops) & 1 == 0]
        lasts = np.flatnonzero(codes[stops] == NEWLINE)
        widths = np.diff(lasts, prepend=-1)
        return _Fields(codes, stops, lasts - widths + 1, widths)

    def _refuse_surplus(self, block: TextBlock, fields: _Fields) -> None:
        """Fields past the last column may be blank, as after a trailing separator."""
        long = np.flatnonzero(fields.widths > self.width)
        if not len(long):
            return
        widest = int(fields.widths.argmax())
        place = f"{self.text.name}, row {block.row + widest}"
        limits.refuse_many_columns(int(fields.widths[widest]), place)
        blank = np.zeros(256, dtype=bool)
        blank[list(b' \t\n"' + self.separator)] = True
        first_stops = fields.stops[fields.firsts[long] + self.width - 1]
        last_stops = fields.stops[fields.firsts[long] + fields.widths[long] - 1]
        # Every second span runs from a row's last column to its end.
        spans = np.column_stack([first_stops, last_stops]).ravel()
        empty = np.logical_and.reduceat(blank[fields.codes], spans)[::2]
        if not empty.all():
            raise InputError(
                f"{self.text.name}, row {block.row + long[empty.argmin()]}: it has more fields "
                "than the header. Put values that contain the separator, such as decimal commas, "
                "in quotes."
            )

    def _refuse_loss(self, block: TextBlock, found: int, expected: int) -> None:
        if found != expected:
            raise InputError(
                f"{self.text.name}, rows {block.row} to {block.row + block.lines - 1} cannot all "
                "be read. Check their quotes and separators, or save the table as Parquet."
            )
