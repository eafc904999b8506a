"""Text in any encoding, as blocks of whole lines in UTF-8."""

import codecs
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

_HEAD_LINES = 200
_LONG_HEAD_BYTES = 2**22  # of very long lines, a few are enough
_BLOCKS_AHEAD = 3

Result = TypeVar("Result")


class TextBlock(NamedTuple):
    """Consecutive whole lines of a file."""

    row: int  # the number of its first line
    lines: int
    data: bytes  # every line ends in \n, except perhaps the file's last


def count_lines(data: bytes) -> int:
    # In slices that fit the processor's cache, this is several times as fast as bytes.count.
    codes = np.frombuffer(data, np.uint8)
    slices = (codes[start : start + 2**17] for start in range(0, len(codes), 2**17))
    ends = sum(np.count_nonzero(part == ord("\n")) for part in slices)
    is_unfinished = bool(data) and not data.endswith(b"\n")
    return int(ends) + is_unfinished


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
        if cut:
            yield b"".join([*rest, memoryview(chunk)[:cut]])
            rest = []
        rest.append(chunk[cut:])
        fix = "Check that the file is a table."
        limits.refuse_past(limits.ROW_BYTES, sum(map(len, rest)), f"{name}, bytes in one row", fix)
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
            if len(running) > _BLOCKS_AHEAD:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
