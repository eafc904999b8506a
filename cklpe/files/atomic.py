"""Writing files so that a crash leaves each either whole or as it was."""

import errno
import os
import uuid
from contextlib import suppress
from pathlib import Path

from cklpe.errors import InputError


def write_bytes(path: Path, content: bytes) -> None:
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            scratch.write_bytes(content)
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None


def append_bytes(path: Path, content: bytes) -> None:
    try:
        with path.open("ab") as file:
            file.write(content)
    except OSError as error:
        raise write_error(path, error) from None


def remove_after_writes(path: Path) -> None:
    """So that no power loss can undo an earlier write to its folder, yet leave it removed."""
    with suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise write_error(path, error) from None


def write_error(path: Path, error: OSError) -> InputError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    fix = "Free some space and run the command again." if full else "Choose another place."
    return InputError(f"Cannot write {path}: {error.strerror or error}. {fix}")
