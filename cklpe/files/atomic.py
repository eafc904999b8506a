"""Writing a file so that it is either whole or absent."""

import errno
import os
import uuid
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


def write_error(path: Path, error: OSError) -> InputError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    fix = "Free some space and run the command again." if full else "Choose another place."
    return InputError(f"Cannot write {path}: {error.strerror or error}. {fix}")
