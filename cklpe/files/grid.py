"""A table's cells, with work per cell rather than per column, as columns may be many."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.numbers import is_numeric, read_probabilities, require_finite
from cklpe.files.spellings import readings
from cklpe.files.table import ROW, Request, Table, is_text, trimmed
from cklpe.method.arrays import Bools, Floats, Ints

_SAMPLED_CELLS = 50
_SAMPLED_ROWS = 2000
_HELD_CELLS = 2**23  # at a time; as text, they take about 50 bytes each


@dataclass(frozen=True)
class Slab:
    """Consecutive rows, with text trimmed."""

    table: Table
    rows: pl.Series  # their numbers
    typed: dict[str, pl.Series]  # the columns that are not text
    text: pl.Series  # the cells of the others, row by row
    slots: dict[str, int]  # each text column's place in a row of `text`

    @cached_property
    def present(self) -> Bools:
        """(rows, slots): which cells of `text` are not blank."""
        return self.text.is_not_null().to_numpy().reshape(len(self.rows), len(self.slots))

    def column(self, column: str) -> pl.Series:
        if column in self.typed:
            return self.typed[column]
        return self.text.gather_every(len(self.slots), self.slots[column])

    def read_probabilities(self, columns: Sequence[str], matrix: Floats) -> None:
        """Fills `matrix` with `columns` as finite numbers, and with NaN for blanks."""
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


@dataclass(frozen=True)
class Grid:
    """What a table's columns hold."""

    table: Table
    filled: dict[str, bool]  # whether a column holds anything
    numeric: dict[str, bool]  # whether at least half of its first cells are numbers
    held: Slab | None  # the rows that were looked at and are not blank, unless they are too many

    def column(self, column: str) -> pl.Series:
        """Its first cells, if the table is too large to hold."""
        return (self.held or self._first_rows).column(column)

    @cached_property
    def _first_rows(self) -> Slab:
        return _sample(self.table)

    def numbers_and_words(self, columns: Sequence[str]) -> tuple[list[str], list[str]]:
        """Those of `columns` that hold numbers, and the others."""
        return [c for c in columns if self.numeric[c]], [c for c in columns if not self.numeric[c]]


def count_rows(table: Table) -> int:
    """Blank ones included. This takes little memory, and little time beside reading them."""
    if table.length is not None:
        return table.length
    return sum(piece.length for piece in table.pieces([] if table.unparsed else ["0"]))


def load_grid(table: Table, check_rows: Callable[[int], None]) -> Grid:
    """`check_rows` is told the number of rows, and may stop a table that is too large."""
    count = count_rows(table)
    check_rows(count)
    if count * len(table.header) > _HELD_CELLS:
        return _survey(table, slabs(table), None)
    whole = _without_blank_rows(_joined(table, list(slabs(table))))
    return _survey(table, [whole], whole)


def sample_grid(table: Table) -> Grid:
    """The first rows, from which to tell what the columns hold."""
    first = _sample(table)
    return _survey(table, [first], first)


def slabs(table: Table) -> Iterator[Slab]:
    """All cells. A slab has all columns, unless the table is large and stored by column."""
    if table.cells is None:
        yield from (_as_slab(table, frame) for _, frame in frames(table, Request(table.columns)))
        return
    slots = {column: slot for slot, column in enumerate(table.columns)}
    yield from (Slab(table, rows, {}, trimmed(cells), slots) for rows, cells in table.cells())


