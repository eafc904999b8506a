"""What every command shares: safe printing, and errors without a traceback."""

import argparse
import atexit
import gc
import os
import re
import shutil
import sys
from collections.abc import Callable, Sequence
from typing import NoReturn

from rich.cells import cell_len

from cklpe.errors import InputError, describe, without_passwords

BAD_INPUT = 2
INTERRUPTED = 130
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that no name can drive the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def say(text: str = "") -> None:
    print(printable(text), flush=True)


def complain(text: str) -> None:
    print(printable(without_passwords(text)), file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A table whose first column is text and whose others are aligned right."""
    cells = [list(map(printable, row)) for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    total = sum(widths) + 2 * (len(widths) - 1)
    if sys.stdout.isatty() and total > shutil.get_terminal_size().columns:
        return _print_folded(cells[0], cells[1:])
    lines = []
    for row in cells:
        first, *gaps = (" " * (width - cell_len(c)) for c, width in zip(row, widths, strict=True))
        lines.append("  ".join([row[0] + first, *map(str.__add__, gaps, row[1:])]))
    rule = "─" if (sys.stdout.encoding or "utf").lower().startswith("utf") else "-"
    return print(lines[0], rule * total, *lines[1:], sep="\n", flush=True)


def _print_folded(header: list[str], rows: list[list[str]]) -> None:
    """Rich fits a table to a narrow terminal, but takes a twentieth of a second to load."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, title in enumerate(header):
        table.add_column(Text(title), justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    Console().print(table)


def exit_code_of(command: Callable[[], int]) -> int:
    # Or Python's last act is to search all of MLflow and Ray for garbage, several times over.
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # σ and ε in an ASCII locale
    try:
        return command()
    except InputError as error:
        complain(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        complain("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # as in `cklpe select ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (OSError, MemoryError) as error:
        complain(f"error: the machine refused a step ({describe(error)}). Mend that and try again.")
        return BAD_INPUT
