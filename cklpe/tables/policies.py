"""Tables of policies: wide (`policy`, then a column per arm), long, or a bare array."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits, parquet
from cklpe.files.content import Content, open_content
from cklpe.files.encodings import GUESSED_ENCODING, UNCLEAR_ENCODING, is_illegible
from cklpe.files.names import NameIndex, quoted
from cklpe.files.sources import is_records, open_table
from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.method.contexts import PolicyTable, Probabilities
from cklpe.tables.long_policies import LONG_TITLES, read_long
from cklpe.tables.probabilities import check_size, to_probabilities
from cklpe.tables.wide_policies import read_wide


@dataclass(frozen=True)
class Policies:
    names: list[str]
    arms: list[str]
    table: PolicyTable
    # For each arm that a long table spells in several letter cases, those spellings.
    merged: list[list[str]] = field(default_factory=list)
    contexts: pl.Series | None = None  # their names, as text; None if there is just the one

    @property
    def matrix(self) -> Floats:
        """(N, K), of policies without contexts."""
        assert self.contexts is None
        return self.table.dense()[:, 0]

    @cached_property
    def arm_index(self) -> NameIndex:
        return NameIndex(self.arms)

    def locate_arms(
        self, table: Table, column: str, names: pl.Series, rows: pl.Series, notes: list[str]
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
            guesses = [note for note in notes if note.endswith(GUESSED_ENCODING)]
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
        self._note_merged_numbers(table, {place for place in places if place is not None}, notes)
        return names.replace_strict(distinct, places, return_dtype=pl.Int64).to_numpy()

    def _note_merged_numbers(self, table: Table, seen: set[int], notes: list[str]) -> None:
        twins = ((a, b) for a in sorted(seen) for b in self.arm_index.equal_numbers(a))
        if pair := next(((a, b) for a, b in twins if b not in seen), None):
            found, absent = (quoted(self.arms[place]) for place in pair)
            notes.append(
                f"{table.name} has the arm {found} but never {absent}, which is the same number. "
                "If it went through a spreadsheet, the two were merged and the result is wrong; "
                "keep the arm column as text."
            )


def read_policies(source: Any, notes: list[str]) -> Policies:
    """Policies from a path, a frame or an array. What was assumed is appended to `notes`."""
    if (content := open_content(source)) is not None:
        if content.start.startswith(b"\x93NUMPY"):
            return _from_array(_load_array(content.on_disk()), content.name, notes)
        is_parquet = content.start.startswith(parquet.MAGIC)
        source = content if is_parquet else content.within(limits.LOADED_FILE_BYTES)
    elif isinstance(source, np.ndarray | list | tuple) and not is_records(source):
        return _from_array(source, "the policies", notes)
    table = open_table(source, "the policies", LONG_TITLES, notes)
    is_long = table.find("arm") is not None and table.find("policy") is not None
    names, arms, matrix, *merged = read_long(table, notes) if is_long else read_wide(table, notes)
    policies = Policies(names, arms, Probabilities(matrix[:, None]), merged[0] if merged else [])
    if is_illegible("".join(policies.names + policies.arms)):
        raise InputError(f"{table.name}: {UNCLEAR_ENCODING}")
    return policies


def _load_array(content: Content) -> np.ndarray:
    try:
        with np.errstate(over="raise"):  # a header may claim any shape
            return np.load(str(content.path), mmap_mode="r", allow_pickle=False)
    except Exception:  # NumPy parses the header as Python, which fails in many ways
        raise InputError(
            f"{content.name} is damaged or holds objects. Save an array of numbers."
        ) from None


def _from_array(source: Any, name: str, notes: list[str]) -> Policies:
    try:
        array = np.atleast_2d(source)
    except ValueError:
        array = np.empty(0)
    if array.ndim != 2 or array.size == 0 or array.dtype.kind not in "biuf":
        raise InputError(f"{name} must be numbers, with a row per policy and a column per arm.")
    check_size(name, *array.shape)
    matrix = np.array(array, dtype=float, order="C")

    def blame(policy: int, arm: int | None, problem: str) -> InputError:
        column = "" if arm is None else f", column {arm}"
        return InputError(f"{name}, row {policy}{column} (counting from 0): {problem}")

    if not np.isfinite(matrix).all():
        policy, arm = np.argwhere(~np.isfinite(matrix))[0]
        raise blame(policy, arm, f"{matrix[policy, arm]} is not a probability. Fill in its value.")
    notes.append(f"{name}: an array has no names, so policies and arms are numbered from 0.")
    names, arms = ([str(place) for place in range(size)] for size in matrix.shape)
    return Policies(
        names, arms, Probabilities(to_probabilities(matrix, name, blame, notes)[:, None])
    )
