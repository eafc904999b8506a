"""Sizes past which input is refused before it can exhaust memory. docs/tables.md lists them."""

from cklpe.errors import InputError

STREAMED_FILE_BYTES = 50 * 10**9  # Parquet and text; a compressed file counts as unpacked
LOADED_FILE_BYTES = 2 * 10**9  # a table of policies as text
PARSED_FILE_BYTES = 200 * 10**6  # workbooks, and JSON that is one array
UNPACKED_WORKBOOK_BYTES = 4 * 10**9
ROW_BYTES = 250 * 10**6
PROBABILITIES = 200 * 10**6  # policies × contexts × arms; for picks, policies × contexts
SCHEDULE_ROWS = 50 * 10**6


def refuse_past(limit: int, size: int, what: str, fix: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is past the limit of {limit:,}. {fix}")


def refuse_large_file(limit: int, size: int, name: str) -> None:
    refuse_past(limit, size, f"{name}, in bytes", "Split it, or save it as Parquet.")
