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
    from tqdm.auto import tqdm

    if wanted is None:
        wanted = sys.stderr.isatty() or "ipykernel" in sys.modules
    with tqdm(desc="Samples", unit="", disable=not wanted) as bar:

        def show(look: Look) -> None:
            bound = look.standing.regret_bound
            bar.total = look.samples + roughly(look.standing.samples_to_go(look.samples))
            bar.set_postfix_str(
                f"regret at most {number(None if np.isnan(bound) else bound)}", refresh=False
            )
            bar.update(look.samples - bar.n)

        yield show
