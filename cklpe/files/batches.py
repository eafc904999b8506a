"""A table's rows as a stream of frames, with numbers read."""

from collections.abc import Collection, Iterable, Iterator, Sequence

import polars as pl

from cklpe.files.marks import NONE_WHOLE, Whole
from cklpe.files.numbers import NumberReader
from cklpe.files.table import ROW, Request, Table
from cklpe.notices import Notices

BATCH_ROWS = 2**17
_BATCH_CELLS = 2**23  # so that over 64 columns come in fewer rows at a time


def batches(
    table: Table,
    *,
    names: Sequence[str] = (),
    numbers: Sequence[str] = (),
    probabilities: Collection[str] = (),
    whole: Whole = NONE_WHOLE,
    raw: Sequence[str] = (),
    notices: Notices | None = None,
) -> Iterator[pl.DataFrame]:
    """The rows in file order, `BATCH_ROWS` at a time, with `ROW` and the columns asked for.

    Args:
        names: Columns of text or of the file's own flat type, neither trimmed nor matched.
        numbers: Columns that come as finite floats, with null for a blank.
        probabilities: Those of `numbers` that are never in the thousands.
        whole: Those of `numbers` that should have no decimals.
        raw: Columns that come as they are, whatever they hold.
        notices: Are told how the marks in the `whole` columns were read.
    """
    reader = NumberReader(
        table,
        numbers,
        probabilities,
        lambda: table.read(Request(numbers)),
        whole=whole,
        notices=notices,
    )

    def read(piece: pl.DataFrame) -> pl.DataFrame:
        for column in names:
            table.require_name_type(piece[column], piece[ROW], column)
        values = {column: reader.read(piece, column) for column in numbers}
        return pl.DataFrame([values.get(column.name, column) for column in piece])

    pieces = table.read(Request([*names, *numbers, *raw], floats=reader.plain))
    empty = True
    width = max(len(names) + len(numbers) + len(raw), 1)
    rows = max(min(BATCH_ROWS, _BATCH_CELLS // width), 1)
    for batch in _recut((read(piece) for piece in pieces if len(piece)), rows):
        empty = False
        yield batch
    if empty:
        raise table.no_rows()


def _recut(pieces: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Frames cut alike for every format, as the order of adding decides the last digits."""
    rest = None
    for piece in pieces:
        rest = piece if rest is None or rest.is_empty() else rest.vstack(piece)
        while len(rest) >= rows:
            yield rest.head(rows)
            rest = rest.slice(rows)
    if rest is not None and len(rest):
        yield rest
