"""A schedule as it lies on disk, after a person or a service may have been at it."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cklpe.errors import InputError
from cklpe.files.batches import batches
from cklpe.files.names import NameIndex, escape_formula, fold
from cklpe.files.sources import open_table
from cklpe.files.table import ROW, Table, is_text, trimmed
from cklpe.method.arrays import Bools, Floats, Ints
from cklpe.notices import Notices
from cklpe.tables.log.roles import CONTEXT_WEIGHT

KeyNames = Mapping[str, Sequence[str]]  # the columns that say what a row is, with their names
Codes = NDArray[np.uint64]

CHANCES = ("propensity", CONTEXT_WEIGHT)
_FIX = "Keep the schedule's columns."


@dataclass(frozen=True, eq=False)
class Sheet:
    """The R rows of a file that name something to collect."""

    path: Path
    table: Table
    keys: pl.DataFrame  # spelt as in the plan, where it has the name
    rewards: Floats  # (R,): NaN where blank
    lines: Ints  # (R,): as an editor numbers the rows
    behaviors: pl.Series | None

    @classmethod
    def read(cls, path: Path, names: KeyNames) -> "Sheet":
        table = open_table(path, "", (*names, "reward"), Notices())
        columns = {title: table.require(title, _FIX) for title in names}
        reward = table.require("reward", _FIX)
        behavior = table.find("behavior") or table.find("behaviour")
        texts = [*columns.values(), *([behavior] if behavior else [])]
        frame = pl.concat(batches(table, names=texts, numbers=[reward]))
        keys = pl.DataFrame({t: spelt_as(frame[c], names[t]) for t, c in columns.items()})
        named = keys.to_series(-1).is_not_null()
        if not named.all():
            frame = frame.filter(named)
            keys = keys.filter(named)
        behaviors = frame[behavior].cast(pl.String) if behavior else None
        return cls(path, table, keys, np.array(frame[reward]), frame[ROW].to_numpy(), behaviors)

    @cached_property
    def filled(self) -> Bools:
        return ~np.isnan(self.rewards)

    @cached_property
    def codes(self) -> Codes:
        return codes_of(self.keys)

    @cached_property
    def samples(self) -> Codes:
        return samples_of(self.keys, self.rewards)

    @property
    def own_columns(self) -> dict[str, str]:
        """Those that the user added, by folded title. A saved frame's row labels are none."""
        ours = {*self.keys.columns, "reward", "behavior", "behaviour", *CHANCES}
        titles = {fold(self.table.title(c)): c for c in self.table.columns}
        return {t: c for t, c in titles.items() if t not in ours and not self.table.is_index(c)}

    def as_csv(self, rewards: Floats) -> bytes:
        """The whole table with these (R,) rewards. Our numbers all get a decimal point."""
        table = self.table
        reward = table.require("reward", _FIX)
        chances = [column for column in map(table.find, CHANCES) if column]
        rest = [column for column in table.columns if column not in (reward, *chances)]
        frame = pl.concat(
            batches(table, numbers=[reward, *chances], probabilities=chances, raw=rest)
        )
        cells = np.array(frame[reward])
        cells[np.searchsorted(frame[ROW].to_numpy(), self.lines)] = rewards
        frame = frame.with_columns(pl.Series(reward, cells, nan_to_null=True))
        if table.typed:  # where text that looks like a formula was none
            frame = frame.with_columns(_inert(frame[c]) for c in rest if is_text(frame[c].dtype))
        header = io.StringIO()
        csv.writer(header, lineterminator="\n").writerow(table.header)
        try:
            body = frame.select(table.columns).write_csv(include_header=False)
        except pl.exceptions.PolarsError:
            raise InputError(f"{self.path} has nested cells. Save it as CSV.") from None
        return (header.getvalue() + body).encode()


def _inert(cells: pl.Series) -> pl.Series:
    text = cells.cast(pl.String)
    risky = text.filter(text.str.contains(r"^[^\w']")).unique()
    return text.replace({cell: escape_formula(cell) for cell in risky})


def spelt_as(cells: pl.Series, names: Sequence[str]) -> pl.Series:
    """`cells` as text, with each of `names` as it was before any program rewrote it."""
    text = cells.cast(pl.String)
    others = set(text.unique().drop_nulls()).difference(names)
    if not others:
        return text
    index = NameIndex(names)
    places = {name: index.find(name) for name in others}
    return trimmed(text.replace({name: names[p] for name, p in places.items() if p is not None}))


def codes_of(keys: pl.DataFrame) -> Codes:
    """Equal for equal rows."""
    return keys.hash_rows().to_numpy()


def samples_of(keys: pl.DataFrame, rewards: Floats) -> Codes:
    """A code for each row that has a reward, which outlasts a spreadsheet's loss of digits."""
    rows = keys.with_columns(reward=pl.Series(rewards).cast(pl.Float32))
    return codes_of(rows)[~np.isnan(rewards)]


def places_among(given: Codes, wanted: Codes) -> Ints:
    """For each of `given`, a place in `wanted` with its code, or -1. Each is used once, in turn."""
    order = np.argsort(wanted, kind="stable")
    own_order = np.argsort(given, kind="stable")
    ours = given[own_order]
    theirs = wanted[order]
    ranks = np.searchsorted(theirs, ours) + np.arange(len(ours)) - np.searchsorted(ours, ours)
    found = ranks < np.searchsorted(theirs, ours, side="right")
    places = np.full(len(given), -1)
    places[own_order[found]] = order[ranks[found]]
    return places


def are_among(given: Codes, wanted: Codes) -> bool:
    return len(given) <= len(wanted) and bool((places_among(given, wanted) >= 0).all())


def are_shuffled(first: Codes, second: Codes) -> bool:
    """Whether they differ in order at most."""
    return np.array_equal(np.sort(first), np.sort(second))


def clashes(first: Floats, second: Floats) -> Bools:
    """Where both have a reward, and neither is the other as printed with two decimals or more."""
    differ = ~(np.isnan(first) | np.isnan(second) | np.isclose(first, second, rtol=1e-9, atol=0))
    for digits in range(2, 10):
        if differ.any():
            differ &= (first.round(digits) != second) & (second.round(digits) != first)
    return differ


def are_told_apart(
    first: Sheet, first_rows: Ints | Bools, second: Sheet, second_rows: Ints | Bools
) -> bool:
    """Whether a column that the user added shares no value between the two sets of rows."""

    def values(sheet: Sheet, rows: Ints | Bools, title: str) -> set[str]:
        column = sheet.own_columns[title]
        frame = pl.concat(batches(sheet.table, raw=[column]))
        cells = frame[column].gather(np.searchsorted(frame[ROW].to_numpy(), sheet.lines[rows]))
        return set() if cells.dtype.is_nested() else set(trimmed(cells).drop_nulls())

    for title in first.own_columns.keys() & second.own_columns.keys():
        ours = values(first, first_rows, title)
        theirs = values(second, second_rows, title)
        if ours and theirs and ours.isdisjoint(theirs):
            return True
    return False
