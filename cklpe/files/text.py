"""Text in any encoding, as blocks of whole lines in UTF-8."""

import codecs
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from cklpe.errors import InputError
from cklpe.files import encodings, limits
from cklpe.files.content import Content
from cklpe.files.table import FORMATS
from cklpe.notices import Notices

MANY_COLUMNS = 1000  # polars spends about 20 kB and 0.1 ms on each column of a block
_HEAD_LINES = 200
_LONG_HEAD_BYTES = 2**22  # of very long lines, a few are enough
_LONG_LINE_BYTES = 2**26
_COPIES = 5  # of such a line, while it is parsed
_JOINED_BYTES = 2**25
_BLOCKS_AHEAD = 3
_BLOCK_CELLS = 2**22  # more than a block has, unless its rows leave out most cells
_END_MARKS = re.compile(rb"(?m)^\x1a+")

Result = TypeVar("Result")


class TextBlock(NamedTuple):
    """Consecutive whole lines of a file."""

    row: int  # the number of its first line
    lines: int
    data: bytes  # every line ends in \n, except perhaps the file's last

    @property
    def has_long_line(self) -> bool:
        return len(self.data) > _LONG_LINE_BYTES


def count_lines(data: bytes) -> int:
    # In slices that fit the processor's cache, this is several times as fast as bytes.count.
    codes = np.frombuffer(data, np.uint8)
    slices = (codes[start : start + 2**17] for start in range(0, len(codes), 2**17))
    ends = sum(np.count_nonzero(part == ord("\n")) for part in slices)
    is_unfinished = bool(data) and not data.endswith(b"\n")
    return int(ends) + is_unfinished


def cut_for_width(blocks: Iterable[TextBlock], width: int) -> Iterator[TextBlock]:
    """Blocks of few enough lines, as each takes `width` cells in memory however short it is."""
    most = max(1, _BLOCK_CELLS // max(width, 1))
    for block in blocks:
        if block.lines <= most:
            yield block
            continue
        ends = np.flatnonzero(np.frombuffer(block.data, np.uint8) == ord("\n")) + 1
        starts = [0, *ends[most - 1 : block.lines - 1 : most], len(block.data)]
        for place, first in enumerate(range(0, block.lines, most)):
            data = block.data[starts[place] : starts[place + 1]]
            yield TextBlock(block.row + first, min(most, block.lines - first), data)


def joined_for_width(blocks: Iterable[TextBlock], width: int) -> Iterator[TextBlock]:
    """Fewer blocks of a wide table, as each takes time for every column however few its lines."""
    if width <= MANY_COLUMNS:
        yield from blocks
        return
    group: list[TextBlock] = []
    for block in blocks:
        cells = width * sum(part.lines for part in [*group, block])
        size = sum(len(part.data) for part in [*group, block])
        if group and (cells > _BLOCK_CELLS or size > _JOINED_BYTES):
            yield _joined(group)
            group = []
        group.append(block)
    if group:
        yield _joined(group)


def _joined(blocks: list[TextBlock]) -> TextBlock:
    data = b"".join(block.data for block in blocks)
    return TextBlock(blocks[0].row, sum(block.lines for block in blocks), data)


class Text:
    def __init__(self, content: Content, notices: Notices) -> None:
        self.name = content.name
        self.notices = notices
        self._content = content

    def blocks(self) -> Iterator[TextBlock]:
        row = 1
        for data in self._undecoded():
            if b"\0" in data:
                raise self._not_text("holds NUL bytes")
            if len(data) > _LONG_LINE_BYTES:
                limits.require_memory(_COPIES * len(data), self.name)
            if not encodings.is_utf8(data):
                data = encodings.decode(data, self._code_page).encode()
            block = TextBlock(row, count_lines(data), data)
            yield block
            row += block.lines

    @cached_property
    def head(self) -> bytes:
        """The first lines, the same however the file is cut into blocks."""
        lines: list[bytes] = []
        size = filled = 0
        for block in self.blocks():
            for line in block.data.split(b"\n", _HEAD_LINES)[: block.lines]:
                if filled and len(line) > _LONG_LINE_BYTES:  # no header, and costly to keep
                    return b"\n".join(lines)
                lines.append(line)
                size += len(line)
                filled += bool(line)
                if len(lines) == _HEAD_LINES or (size > _LONG_HEAD_BYTES and filled > 3):
                    return b"\n".join(lines)
        return b"\n".join(lines)

    @cached_property
    def _code_page(self) -> str | None:
        return encodings.guess_code_page(self._undecoded(), self.name, self.notices)

    def _not_text(self, cause: str) -> InputError:
        return InputError(
            f"{self.name} {cause}, so it is not a table of text. Save it as {FORMATS}."
        )

    def _undecoded(self) -> Iterator[bytes]:
        for place, data in enumerate(_whole_lines(self._narrow_chunks(), self.name)):
            if b"\r" in data:
                data = _with_newlines(data)
            if b"\x1a" in data:  # DOS ends a file with it, so joined files have it before a row
                data = _END_MARKS.sub(b"", data)
            if place == 0:
                data = data.removeprefix(codecs.BOM_UTF8)
            if data:
                yield data

    def _narrow_chunks(self) -> Iterator[bytes]:
        """The bytes, with UTF-16 and UTF-32 turned into UTF-8."""
        encoding = encodings.wide_encoding(self._content.start)
        if encoding is None:
            yield from self._content.chunks()
            return
        try:
            yield from (t.encode() for t in codecs.iterdecode(self._content.chunks(), encoding))
        except UnicodeError:
            raise self._not_text(f"is damaged {encoding.upper()} or binary") from None


def _with_newlines(data: bytes) -> bytes:
    if b"\r\r" in data:  # Python's csv module ends lines so on Windows, unless it is told not to
        data = data.replace(b"\r\r\n", b"\n")
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _whole_lines(chunks: Iterable[bytes], name: str) -> Iterator[bytes]:
    rest: list[bytes] = []
    for chunk in chunks:
        # A \r at the very end may be the first half of a line end.
        cut = chunk.rfind(b"\n") + 1 or chunk.rstrip(b"\r").rfind(b"\r") + 1
        size = sum(map(len, rest))
        if size + len(chunk) > limits.ROW_BYTES:
            size += len(re.split(rb"[\r\n]", chunk, maxsplit=1)[0]) if cut else len(chunk)
            fix = "Check that the file is a table."
            limits.refuse_past(limits.ROW_BYTES, size, f"{name}, bytes in one row", fix)
        if cut:
            rest = [b"".join([*rest, memoryview(chunk)[:cut]])]
            yield rest.pop()
        rest.append(chunk[cut:])
    yield b"".join(rest).rstrip(b"\x1a")  # DOS marks the end of a file with it


def parse_ahead(
    parse: Callable[[TextBlock], Result], blocks: Iterator[TextBlock]
) -> Iterator[Result]:
    """`parse` of each block, in order, with the next few under way in other threads."""
    # Small files need no threads, and the first block often settles how the rest is parsed.
    yield from map(parse, islice(blocks, 1))
    with ThreadPoolExecutor(_BLOCKS_AHEAD) as pool:
        running: deque[Future[Result]] = deque()
        for block in blocks:
            running.append(pool.submit(parse, block))
            while len(running) > (0 if block.has_long_line else _BLOCKS_AHEAD):
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
