"""Reading the columns of a table of policies straight into arrays of their final size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from cklpe.files import limits
from cklpe.files.grid import Slab, count_rows, frames, slabs
from cklpe.files.numbers import NumberReader
from cklpe.files.table import ROW, Request, Table
from cklpe.files.text import MANY_COLUMNS
from cklpe.method.arrays import Floats, row_slices
from cklpe.tables.policies.keys import BLANK, Keys
from cklpe.tables.policies.probabilities import check_size


class _Names:
    """The cells of the columns that have one role, as codes."""

    def __init__(self, columns: Sequence[str], count: int) -> None:
        self._places = {column: place for place, column in enumerate(columns)}
        self._codes = np.empty((len(columns), count), dtype=np.int32)
        # By default, polars has one set of categories for the whole process.
        self._categories = pl.Categories.random()
        self._holder = pl.Series(dtype=pl.Categorical(self._categories))  # keeps them alive

    def add(self, column: str, above: int, text: pl.Series) -> None:
        codes = text.cast(self._holder.dtype).to_physical().cast(pl.Int32).fill_null(BLANK)
        self._codes[self._places[column], above : above + len(codes)] = codes.to_numpy()

    def keys(self, count: int) -> Keys:
        if not self._places:  # all rows share one name, which is shown only for a lone policy
            return Keys(pl.Series(["policy"]), np.broadcast_to(np.int32(0), count))
        codes = kept_in_place(self._codes, columns=np.arange(self._codes.shape[1]) < count)
        return Keys.of(self._categories.to_series(), codes.ravel())


@dataclass(frozen=True)
class Loaded:
    row_numbers: np.ndarray  # (R,)
    keys: list[Keys]  # for each role; the codes of one column follow those of another
    values: Floats  # (R, columns of numbers), with NaN for a blank


def load_columns(
    table: Table,
    roles: Sequence[Sequence[str]],
    numbers: Sequence[str],
    *,
    held: Slab | None,
    whole_floats: bool,
    order: Literal["C", "F"],
) -> Loaded:
    """The rows are counted first, so that a table that is too large is refused unread.

    Args:
        roles: For each kind of name, its columns.
        held: All rows, if they are in memory already.
        whole_floats: Whether the float 7.0 is the name `7`.
        order: Of the values in memory.
    """
    count = len(held.rows) if held else count_rows(table)
    check_size(table.name, rows=count, columns=max(map(len, [numbers, *roles])))
    row_numbers = np.empty(count, dtype=np.uint32)
    values = np.empty((count, len(numbers)), order=order)
    names = [_Names(columns, count) for columns in roles]
    owners = {c: own for own, columns in zip(names, roles, strict=True) for c in columns}
    size = values.nbytes + 4 * count * len(owners)
    end = 0
    limits.require_memory(0, table.name, held=size)
    for above, frame in _with_numbers_read(table, list(owners), numbers, held, values):
        end = above + len(frame)
        row_numbers[above:end] = frame[ROW].to_numpy()
        for cells in frame.drop(ROW):
            table.require_name_type(cells, frame[ROW], cells.name)
            owners[cells.name].add(cells.name, above, _text(cells, whole_floats))
        limits.require_memory(0, table.name, held=size)
    if not end:
        raise table.no_rows()
    values = kept_in_place(values, rows=np.arange(count) < end)
    return Loaded(row_numbers[:end], [own.keys(end) for own in names], values)


def _with_numbers_read(
    table: Table, names: list[str], numbers: Sequence[str], held: Slab | None, values: Floats
) -> Iterator[tuple[int, pl.DataFrame]]:
    """Fills `values`. For each piece, it gives the number of rows above, then ROW and `names`."""
    if held or (table.cells and len(numbers) > MANY_COLUMNS):
        above = 0
        for slab in [held] if held else slabs(table):
            slab.read_probabilities(numbers, values[above : above + len(slab.rows)])
            yield above, pl.DataFrame({ROW: slab.rows} | {c: slab.column(c) for c in names})
            above += len(slab.rows)
        return
    places = {column: place for place, column in enumerate(numbers)}
    reader = NumberReader(table, numbers, places, lambda: table.read(Request(numbers)))
    for above, frame in frames(table, Request([*names, *numbers], floats=numbers)):
        if frame.is_empty():
            continue
        for column in filter(places.__contains__, frame.columns):
            cells = reader.read(frame, column)
            values[above : above + len(frame), places[column]] = cells.to_numpy()
        yield above, pl.DataFrame([cells for cells in frame if cells.name not in places])


def _text(cells: pl.Series, whole_floats: bool) -> pl.Series:
    if not cells.dtype.is_float():
        return cells.cast(pl.String)
    text = cells.fill_nan(None).cast(pl.String)
    return text.str.strip_suffix(".0") if whole_floats else text


def kept_in_place(
    matrix: np.ndarray, rows: np.ndarray | None = None, columns: np.ndarray | None = None
) -> np.ndarray:
    """What two masks select, moved to the start of the memory of `matrix`, which is overwritten."""
    if not matrix.flags.c_contiguous:
        return kept_in_place(matrix.T, columns, rows).T
    rows = np.ones(len(matrix), dtype=bool) if rows is None else rows
    columns = np.ones(matrix.shape[1], dtype=bool) if columns is None else columns
    if rows.all() and columns.all():
        return matrix
    shape = int(rows.sum()), int(columns.sum())
    kept = matrix.reshape(-1)[: shape[0] * shape[1]].reshape(shape)
    end = 0
    for part in row_slices(*matrix.shape):
        moved = matrix[part][rows[part]].compress(columns, axis=1)
        kept[end : end + len(moved)] = moved
        end += len(moved)
    return kept
