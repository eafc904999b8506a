"""Policies with the names of their arms and contexts."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import polars as pl

from cklpe.files.names import NameIndex, quoted
from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.method.policies import Picks, PolicyTable, Probabilities
from cklpe.notices import Notices, Topic
from cklpe.tables.policies.probabilities import check_size

LABEL = "the policies"  # in messages, where there is no file to name


@dataclass(frozen=True)
class Policies:
    """N policies over K arms in each of X contexts. `table` has the shape (N, X, K)."""

    names: list[str]
    arms: list[str]
    table: PolicyTable
    # For each arm that a long table spells in several letter cases, those spellings.
    merged: list[list[str]] = field(default_factory=list)
    contexts: pl.Series | None = None  # their names, as text; None if there is just the one
    numbered: bool = False  # whether the contexts are just positions in an array
    # Columns of their table, with a row for each context, that could be the contexts' shares.
    share_lookalikes: pl.DataFrame = field(default_factory=pl.DataFrame)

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
        check_size(LABEL, policies=count, contexts=contexts, arms=len(arms))
        values = np.zeros((count, contexts, len(arms)))
        values[:, :, :known] = self.table.values
        return replace(self, arms=arms, table=Probabilities(values))

    def repeated_over(self, names: pl.Series) -> "Policies":
        """Policies without contexts, as doing the same in each of the contexts `names`."""
        matrix = self.matrix
        table: PolicyTable
        if ((matrix == 0) | (matrix == 1)).all():
            check_size(LABEL, policies=len(matrix), contexts=len(names))
            picks = matrix.argmax(axis=1).astype(np.int32)
            table = Picks(np.repeat(picks[:, None], len(names), axis=1), len(self.arms))
        else:
            check_size(LABEL, policies=len(matrix), contexts=len(names), arms=len(self.arms))
            table = Probabilities(np.repeat(matrix[:, None], len(names), axis=1))
        return replace(self, table=table, contexts=names.cast(pl.String))

    def locate_arms(
        self, table: Table, column: str, names: pl.Series, rows: pl.Series, notices: Notices
    ) -> Ints:
        """The position of each of another table's arm names, which stand in `rows` there."""
        distinct = names.unique(maintain_order=True).to_list()
        places = [self.arm_index.find(name) for name in distinct]

        def first_of(wanted: list[str]) -> tuple[str, int]:
            """The one of these names that comes first, and its row."""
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
            both = [name for name in spellings if name in given]
            if len(both) > 1:
                _, row = first_of(both[1:])
                raise table.error(
                    row,
                    column,
                    f"this table and the policies both have {quoted(both[0])} and "
                    f"{quoted(both[1])}. If they are one arm, spell it one way in the policies; "
                    "if they are two, list both for some policy, with probability 0 if need be.",
                )
        self._note_merged_numbers(table, {place for place in places if place is not None}, notices)
        return names.replace_strict(distinct, places, return_dtype=pl.Int64).to_numpy()

    def _note_merged_numbers(self, table: Table, seen: set[int], notices: Notices) -> None:
        """A spreadsheet saves the arm `1.10` as `1.1`, so that the first is never `seen`."""
        for arm in sorted(seen):
            absent = [twin for twin in self.arm_index.equal_numbers(arm) if twin not in seen]
            if absent:
                notices.note(
                    f"{table.name} has the arm {quoted(self.arms[arm])} but never "
                    f"{quoted(self.arms[absent[0]])}, which is the same number. If it went "
                    "through a spreadsheet, the two were merged and the result is wrong; keep the "
                    "arm column as text."
                )
                return