def frames(table: Table, request: Request) -> Iterator[tuple[int, pl.DataFrame]]:
    """Pieces of the table, each with the number of rows above it.

    Tables of known length are stored by column, so large ones come a few columns at a time.
    """
    columns = request.columns
    step = max(1, _HELD_CELLS // table.length if table.length else len(columns))
    for first in range(0, len(columns), step):
        above = 0
        for frame in table.read(replace(request, columns=columns[first : first + step])):
            yield above, frame
            above += len(frame)


def _as_slab(table: Table, frame: pl.DataFrame) -> Slab:
    columns = {cells.name: cells for cells in frame}
    rows = columns.pop(ROW)
    text = {c: cells.cast(pl.String) for c, cells in columns.items() if is_text(cells.dtype)}
    by_row: Ints = np.arange(len(text) * len(rows)).reshape(len(text), len(rows)).T.ravel()
    flat = pl.Series(dtype=pl.String)
    if text:
        flat = trimmed(pl.concat(text.values(), rechunk=True).gather(by_row))
    typed = {column: cells for column, cells in columns.items() if column not in text}
    return Slab(table, rows, typed, flat, {column: slot for slot, column in enumerate(text)})


def _joined(table: Table, parts: list[Slab]) -> Slab:
    if not parts:
        raise table.no_rows()
    if len(parts) == 1:
        return parts[0]
    typed = {column: pl.concat(part.typed[column] for part in parts) for column in parts[0].typed}
    rows = pl.concat(part.rows for part in parts)
    return replace(parts[0], rows=rows, typed=typed, text=pl.concat(part.text for part in parts))


def _sample(table: Table) -> Slab:
    rows = min(_SAMPLED_ROWS, max(_HELD_CELLS // len(table.header), 3))
    return _without_blank_rows(_as_slab(table, table.sample(table.columns, rows)))


def _without_blank_rows(slab: Slab) -> Slab:
    kept = np.asarray(slab.present.any(axis=1))
    for cells in slab.typed.values():
        if not kept.all():
            kept |= cells.is_not_null().to_numpy()
    if not kept.any():
        raise slab.table.no_rows()
    if kept.all():
        return slab
    text = slab.text.filter(np.repeat(kept, len(slab.slots)))
    typed = {column: cells.filter(kept) for column, cells in slab.typed.items()}
    return replace(slab, rows=slab.rows.filter(kept), typed=typed, text=text)


def _survey(table: Table, parts: Iterable[Slab], held: Slab | None) -> Grid:
    """Reads `parts` until it has seen enough cells of every column."""
    seen = np.zeros(len(table.header), dtype=np.int64)
    votes = np.zeros(len(table.header))
    for slab in parts:
        for column, cells in slab.typed.items():
            seen[int(column)] += _SAMPLED_CELLS * cells.count()
            votes[int(column)] = 1 if is_numeric(cells.dtype) and cells.dtype != pl.Boolean else -1
        if slab.slots:
            places = np.array(list(slab.slots), dtype=np.int64)
            is_early = slab.present.cumsum(axis=0, dtype=np.int32) <= _SAMPLED_CELLS - seen[places]
            sampled = np.flatnonzero(slab.present & is_early)
            owners = places[sampled % len(places)]
            votes += np.bincount(owners, _votes(slab.text.gather(sampled)), len(votes))
            seen += np.bincount(owners, minlength=len(seen))
        if seen.min() >= _SAMPLED_CELLS:
            break
    if not seen.any():
        raise table.no_rows()
    columns = table.columns
    filled = dict(zip(columns, (seen > 0).tolist(), strict=True))
    return Grid(table, filled, dict(zip(columns, (votes >= 0).tolist(), strict=True)), held)


def _votes(cells: pl.Series) -> Floats:
    """A number votes for its column and other text against. `NA` and the like only break a tie."""
    vote = np.ones(len(cells))
    is_spelled = cells.cast(pl.Float64, strict=False).is_null()
    spelled = cells.filter(is_spelled)
    read = readings(spelled)
    word = spelled.str.contains(r"^\p{L}+$")  # such as yes, or a policy named T
    number = (read["point"].is_not_null() | read["comma"].is_not_null()) & ~word
    number |= spelled.str.contains("(?i)^(true|false)$")
    vote[is_spelled.to_numpy()] = np.where(number, 1.0, np.where(read["blank"], -1e-3, -1.0))
    return vote
