"""A whole table in memory, with work per cell rather than per column, as columns may be many."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.numbers import is_numeric, read_probabilities, require_finite
from cklpe.files.spellings import readings
from cklpe.files.table import ROW, Request, Table, is_text, trimmed
from cklpe.method.arrays import Floats, Ints

_SAMPLED_CELLS = 50


@dataclass(frozen=True)
class Grid:
    """The rows that are not blank, with text trimmed."""

    table: Table
    rows: pl.Series  # their numbers
    filled: dict[str, bool]  # whether a column holds anything
    typed: dict[str, pl.Series]  # the columns that are not text
    text: pl.Series  # the cells of the others, row by row
    slots: dict[str, int]  # each text column's place in a row of `text`

    def column(self, column: str) -> pl.Series:
        if column in self.typed:
            return self.typed[column]
        return self.text.gather_every(len(self.slots), self.slots[column])

    def frame_of_names(self, columns: Sequence[str]) -> pl.DataFrame:
        """ROW and `columns`, which must be of a type that can hold names."""
        frame = pl.DataFrame({ROW: self.rows} | {column: self.column(column) for column in columns})
        for column in columns:
            self.table.require_name_type(frame[column], self.rows, column)
        return frame

    def numbers_and_words(self, columns: Sequence[str]) -> tuple[list[str], list[str]]:
        """Those of `columns` that hold numbers, and the others."""
        numeric = self._holds_numbers
        return [c for c in columns if numeric[c]], [c for c in columns if not numeric[c]]

    @cached_property
    def _holds_numbers(self) -> dict[str, bool]:
        """For each column, whether at least half of its first cells are numbers."""
        found = {c: is_numeric(s.dtype) and s.dtype != pl.Boolean for c, s in self.typed.items()}
        if not self.slots:
            return found
        filled = self.text.is_not_null().to_numpy().reshape(-1, len(self.slots))
        sampled = np.flatnonzero(filled & (filled.cumsum(axis=0, dtype=np.int32) <= _SAMPLED_CELLS))
        cells = self.text.gather(sampled)
        # A number votes for its column and other text against. `NA` and the like only break a tie.
        vote = np.ones(len(cells))
        is_spelled = cells.cast(pl.Float64, strict=False).is_null()
        spelled = cells.filter(is_spelled)
        read = readings(spelled)
        word = spelled.str.contains(r"^\p{L}+$")  # such as yes, or a policy named T
        number = (read["point"].is_not_null() | read["comma"].is_not_null()) & ~word
        number |= spelled.str.contains("(?i)^(true|false)$")
        vote[is_spelled.to_numpy()] = np.where(number, 1.0, np.where(read["blank"], -1e-3, -1.0))
        votes = np.bincount(sampled % len(self.slots), vote, len(self.slots))
        return found | {column: bool(votes[slot] >= 0) for column, slot in self.slots.items()}

    def probabilities(self, columns: Sequence[str]) -> Floats:
        """`columns` as a matrix of finite numbers, with NaN for blanks."""
        matrix = np.empty((len(self.rows), len(columns)))
        text = [place for place, column in enumerate(columns) if column in self.slots]
        typed = [place for place, column in enumerate(columns) if column in self.typed]

        def blame_in(places: list[int]) -> Callable[[int, str], InputError]:
            def blame(cell: int, problem: str) -> InputError:
                row, place = divmod(cell, len(places))
                return self.table.error(self.rows[row], columns[places[place]], problem)

            return blame

        if text:
            wanted = np.zeros(len(self.slots), dtype=bool)
            wanted[[self.slots[columns[place]] for place in text]] = True
            cells = self.text.filter(np.tile(wanted, len(self.rows)))
            values = read_probabilities(cells, blame_in(text))
            matrix[:, text] = values.to_numpy().reshape(-1, len(text))
        for place in typed:
            matrix[:, place] = self.typed[columns[place]].cast(pl.Float64).to_numpy()
        for place in np.intersect1d(np.flatnonzero(~np.isfinite(matrix).all(axis=0)), typed):
            cells = self.typed[columns[place]]
            require_finite(cells.cast(pl.Float64), cells, blame_in([place]))
        return matrix


def load_grid(table: Table, check_rows: Callable[[int], None]) -> Grid:
    """`check_rows` is told how many rows have been read, and may stop a table that is too large."""
    rows, text, typed = _read(table, check_rows)
    slots = {column: slot for slot, column in enumerate(c for c in table.columns if c not in typed)}
    text = trimmed(text)
    present = text.is_not_null().to_numpy().reshape(len(rows), len(slots))
    kept = np.asarray(present.any(axis=1))
    for cells in typed.values():
        if not kept.all():
            kept |= cells.is_not_null().to_numpy()
    if not kept.any():
        raise table.no_rows()
    filled = dict(zip(slots, map(bool, np.asarray(present.any(axis=0))), strict=True))
    filled |= {column: cells.null_count() < len(cells) for column, cells in typed.items()}
    if not kept.all():
        rows, text = rows.filter(kept), text.filter(np.repeat(kept, len(slots)))
        typed = {column: cells.filter(kept) for column, cells in typed.items()}
    return Grid(table, rows, filled, typed, text, slots)


def sample_grid(table: Table) -> Grid:
    """The first rows, from which to tell what the columns hold."""
    head = replace(table, read=lambda request: iter([table.sample(request.columns)]), cells=None)
    return replace(load_grid(head, lambda rows: None), table=table)


def _read(
    table: Table, check_rows: Callable[[int], None]
) -> tuple[pl.Series, pl.Series, dict[str, pl.Series]]:
    """The row numbers, the cells of the text columns row by row, and the other columns."""
    count = 0
    if table.cells:
        row_parts = []
        cell_parts = []
        for rows, cells in table.cells():
            count += len(rows)
            check_rows(count)
            row_parts.append(rows)
            cell_parts.append(cells)
        if not count:
            raise table.no_rows()
        return pl.concat(row_parts), pl.concat(cell_parts), {}
    frames = []
    for frame in table.read(Request(table.columns)):
        count += len(frame)
        check_rows(count)
        frames.append(frame)
    if not count:
        raise table.no_rows()
    whole = {cells.name: cells for cells in pl.concat(frames)}
    rows = whole.pop(ROW)
    text = [cells.cast(pl.String) for cells in whole.values() if is_text(cells.dtype)]
    by_row: Ints = np.arange(len(text) * count).reshape(len(text), count).T.ravel()
    flat = pl.concat(text, rechunk=True).gather(by_row) if text else pl.Series(dtype=pl.String)
    return rows, flat, {c: cells for c, cells in whole.items() if not is_text(cells.dtype)}
