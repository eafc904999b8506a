"""A chart as SVG, for places that run no scripts."""

import json
import subprocess
import sys

from cklpe.report.render import Spec, legible
from cklpe.report.vega import VEGA_LITE

_PROGRAM = f"""
import sys, vl_convert
sys.stdout.buffer.write(vl_convert.vegalite_to_svg(sys.stdin.read(), {VEGA_LITE!r}).encode())
"""
_MOST_SECONDS = 60


def as_svg(spec: Spec) -> str | None:
    """The chart as SVG text; None if it cannot be drawn.

    Another process draws it. Where address space is limited, vl-convert aborts its process, and a
    notebook's kernel holds the user's work.
    """
    try:
        drawn = subprocess.run(
            [sys.executable, "-P", "-c", _PROGRAM],
            input=json.dumps(legible(spec)).encode(),
            capture_output=True,
            timeout=_MOST_SECONDS,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
    return drawn.stdout.decode()
