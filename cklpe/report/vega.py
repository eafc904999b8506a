"""The Vega library as one script.

Another process bundles it: that takes two seconds, during which it holds the GIL, and it aborts
its process where address space is limited.
"""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

from cklpe.errors import InputError

VEGA_LITE = "6.1"


@cache
def bundle() -> str:
    with bundling_ahead() as result:
        return result()


@contextmanager
def bundling_ahead() -> Iterator[Callable[[], str]]:
    """Yields a stand-in for `bundle`, whose work is done in the meantime."""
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
                raise InputError(
                    "The page was not written, as vl-convert stopped while bundling its charts "
                    f"(exit code {process.returncode}). It reserves far more address space than "
                    "it uses: if `ulimit -v` is set, lift it and run the command again."
                )
            output.seek(0)
            return output.read().decode()

        try:
            yield result
        finally:
            process.kill()
