"""Policies with their names, from a table in any layout or from arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits, parquet
from cklpe.files.content import open_content
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible
from cklpe.files.names import NameIndex, quoted
from cklpe.files.sources import is_records, open_table
from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.method.policies import Picks, PolicyTable, Probabilities
from cklpe.notices import Notices, Topic
from cklpe.tables.choices import Parts
from cklpe.tables.context_layouts import read_by_context
from cklpe.tables.policies.arrays import (
    holds_matrices,
    may_hold_picks,
    read_array,
    read_named_arrays,
    read_npy,
)
from cklpe.tables.policies.long import LONG_TITLES, read_long
from cklpe.tables.policies.wide import read_wide
from cklpe.tables.probabilities import check_size_by_context

_LABEL = "the policies"


@dataclass(frozen=True)
class Policies:
    names: list[str]
    arms: list[str]
    table: PolicyTable
    # For each arm that a long table spells in several letter cases, those spellings.
    merged: list[list[str]] = field(default_factory=list)
    contexts: pl.Series | None = None  # their names, as text; None if there is just the one
    numbered: bool = False  # whether the contexts are just positions in an array

    @property
    def matrix(self) -> Floats:
        """(N, K), of policies without contexts."""
        assert self.contexts is None
        return self.table.dense()[:, 0]

    @cached_property
    def arm_index(self) -> NameIndex:
        return NameIndex(self.arms)

    def with_arms(self, extra: list[str]) -> "Policies":
        """The same policies with further arms, which none of them plays."""
        arms = list(dict.fromkeys([*self.arms, *extra]))
        if len(arms) == len(self.arms):
            return self
        if isinstance(self.table, Picks):
            return replace(self, arms=arms, table=Picks(self.table.picks, len(arms)))
        count, contexts, known = self.table.shape
        check_size_by_context(_LABEL, count, contexts, len(arms))
        values = np.zeros((count, contexts, len(arms)))
        values[:, :, :known] = self.table.values
        return replace(self, arms=arms, table=Probabilities(values))

    def repeated_over(self, names: pl.Series) -> "Policies":
        """Policies without contexts, as doing the same in each of the contexts `names`."""
        matrix, table = self.matrix, self.table
        if ((matrix == 0) | (matrix == 1)).all():
            check_size_by_context(_LABEL, len(matrix), len(names))
            picks = matrix.argmax(axis=1).astype(np.int32)
            table = Picks(np.repeat(picks[:, None], len(names), axis=1), len(self.arms))
        else:
            check_size_by_context(_LABEL, len(matrix), len(names), len(self.arms))
            table = Probabilities(np.repeat(matrix[:, None], len(names), axis=1))
        return replace(self, table=table, contexts=names.cast(pl.String))

    def locate_arms(
        self, table: Table, column: str, names: pl.Series, rows: pl.Series, notices: Notices
    ) -> Ints:
        """The position of each of another table's arm names, which stand in `rows` there."""
        distinct = names.unique(maintain_order=True).to_list()
        places = [self.arm_index.find(name) for name in distinct]

        def first_of(wanted: list[str]) -> tuple[Any, ...]:
            found = pl.DataFrame({"name": names, ROW: rows}).filter(pl.col("name").is_in(wanted))
            return found.sort(ROW).row(0)

        if None in places:
            unknown = [name for name, place in zip(distinct, places, strict=True) if place is None]
            name, row = first_of(unknown)
            guesses = notices.about(Topic.GUESSED_ENCODING)
            problem = self.arm_index.explain_miss(name, distinct)
            raise table.error(row, column, " ".join([problem, *guesses]))
        given = set(distinct)
        for spellings in self.merged:
            if len(both := [name for name in spellings if name in given]) > 1:
                raise table.error(
                    first_of(both[1:])[1],
                    column,
                    f"this table and the policies both have {quoted(both[0])} and "
                    f"{quoted(both[1])}. If they are one arm, spell it one way in the policies; "
                    "if they are two, list both for some policy, with probability 0 if need be.",
                )
        self._note_merged_numbers(table, {place for place in places if place is not None}, notices)
        return names.replace_strict(distinct, places, return_dtype=pl.Int64).to_numpy()

    def _note_merged_numbers(self, table: Table, seen: set[int], notices: Notices) -> None:
        twins = ((a, b) for a in sorted(seen) for b in self.arm_index.equal_numbers(a))
        if pair := next(((a, b) for a, b in twins if b not in seen), None):
            found, absent = (quoted(self.arms[place]) for place in pair)
            notices.note(
                f"{table.name} has the arm {found} but never {absent}, which is the same number. "
                "If it went through a spreadsheet, the two were merged and the result is wrong; "
                "keep the arm column as text."
            )


def read_policies(source: Any, notices: Notices, *, context_title: str = "context") -> Policies:
    """Policies from a path, a frame or arrays. What was assumed is added to `notices`.

    A table's contexts are in its column `context`, or else in the column `context_title`.
    """
    if (content := open_content(source)) is not None:
        if content.start.startswith(b"\x93NUMPY"):
            return _numbered(read_npy(content, notices))
        is_parquet = content.start.startswith(parquet.MAGIC)
        source = content if is_parquet else content.within(limits.LOADED_FILE_BYTES)
    elif isinstance(source, np.ndarray | list | tuple) and not is_records(source):
        return _numbered(read_array(source, _LABEL, notices))
    elif holds_matrices(source) or (may_hold_picks(source, context_title) and _no_matrix(source)):
        return _numbered(read_named_arrays(source, _LABEL, notices))
    return _from_table(source, context_title, notices)


def _from_table(source: Any, context_title: str, notices: Notices) -> Policies:
    table = open_table(source, _LABEL, (*LONG_TITLES, "context", context_title), notices)
    context = table.find("context") or table.find(context_title)
    if context is not None and (parts := read_by_context(table, context, notices)):
        policies = Policies(*parts)
    elif table.find("arm") is not None and table.find("policy") is not None:
        names, arms, matrix, merged = read_long(table, notices)
        policies = Policies(names, arms, Probabilities(matrix[:, None]), merged)
    else:
        names, arms, matrix = read_wide(table, notices)
        policies = Policies(names, arms, Probabilities(matrix[:, None]))
    contexts = "" if policies.contexts is None else policies.contexts.str.join().item()
    if is_illegible("".join([*policies.names, *policies.arms, contexts])):
        raise InputError(f"{table.name}: {UNCLEAR_ENCODING}")
    return policies


def _no_matrix(columns: Any) -> bool:
    """Whether a dict makes no sense as a column per arm, in which some policies differ."""
    try:
        matrix = _from_table(columns, "context", Notices()).matrix
    except InputError:
        return True
    return len(matrix) > 1 and bool((matrix == matrix[0]).all())


def _numbered(parts: Parts) -> Policies:
    return Policies(*parts, numbered=parts.contexts is not None)
