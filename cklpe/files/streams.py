"""Unpacking every stream of a compressed file, as joined files and parallel packers have many.

Python's readers of xz and bzip2 stop without a word at padding, or at a damaged later stream.
"""

import bz2
import gzip
import io
import lzma
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

_READ_BYTES = 2**16
_PADDING = b"\0\t\n\r \x1a"
_WIDEST_WINDOW = 31  # as a power of 2, which `zstd --long=31` takes


class _Streams(io.RawIOBase):
    def __init__(self, path: Path, new_decompressor: Callable[[], Any]) -> None:
        self._file = path.open("rb")
        self._new_decompressor = new_decompressor
        self._decompressor: Any = None  # None between two streams
        self._unused = b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while self._decompressor or self._start_stream():
            packed = b""
            if self._decompressor.needs_input:
                packed = self._unused or self._file.read(_READ_BYTES)
                self._unused = b""
                if not packed:
                    raise EOFError("it ends within a stream")
            data = self._decompressor.decompress(packed, len(buffer))
            if self._decompressor.eof:
                self._unused = self._decompressor.unused_data
                self._decompressor = None
            if data:
                buffer[: len(data)] = data
                return len(data)
        return 0

    def _start_stream(self) -> bool:
        """False if only padding is left."""
        self._unused = self._unused.lstrip(_PADDING)
        while not self._unused:
            if not (packed := self._file.read(_READ_BYTES)):
                return False
            self._unused = packed.lstrip(_PADDING)
        self._decompressor = self._new_decompressor()
        return True

    def close(self) -> None:
        self._decompressor = None
        self._file.close()
        super().close()


def _open(new_decompressor: Callable[[], Any], path: Path) -> Any:
    return io.BufferedReader(_Streams(path, new_decompressor))


class _ZstdFrame:
    """A decompressor that allows any window, and fails with errors of Python's own."""

    def __init__(self) -> None:
        from backports import zstd

        self._error = zstd.ZstdError
        options = {zstd.DecompressionParameter.window_log_max.value: _WIDEST_WINDOW}
        self._inner = zstd.ZstdDecompressor(options=options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def decompress(self, packed: bytes, most: int) -> bytes:
        try:
            return self._inner.decompress(packed, most)
        except self._error as error:
            raise (MemoryError if "Allocation" in str(error) else OSError)(str(error)) from None


# By the pattern that a file starts with.
OPENERS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(_open, _ZstdFrame),  # or a skippable one
    rb"BZh\d(1AY&SY|\x17rE8P\x90)": partial(_open, bz2.BZ2Decompressor),  # or an empty stream
    rb"\xfd7zXZ\x00": partial(_open, lzma.LZMADecompressor),
}
