"""Sizes past which input is refused before it can exhaust memory. docs/files.md lists them."""

import mmap
from collections.abc import Iterator
from contextlib import contextmanager

from cklpe.errors import InputError

STREAMED_FILE_BYTES = 50 * 10**9  # Parquet and text; a compressed file counts as unpacked
LOADED_FILE_BYTES = 2 * 10**9  # a table of policies, contexts or rewards as text
LOADED_CELLS = 200 * 10**6  # rows × columns, of a table of contexts or rewards
PARSED_FILE_BYTES = 200 * 10**6  # workbooks, and JSON that is an array
UNPACKED_WORKBOOK_BYTES = 4 * 10**9
ROW_BYTES = 250 * 10**6
SCATTERED_SHEET_CELLS = 30 * 10**6  # rows × columns of a sheet that is nearly all blank
COLUMNS = 2 * 10**6
PROBABILITIES = 200 * 10**6  # policies × contexts × arms; for picks, policies × contexts
SCHEDULE_ROWS = 50 * 10**6

_SMALL_BYTES = 2**24  # no need to ask whether so little fits
_SPARE_BYTES = 2**28  # for the pieces that are being parsed


def refuse_past(limit: int, size: int, what: str, fix: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is past the limit of {limit:,}. {fix}")


def refuse_large_file(limit: int, size: int, name: str) -> None:
    refuse_past(limit, size, f"{name}, in bytes", "Split it, or save it as Parquet.")


def refuse_many_columns(count: int, name: str) -> None:
    if count > COLUMNS:  # readers stop counting there
        raise InputError(
            f"{name}: its columns are past the limit of {COLUMNS:,}. Leave out those that are "
            "not needed, or give policies as the columns `policy, arm, probability`."
        )


def _out_of_memory(name: str) -> InputError:
    return InputError(
        f"{name} does not fit in the memory that this process may use. Allow it more, or leave "
        "out the rows and columns that are not needed."
    )


@contextmanager
def within_memory(name: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise _out_of_memory(name) from None


def require_memory(size: int, name: str, *, held: int = 0) -> None:
    """Refuses if `size` more bytes cannot be had, where the table takes `held` already.

    Polars and the reader of workbooks abort the process when they get no memory, so the system is
    asked first. That costs nothing, as the pages are never touched.
    """
    if size + held > _SMALL_BYTES:
        try:
            mmap.mmap(-1, size + _SPARE_BYTES, access=mmap.ACCESS_COPY).close()
        except (OSError, OverflowError):
            raise _out_of_memory(name) from None
