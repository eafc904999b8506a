"""Seeing `9.616` in an unused column as the reader would, if the column held counts or trials."""

from dataclasses import replace

import polars as pl

from cklpe.files.marks import Whole, points_mark_thousands
from cklpe.files.numbers import WITH_POINTS, loose_numbers
from cklpe.files.table import is_text
from cklpe.practice.checks.column import is_flat
from cklpe.practice.checks.survey import Excerpt

_DECIMAL = r"^\s*[+-]?(0\.\d+|\d+\.(\d\d?|\d{4,}))\s*%?\s*$"  # as no thousands are written
_PEEKED_ROWS = 200
_ASKED_COLUMNS = 3  # a table writes its numbers one way, so a few columns tell


def with_thousands(excerpt: Excerpt) -> Excerpt:
    """With such columns and the rewards as numbers; `excerpt` itself if points are decimal."""
    source = excerpt.source
    rows = excerpt.taken.rows
    schema = rows.schema
    text = [column for column in source.unused if column in schema and is_text(schema[column])]
    if not text or source.table.typed or not is_flat(schema[source.columns["reward"]]):
        return excerpt
    cells = pl.col(text).cast(pl.String)
    if any(rows.head(_PEEKED_ROWS).select(cells.str.contains(_DECIMAL).any()).row(0)):
        return excerpt
    found = rows.select(cells.str.contains(WITH_POINTS).any()).row(0)
    dotted = [column for column, has_points in zip(text, found, strict=True) if has_points]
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
