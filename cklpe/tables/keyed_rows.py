"""A long table in memory at four bytes a name, for tables with a row per policy and context."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.batches import batches
from cklpe.files.names import fold, quoted
from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats
from cklpe.tables.choices import in_numeric_order
from cklpe.tables.policies.long import merge_key


class Keys(NamedTuple):
    """A column of names."""

    names: pl.Series  # distinct and trimmed, in order of appearance
    codes: NDArray[np.int32]  # each row's position among them; -1 for a blank

    def of(self, row: int) -> str:
        return quoted(self.names[int(self.codes[row])])

    def merged(self) -> tuple["Keys", list[list[str]]]:
        """With one name for `7` and `7.0`, or `a` and `A`; and the spellings that are words."""
        groups: dict[str, list[str]] = defaultdict(list)
        for name in self.names:
            groups[merge_key(name)].append(name)
        if len(groups) == len(self.names):
            return self, []
        cased = [g for g in groups.values() if g[1:] and not fold(g[0]).lstrip("-").isdigit()]
        return self._as(list(groups.values())), cased

    def sorted_if_numbers(self) -> "Keys":
        return self._as([[name] for name in in_numeric_order(self.names.to_list())])

    def _as(self, groups: list[list[str]]) -> "Keys":
        places = {name: place for place, group in enumerate(groups) for name in group}
        recoded = np.array([*(places[name] for name in self.names), -1], dtype=np.int32)
        return Keys(pl.Series([group[0] for group in groups]), recoded[self.codes])


@dataclass(frozen=True)
class KeyedRows:
    table: Table
    rows: np.ndarray  # their numbers; blank rows are left out
    keys: list[Keys]
    values: Floats  # (rows, columns of numbers), with NaN for a blank

    def error(self, row: int, column: str | None, problem: str) -> InputError:
        return self.table.error(int(self.rows[row]), column, problem)

    def require_names(self, keys: Keys, column: str | None) -> None:
        if keys.codes.min() < 0:
            problem = "the name is blank. Fill it in, or remove the row."
            raise self.error(int(keys.codes.argmin()), column, problem)


def load_keyed(
    table: Table, groups: Sequence[Sequence[str]], numbers: Sequence[str] = ()
) -> KeyedRows:
    """The columns of a group share one list of names; their codes follow one another."""
    width = max(len(numbers), *map(len, groups), 1)

    def check(rows: int) -> None:
        fix = "Leave out policies that are out of the question, or group contexts into segments."
        what = f"{table.name}, policies × contexts{' × arms' if numbers else ''}"
        limits.refuse_past(limits.PROBABILITIES, rows * width, what, fix)

    check(table.length or 0)
    kinds = {c: kind for group in groups for kind in [_own_categories()] for c in group}
    cells: dict[str, list[pl.Series]] = {column: [] for column in kinds}
    rows, values, count = [], [], 0
    for batch in batches(table, names=list(kinds), numbers=numbers, probabilities=numbers):
        check(count := count + len(batch))
        coded = batch.select(_text(batch[c]).cast(kind) for c, kind in kinds.items())
        for column in coded:
            cells[column.name].append(column)
        rows.append(batch[ROW].to_numpy().astype(np.uint32))
        values.append(batch.select(numbers).to_numpy() if numbers else np.empty((len(batch), 0)))
    keys = [_keys(pl.concat([piece for c in g for piece in cells.pop(c)])) for g in groups]
    matrix, end = np.empty((count, len(numbers))), count
    while values:  # piece by piece, so that the numbers are never in memory twice
        piece = values.pop()
        matrix[end - len(piece) : end], end = piece, end - len(piece)
    return _without_blank_rows(KeyedRows(table, np.concatenate(rows), keys, matrix))


def _own_categories() -> pl.Categorical:
    return pl.Categorical(pl.Categories.random())


def _text(cells: pl.Series) -> pl.Series:
    """pandas turns whole numbers into floats as soon as one is missing."""
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return cells.cast(pl.String)


def _keys(cells: pl.Series) -> Keys:
    distinct = cells.unique(maintain_order=True).drop_nulls()
    spelled = distinct.cast(pl.String).str.strip_chars().replace("", None).cast(_own_categories())
    names = spelled.unique(maintain_order=True).drop_nulls()
    places = _places(names, np.arange(len(names)), spelled)
    return Keys(names.cast(pl.String), _places(distinct, places, cells))


def _places(known: pl.Series, places: np.ndarray, cells: pl.Series) -> NDArray[np.int32]:
    """For each of `cells`, the place given for it in `known`; -1 for a null."""
    physical = known.to_physical().to_numpy()
    lookup = np.full(int(physical.max(initial=0)) + 2, -1, dtype=np.int32)
    lookup[physical] = places
    return lookup[cells.to_physical().fill_null(len(lookup) - 1).to_numpy()]


def _without_blank_rows(found: KeyedRows) -> KeyedRows:
    count = len(found.rows)
    kept = (found.keys[0].codes.reshape(-1, count) >= 0).any(axis=0)
    if kept.all():
        return found
    kept |= ~np.isnan(found.values).all(axis=1)
    for keys in found.keys:
        kept |= (keys.codes.reshape(-1, count) >= 0).any(axis=0)
    if not kept.any():
        raise found.table.no_rows()
    columns = [Keys(k.names, k.codes.reshape(-1, count)[:, kept].ravel()) for k in found.keys]
    return KeyedRows(found.table, found.rows[kept], columns, found.values[kept])


def first_repeat(codes: np.ndarray) -> int | None:
    """The first row whose code an earlier row has."""
    ordered = np.sort(codes)
    if not (ordered[1:] == ordered[:-1]).any():
        return None
    return int((~pl.Series(codes).is_first_distinct()).arg_true()[0])
