"""A table's rows as a stream of frames, with numbers read."""

from collections.abc import Collection, Iterator, Sequence

import polars as pl

from cklpe.files.numbers import read_numbers
from cklpe.files.table import ROW, Table

BATCH_ROWS = 2**17


def batches(
    table: Table,
    *,
    names: Sequence[str] = (),
    numbers: Sequence[str] = (),
    probabilities: Collection[str] = (),
    raw: Sequence[str] = (),
) -> Iterator[pl.DataFrame]:
    """The rows in file order, `BATCH_ROWS` at a time, with `ROW` and the columns asked for."""
    frame = table.load([*names, *numbers, *raw])
    for column in names:
        if frame[column].dtype.is_nested():
            raise table.error(frame[ROW][0], column, "a name must be text or a number.")
    if numbers:
        values = read_numbers(table, frame, list(numbers), probabilities=probabilities, blanks=True)
        frame = frame.with_columns(
            pl.Series(column, values[:, place]).fill_nan(None)
            for place, column in enumerate(numbers)
        )
    yield from frame.iter_slices(BATCH_ROWS)
