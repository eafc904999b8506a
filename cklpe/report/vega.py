"""The Vega library as one script.

Another process bundles it: that takes two seconds, during which it holds the GIL, and it aborts
its process where address space is limited. The result is kept in the user's cache folder.
"""

import gzip
import os
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from cklpe.errors import InputError
from cklpe.files.atomic import write_bytes

VEGA_LITE = "6.1"


@cache
def bundle() -> str:
    with bundling_ahead() as result:
        return result()


def _cache_file() -> Path:
    folder = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(folder, "cklpe", f"vega-lite-{VEGA_LITE}-{version('vl-convert-python')}.js.gz")


def _cached() -> str:
    # gzip's checksum exposes a damaged file. RuntimeError: the user has no home folder.
    with suppress(OSError, EOFError, zlib.error, RuntimeError):
        return gzip.decompress(_cache_file().read_bytes()).decode()
    return ""


@contextmanager
def bundling_ahead() -> Iterator[Callable[[], str]]:
    """Yields a stand-in for `bundle`, whose work is done in the meantime."""
    if script := _cached():
        yield lambda: script
        return
    made = f"vl_convert.javascript_bundle(vl_version={VEGA_LITE!r})"
    program = f"import sys, vl_convert; sys.stdout.buffer.write({made}.encode())"
    command = [sys.executable, "-c", program]
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL) as process,
    ):

        def result() -> str:
            if process.wait():
                raise InputError(
                    "The page was not written, as vl-convert stopped while bundling its charts "
                    f"(exit code {process.returncode}). It reserves far more address space than "
                    "it uses: if `ulimit -v` is set, lift it and run the command again."
                )
            output.seek(0)
            content = output.read()
            with suppress(InputError, RuntimeError):  # without a cache it is only slower
                write_bytes(_cache_file(), gzip.compress(content, 1))
            return content.decode()

        try:
            yield result
        finally:
            process.kill()
