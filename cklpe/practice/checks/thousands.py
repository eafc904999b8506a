"""Seeing `9.616` or `9.6K` in an unused column as thousands, as they are in counts or trials."""

from dataclasses import replace

import numpy as np
import polars as pl

from cklpe.files.marks import Whole, points_mark_thousands
from cklpe.files.numbers import WITH_POINTS, loose_numbers
from cklpe.files.table import is_text
from cklpe.practice.checks.column import Column, is_flat
from cklpe.practice.checks.survey import Excerpt

_DECIMAL = r"^\s*[+-]?(0\.\d+|\d+\.(\d\d?|\d{4,}))\s*%?\s*$"  # as no thousands are written
_FACTORS = {"k": 1e3, "tsd": 1e3, "mil": 1e3, "万": 1e4, "m": 1e6, "mio": 1e6, "b": 1e9, "bn": 1e9}
_SUFFIX = rf"\s*({'|'.join(_FACTORS)})\.?\s*$"
_PEEKED_ROWS = 200
_ASKED_COLUMNS = 3  # a table writes its numbers one way, so a few columns tell


def with_thousands(excerpt: Excerpt) -> Excerpt:
    """The excerpt with its points read as thousands marks; itself if they are decimal points."""
    source = excerpt.source
    rows = excerpt.taken.rows
    schema = rows.schema
    text = [column for column in source.unused if column in schema and is_text(schema[column])]
    if not text or source.table.typed or not is_flat(schema[source.columns["reward"]]):
        return excerpt
    if _columns_with(_DECIMAL, rows.head(_PEEKED_ROWS), text):
        return excerpt
    dotted = _columns_with(WITH_POINTS, rows, text)
    reward = source.columns["reward"]

    def has_thousands(column: str) -> bool:
        # Rewards that all have a point may be amounts, beside sizes such as 3.000 in their format.
        could_be_amounts = rows[reward].cast(pl.String).str.contains(WITH_POINTS).all()
        whole = Whole(trials=column, successes=None if could_be_amounts else reward)
        return points_mark_thousands(source.table, rows, [column, *source.numeric], whole)

    if not any(map(has_thousands, dotted[:_ASKED_COLUMNS])):
        return excerpt
    rows = rows.with_columns(loose_numbers(rows[c], "comma") for c in (*dotted, reward))
    return replace(excerpt, taken=replace(excerpt.taken, rows=rows))


def unabbreviated(column: Column) -> Column | None:
    """The column with abbreviations such as `9.6K` written out; None if it has none."""
    if not is_text(column.cells.dtype):
        return None
    text = column.cells.cast(pl.String).str.to_lowercase()
    suffixes = text.str.extract(rf"\d{_SUFFIX}")
    if not suffixes.count():
        return None
    factors = suffixes.replace_strict(_FACTORS, default=1.0)
    return Column(column.title, (loose_numbers(text.str.replace(_SUFFIX, "")) * factors).round())


def _columns_with(pattern: str, rows: pl.DataFrame, columns: list[str]) -> list[str]:
    """The `columns` in which a cell matches. They are searched as one, as they may be many."""
    cells = pl.concat(s if s.dtype == pl.String else s.cast(pl.String) for s in rows[columns])
    found = cells.str.contains(pattern).fill_null(False).to_numpy()
    places = np.flatnonzero(found.reshape(len(columns), -1).any(axis=1))
    return [columns[place] for place in places]
