"""The one file in a zip or tar archive."""

import tarfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.names import listed

ZIP = rb"PK\x03\x04|PK\x05\x06"
TAR = rb"(?s).{257}ustar(\x0000|  \x00)"
_UNPACK = "Unpack it, and give the files that you mean."


def zip_member(name: str, path: Path) -> Callable[[], Any] | None:
    """What opens it. None for a workbook, which is such an archive too, and for a damaged one."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = archive.infolist()
    except (OSError, RuntimeError, ValueError, zipfile.BadZipFile):
        return None
    # Of archives that follow one another in a file, only the last would be read.
    if min((member.header_offset for member in members), default=0) > 0:
        raise InputError(f"{name} is several archives or workbooks joined. Give each by itself.")
    if {"[Content_Types].xml", "mimetype"} & {member.filename for member in members}:
        return None
    sizes = [(member.filename, member.file_size) for member in members if not member.is_dir()]
    return partial(_open_in_zip, path, _only_file(name, sizes))


def tar_member(name: str, path: Path) -> Callable[[], Any]:
    # Zeros end an archive, but another may follow.
    with tarfile.open(path, "r:", ignore_zeros=True) as archive:
        members = [member for member in archive if member.isfile()]
    only = _only_file(name, [(member.name, member.size) for member in members])
    return partial(_open_in_tar, path, next(member for member in members if member.name == only))


def _only_file(name: str, sizes: list[tuple[str, int]]) -> str:
    """Hidden files do not count, such as those that macOS adds."""
    sizes = [(file, size) for file, size in sizes if not PurePosixPath(file).name.startswith(".")]
    if len(sizes) != 1:
        files = listed([file for file, _ in sizes]) or "none"
        raise InputError(f"{name} should hold one file, but holds {len(sizes)}: {files}. {_UNPACK}")
    file, size = sizes[0]
    limits.refuse_large_file(limits.STREAMED_FILE_BYTES, size, name)
    return file


def _open_in_zip(path: Path, member: str) -> Any:
    with zipfile.ZipFile(path) as archive:
        return archive.open(member)


@contextmanager
def _open_in_tar(path: Path, member: tarfile.TarInfo) -> Iterator[Any]:
    with tarfile.open(path, "r:") as archive:
        yield archive.extractfile(member)
