"""The Vega library as one script. Bundling takes two seconds, during which it holds the GIL."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

VEGA_LITE = "6.1"


@cache
def bundle() -> str:
    import vl_convert

    return vl_convert.javascript_bundle(vl_version=VEGA_LITE)  # type: ignore[call-arg]


@contextmanager
def bundling_ahead() -> Iterator[Callable[[], str]]:
    """Yields a stand-in for `bundle`, whose work another process does in the meantime."""
    made = f"vl_convert.javascript_bundle(vl_version={VEGA_LITE!r})"
    command = [
        sys.executable,
        "-c",
        f"import sys, vl_convert; sys.stdout.buffer.write({made}.encode())",
    ]
    with (
        tempfile.TemporaryFile() as output,
        subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL) as process,
    ):

        def result() -> str:
            if process.wait():
                return bundle()
            output.seek(0)
            return output.read().decode()

        try:
            yield result
        finally:
            process.kill()
