"""The bytes of a file or of standard input, unpacked, and readable any number of times."""

import lzma
import os
import re
import sys
import tarfile
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from cklpe.errors import InputError, describe
from cklpe.files import archives, limits, streams

HEAD_BYTES = 2**18  # the first chunk is small, as many readers want no more
CHUNK_BYTES = 2**22
STANDARD_INPUT = "-"
_DEEPEST_PACKING = 3
# zipfile raises RuntimeError for a password and for a method that it lacks.
_DAMAGE = (
    OSError,
    EOFError,
    RuntimeError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    tarfile.TarError,
)


@dataclass(frozen=True)
class Content:
    name: str
    open: Callable[[], Any]  # gives a binary stream
    path: Path | None  # where the very same bytes lie on disk, if they do
    limit: int
    packed_in: "Content | None" = None  # keeps a temporary file alive
    origin: Path | None = None  # the file that was given

    def chunks(self) -> Iterator[bytes]:
        size = 0
        try:
            with limits.within_memory(self.name), self.open() as stream:
                while chunk := stream.read(CHUNK_BYTES if size else HEAD_BYTES):
                    size += len(chunk)
                    limits.refuse_large_file(self.limit, size, self.name)
                    yield chunk
        except _DAMAGE as error:
            raise _damaged(self.name, error) from None

    @cached_property
    def start(self) -> bytes:
        """Enough bytes to tell the format."""
        start = b""
        for chunk in self.chunks():
            start += chunk[:400]
            if len(start) >= 400:
                break
        return start[:400]

    def within(self, limit: int) -> "Content":
        """The same bytes, if they are no more than `limit`.

        Packed bytes are counted first, or their reader could run out of memory before the limit.
        """
        tighter = replace(self, limit=min(limit, self.limit), packed_in=self)
        size = self.path.stat().st_size if self.path else sum(map(len, tighter.chunks()))
        limits.refuse_large_file(limit, size, self.name)
        return tighter

    def on_disk(self) -> "Content":
        """The same bytes with a `path`, for formats that are not read front to back."""
        return self if self.path is not None else _spool(self.name, self.chunks(), self.limit)


def as_path(source: Any) -> Path | None:
    """The readable file or folder that `source` names; None for data in memory and for `-`."""
    if not isinstance(source, str | os.PathLike) or os.fspath(source) == STANDARD_INPUT:
        return None
    path = Path(source).expanduser()
    if not os.path.exists(path):
        raise InputError(f"{str(path)[:300]} does not exist. Check the path.")
    if not path.is_file() and not path.is_dir():
        raise InputError(f"{path} is not a regular file. To read from a pipe, give - as the path.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} may not be read. Check its permissions.")
    return path


def open_content(source: Any) -> Content | None:
    """The unpacked bytes of `source`; None if it is a folder or data in memory."""
    limit = limits.STREAMED_FILE_BYTES
    if isinstance(source, str | os.PathLike) and os.fspath(source) == STANDARD_INPUT:
        content = _spool("standard input", _standard_input(), limit)
    elif (path := as_path(source)) is not None and path.is_file():
        content = Content(str(path), partial(path.open, "rb"), path, limit, origin=path)
        content = content.within(limit)
    else:
        return None
    for _ in range(_DEEPEST_PACKING + 1):
        inner = _unpack(content)
        if inner is None:
            return content
        content = replace(inner, origin=content.origin)
    raise InputError(f"{content.name} is an archive of archives. Unpack it first.")


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} is damaged, cut short or locked, or other data follow its packed part "
        f"({describe(error)[:200]}). Copy or export it again."
    )


def _standard_input() -> Iterator[bytes]:
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("Nothing is piped to standard input. Pipe a table in, or give a path.")
    return iter(partial(sys.stdin.buffer.read, CHUNK_BYTES), b"")


def _spool(name: str, chunks: Iterable[bytes], limit: int) -> Content:
    try:
        handle, place = tempfile.mkstemp(prefix="cklpe-")
        path = Path(place)
        content = Content(name, partial(path.open, "rb"), path, limit)
        weakref.finalize(content, path.unlink, missing_ok=True)
        with open(handle, "wb") as file:
            for chunk in chunks:
                limits.refuse_large_file(limit, file.tell() + len(chunk), name)
                file.write(chunk)
    except OSError as error:
        raise InputError(
            f"{name} cannot be copied to a temporary file: {error.strerror or error}. "
            "Set TMPDIR to a folder with enough space."
        ) from None
    return content


def _unpack(content: Content) -> Content | None:
    """What is packed in `content`, or None if it is no archive."""
    patterns = (*streams.OPENERS, archives.ZIP, archives.TAR)
    kind = next((pattern for pattern in patterns if re.match(pattern, content.start)), None)
    if kind is None:
        return None
    outer = content.on_disk()
    assert outer.path is not None
    opener: Callable[[], Any] | None
    if kind == archives.ZIP:
        opener = archives.zip_member(outer.name, outer.path)
    elif kind == archives.TAR:
        try:
            opener = archives.tar_member(outer.name, outer.path)
        except _DAMAGE as error:
            raise _damaged(outer.name, error) from None
    else:
        opener = partial(streams.OPENERS[kind], outer.path)
    return Content(outer.name, opener, None, outer.limit, outer) if opener else None
