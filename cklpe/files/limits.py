"""Sizes past which input is refused before it can exhaust memory. docs/tables.md lists them."""

from cklpe.errors import InputError

STREAMED_FILE_BYTES = 50 * 10**9  # Parquet, and CSV, TSV or JSON Lines in UTF-8
LOADED_FILE_BYTES = 2 * 10**9  # text in other encodings, and any table of policies as text
PARSED_FILE_BYTES = 200 * 10**6  # workbooks, and JSON that cannot be streamed
PROBABILITIES = 200 * 10**6  # policies times arms
SCHEDULE_ROWS = 50 * 10**6


def refuse_past(limit: int, size: int, what: str, fix: str) -> None:
    if size > limit:
        raise InputError(f"{what}: {size:,} is past the limit of {limit:,}. {fix}")
