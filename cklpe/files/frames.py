"""Tables that are typed already: frames, Arrow tables, dicts of columns and lists of records."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import polars as pl

from cklpe.errors import InputError, describe
from cklpe.files.columns import as_text, flat_from_arrow, flat_from_pandas, in_one_order
from cklpe.files.table import ROW, Piece, Request, Table, row_numbers

_PIECE_ROWS = 2**17
_COLUMNS_AT_ONCE = 128


def is_records(source: Any) -> bool:
    """Whether `source` is a list of rows, each a dict, rather than a list of tables."""
    if not isinstance(source, list | tuple) or not all(isinstance(r, Mapping) for r in source):
        return False
    return bool(source) and any(
        isinstance(cell, str) or not hasattr(cell, "__len__") for cell in source[0].values()
    )


def as_arrow_table(source: Any) -> Any:
    """A pyarrow table, if `source` is a table that speaks Arrow; else None.

    Frames of pandas and polars give None too, as they are better read as what they are.
    """
    if hasattr(source, "iloc") or isinstance(source, pl.DataFrame | pl.LazyFrame | pl.Series):
        return None
    is_dataset = hasattr(source, "to_batches") and hasattr(source, "to_table")
    streams = hasattr(source, "__arrow_c_stream__") or hasattr(source, "__arrow_c_array__")
    if not is_dataset and not streams:
        return None
    import pyarrow as pa

    if isinstance(source, pa.Array | pa.ChunkedArray) and not pa.types.is_struct(source.type):
        return None
    try:
        return source.to_table() if is_dataset else pa.table(source)
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"A {type(source).__name__} cannot be read as an Arrow table ({describe(error)}). "
            "Give a table with a title for each column."
        ) from error


def open_frame(source: Any, label: str) -> Table:
    if isinstance(source, pl.DataFrame):
        table = _from_columns(label, source.columns, len(source), source.to_series)
        return replace(table, original=partial(_selected, source))
    if isinstance(source, pl.LazyFrame):
        table = from_scan(label, lambda: source, "cannot be read")
        return replace(table, original=lambda columns: _selected(source, columns).collect())
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        return _from_pandas(source, label)
    if isinstance(source, Mapping):
        return _from_dict(source, label)
    if is_records(source):
        return _from_records(source, label)
    if (arrow := as_arrow_table(source)) is not None:
        return _from_arrow(arrow, label)
    raise InputError(
        f"{label} is a {type(source).__name__}. Give a path, a polars or pandas frame, an Arrow "
        "table, a NumPy array, a dict of columns, or a list of records."
    )


def _from_pandas(source: Any, label: str) -> Table:
    titles = [*(name or "" for name in source.index.names), *source.columns]
    frame = source.reset_index(allow_duplicates=True)

    def original(columns: Sequence[str]) -> Any:
        return frame.iloc[:, [int(column) for column in columns]].set_axis(source.index)

    table = _from_columns(label, titles, len(frame), lambda i: flat_from_pandas(frame.iloc[:, i]))
    return replace(table, original=original, index=source.index)


def _from_dict(source: Mapping[Any, Any], label: str) -> Table:
    given, index = in_one_order(list(source.values()))
    try:
        series = {str(place): pl.Series(cells, strict=False) for place, cells in enumerate(given)}
        frame = pl.DataFrame(series)
    except (TypeError, ValueError, OverflowError, pl.exceptions.PolarsError):
        raise InputError(f"{label}: give one flat column of equal length per key.") from None

    def cells(place: int) -> Any:
        is_pandas = hasattr(given[place], "iloc")
        return given[place].array if is_pandas else frame.to_series(place).to_pandas().array

    table = _from_columns(label, list(source), len(frame), frame.to_series)
    return replace(table, original=partial(_as_pandas, cells, index=index), index=index)


def _from_records(records: Sequence[Mapping[Any, Any]], label: str) -> Table:
    keys = list(dict.fromkeys(key for record in records for key in record))

    def cells(place: int) -> list[Any]:
        return [record.get(keys[place]) for record in records]

    table = _from_columns(label, keys, len(records), lambda place: as_text(cells(place)))
    return replace(table, typed=True, original=partial(_as_pandas, cells))


def _from_arrow(arrow: Any, label: str) -> Table:
    def cells(place: int) -> Any:  # column by column, or pandas' metadata would make some the index
        return arrow.column(place).to_pandas(date_as_object=False)

    table = _from_columns(
        label, arrow.column_names, len(arrow), lambda place: flat_from_arrow(arrow.column(place))
    )
    return replace(table, original=partial(_as_pandas, cells))


def _as_pandas(cells: Callable[[int], Any], columns: Sequence[str], index: Any = None) -> Any:
    import pandas as pd

    return pd.DataFrame({column: cells(int(column)) for column in columns}, index=index)


def _selected(frame: Any, columns: Sequence[str]) -> Any:
    return frame.select(pl.nth(int(column)).alias(column) for column in columns)


def from_scan(name: str, scan: Callable[[], pl.LazyFrame], fault: str) -> Table:
    """A table that polars streams. `fault` completes the sentence for an error in doing so."""

    def failure(error: BaseException) -> InputError:
        return InputError(f"{name} {fault} ({describe(error)[:200]}). Export it again.")

    errors = (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError)
    try:
        titles = scan().collect_schema().names()
    except errors as error:
        raise failure(error) from None

    def selected(columns: Sequence[str]) -> pl.LazyFrame:
        return _selected(scan(), columns)

    def collected(query: pl.LazyFrame) -> pl.DataFrame:
        try:
            return query.collect()
        except errors as error:
            raise failure(error) from None

    def unparsed(columns: Sequence[str]) -> Iterator[Piece]:
        def part(above: int, start: int, rows: int) -> pl.DataFrame:
            # A column is decoded a whole page at a time, however few rows are asked for.
            starts = range(0, len(columns), _COLUMNS_AT_ONCE)
            groups = (selected(columns[first : first + _COLUMNS_AT_ONCE]) for first in starts)
            frames = [collected(group.slice(above + start, rows)) for group in groups]
            return pl.DataFrame([cells for frame in frames for cells in frame])

        length = collected(scan().select(pl.len())).item()
        for above in range(0, length, _PIECE_ROWS):
            yield Piece(min(_PIECE_ROWS, length - above), partial(part, above))

    def read(request: Request) -> Iterator[pl.DataFrame]:
        query = selected(request.columns or ["0"])
        row = 1
        pieces: Iterator[pl.DataFrame]
        try:
            if request.rows is None:
                pieces = query.collect_batches(chunk_size=_PIECE_ROWS)
            else:
                pieces = iter([query.head(request.rows).collect()])
            for piece in pieces:
                columns = piece.get_columns() if request.columns else []
                yield pl.DataFrame([row_numbers(row, len(piece)), *columns])
                row += len(piece)
        except errors as error:
            raise failure(error) from None

    def original(columns: Sequence[str]) -> Any:
        return collected(selected(columns)).to_pandas()

    header = [title.strip() for title in titles]
    return Table(name, header, read, unparsed=unparsed, original=original)


def _from_columns(
    name: str, titles: Sequence[Any], length: int, column: Callable[[int], pl.Series]
) -> Table:
    """Only the columns that are asked for are converted, so the others may hold anything."""

    def read(request: Request) -> Iterator[pl.DataFrame]:
        columns = {c: column(int(c)) for c in request.columns}
        return pl.DataFrame({ROW: row_numbers(1, length)} | columns).iter_slices(_PIECE_ROWS)

    return Table(name, [str(title).strip() for title in titles], read, length=length)
