"""A bar that shows how far the loop has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from cklpe.formatting import number
from cklpe.method.loop import Look
from cklpe.practice.selection import roughly


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Callable[[Look], None]]:
    from tqdm import tqdm  # its notebook widget needs ipywidgets, and warns without

    in_notebook = _in_notebook()
    if wanted is None:
        wanted = in_notebook or sys.stderr.isatty()
    stream = sys.stdout if in_notebook else sys.stderr  # a notebook shows stderr as a warning
    with tqdm(desc="Samples", unit="", disable=not wanted, file=stream) as bar:

        def show(look: Look) -> None:
            bound = look.standing.regret_bound
            bar.total = look.samples + roughly(look.standing.samples_to_go(look.samples))
            bar.set_postfix_str(
                f"regret at most {number(None if np.isnan(bound) else bound)}", refresh=False
            )
            bar.update(look.samples - bar.n)

        yield show


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return hasattr(ipython and ipython.get_ipython(), "kernel")
