"""The bytes of a file or of standard input, unpacked, and readable any number of times."""

import bz2
import gzip
import lzma
import os
import re
import sys
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path, PurePosixPath
from typing import Any

from cklpe.errors import InputError, describe
from cklpe.files import limits

HEAD_BYTES = 2**18  # the first chunk is small, as many readers want no more
CHUNK_BYTES = 2**22
STANDARD_INPUT = "-"
_DEEPEST_PACKING = 3
# zipfile raises RuntimeError for a password and for a method that it lacks.
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Content:
    name: str
    open: Callable[[], Any]  # gives a binary stream
    path: Path | None  # where the very same bytes lie on disk, if they do
    limit: int
    packed_in: "Content | None" = None  # keeps a temporary file alive

    def chunks(self) -> Iterator[bytes]:
        size = 0
        try:
            with self.open() as stream:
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
        """The same bytes under a tighter limit."""
        if self.path is not None:
            limits.refuse_large_file(limit, self.path.stat().st_size, self.name)
        return replace(self, limit=min(limit, self.limit), packed_in=self)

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
        content = Content(str(path), partial(path.open, "rb"), path, limit).within(limit)
    else:
        return None
    for _ in range(_DEEPEST_PACKING + 1):
        inner = _unpack(content)
        if inner is None:
            return content
        content = inner
    raise InputError(f"{content.name} is an archive of archives. Unpack it first.")


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} is damaged, cut short or locked ({describe(error)[:200]}). "
        "Copy or export it again."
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


def _open_zstd(path: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(str(path), compression="zstd")


_COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _open_zstd,  # a frame, or a skippable one
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}


def _unpack(content: Content) -> Content | None:
    """What is packed in `content`, or None if it is no archive."""
    opener = next((o for magic, o in _COMPRESSIONS.items() if re.match(magic, content.start)), None)
    if opener is None and not content.start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    outer = content.on_disk()
    assert outer.path is not None
    if opener is None:
        member = _only_member(outer.name, outer.path)
        if member is None:
            return None
        opener = partial(_open_member, member)
    return Content(outer.name, partial(opener, outer.path), None, outer.limit, outer)


def _open_member(member: str, path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return archive.open(member)


def _only_member(name: str, path: Path) -> str | None:
    """The one file in a zip archive. None for a workbook, which is such an archive too."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.is_dir()]
    except (*_DAMAGE, ValueError):
        return None
    names = [member.filename for member in members]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        return None
    names = [n for n in names if not PurePosixPath(n).name.startswith(".")]
    if len(names) != 1:
        listed = ", ".join(repr(n[:80]) for n in names[:5]) or "none"
        raise InputError(
            f"{name} should hold one file, but holds {len(names)}: {listed}. "
            "Unpack it, and give the files that you mean."
        )
    size = max(member.file_size for member in members)
    limits.refuse_large_file(limits.STREAMED_FILE_BYTES, size, name)
    return names[0]
