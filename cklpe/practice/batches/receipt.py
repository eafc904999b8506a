"""Asking a user's function for a batch's blank rewards, and writing down each as it comes."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.atomic import append_bytes
from cklpe.files.names import quoted
from cklpe.method.arrays import Floats
from cklpe.practice.arguments import PandasFrame
from cklpe.practice.batches.returned import Aligner, as_list, as_table, in_memory, wrong_count
from cklpe.tables.plans.batch_folders import STRAY_FILE
from cklpe.tables.plans.journal import Journal
from cklpe.tables.plans.sheets import KeyNames

Rewards = Iterable[float] | pl.DataFrame | PandasFrame | Mapping[str, Any]
Collect = Callable[[pl.DataFrame], Rewards]

_UNORDERED = (str, bytes, set, frozenset, Mapping)


class Receipt:
    """One batch's rewards. Each goes to memory first, so that none depends on the disk.

    Attributes:
        rewards: NaN where there is none yet.
        stray: What the function gave, if any of it fits no row.
        unwritten: Whether a write of these has failed, or was interrupted.
    """

    def __init__(self, schedule: pl.DataFrame, names: KeyNames) -> None:
        self._schedule = schedule
        self._names = names
        self._journal: Journal | None = None
        self.rewards: Floats = np.array(schedule["reward"])
        self._asked = np.flatnonzero(np.isnan(self.rewards))
        self.stray: Any = None
        self.unwritten = False

    @property
    def rows(self) -> pl.DataFrame:
        return self._schedule.with_columns(reward=pl.Series(self.rewards, nan_to_null=True))

    def ask(self, collect: Collect, aligner: Aligner, journal: Journal | None) -> None:
        """Afterwards no reward is blank."""
        self._journal = journal
        returned = in_memory(collect(self._schedule[self._asked]))
        is_whole = isinstance(returned, (list, tuple, *_UNORDERED)) or hasattr(returned, "shape")
        if isinstance(returned, Iterable) and not is_whole:
            return self._take_each(returned)
        try:
            return self._take_all(returned, aligner)
        except BaseException:
            if returned is not None and not self.unwritten:
                with suppress(InputError):  # which leaves them `unwritten`
                    self._set_aside(returned, returned)
            raise

    def _take_all(self, returned: Any, aligner: Aligner) -> None:
        if table := as_table(returned):
            values = table.values
            places = aligner.rows(table, self._schedule[self._asked], self._names)
        elif isinstance(returned, Iterable) and not isinstance(returned, _UNORDERED):
            values = as_list(returned) if getattr(returned, "ndim", 1) < 2 else list(returned)
            places = np.arange(len(values))
            if len(values) != len(self._asked):
                raise wrong_count(len(values), len(self._asked))
        else:
            raise InputError(
                f"collect returned a {type(returned).__name__}. "
                "Return a reward for each row of the schedule."
            )
        numbers = np.array([_as_number(value) for value in values])
        valid = ~np.isnan(numbers)
        self._enter(self._asked[places[valid]].tolist(), numbers[valid].tolist())
        if not valid.all():
            raise _no_number(values[valid.argmin()], places[valid.argmin()])
        if len(values) < len(self._asked):
            raise wrong_count(len(values), len(self._asked))

    def _take_each(self, coming: Iterable[Any]) -> None:
        rows = self._asked.tolist()
        values: list[Any] = []
        fault = None
        # A surplus may have been paid for too, but may also have no end.
        for place, value in enumerate(itertools.islice(coming, 2 * len(rows) + 1)):
            values.append(value)
            if place == len(rows):
                self._take_back(values)
            elif place > len(rows):
                self._set_aside(values, [value])
            elif math.isnan(number := _as_number(value)):
                fault = fault or _no_number(value, place)
                self._set_aside(values, [value])
            else:
                self._enter([rows[place]], [number])
        if 0 < len(values) < len(rows):
            self._take_back(values)
        if len(values) != len(rows):
            raise wrong_count(len(values), len(rows))
        if fault:
            raise fault

    def write_again(self) -> None:
        """All that is in memory, after a write that failed or was interrupted."""
        assert self._journal
        rows = self._asked[~np.isnan(self.rewards[self._asked])]
        if len(rows):
            self._journal.add(rows.tolist(), self.rewards[rows].tolist())
        else:
            self._journal.clear()
        if self.stray is not None:
            self._set_aside(self.stray, self.stray)
        self.unwritten = False

    def _enter(self, rows: list[int], numbers: list[float]) -> None:
        self.unwritten = True
        self.rewards[rows] = numbers
        if self._journal:
            self._journal.add(rows, numbers)
        self.unwritten = False

    def _take_back(self, values: list[Any]) -> None:
        """Sets the batch's values aside: with too few or too many, any may be on the wrong row."""
        self.unwritten = True
        self.stray = values
        self.rewards[self._asked] = np.nan
        try:
            self._set_aside(values, values)
        finally:
            if self._journal:
                self._journal.clear()

    def _set_aside(self, whole: Any, part: Any) -> None:
        """`part` is what the file lacks of the `whole`."""
        self.unwritten = True
        self.stray = whole
        if self._journal:
            append_bytes(self._journal.path.with_name(STRAY_FILE), as_text(part))
        self.unwritten = False


def as_text(returned: Any) -> bytes:
    """What a user's function returned, in full; `str` would cut a long table short."""
    if hasattr(returned, "to_csv"):
        lines = [returned.to_csv().rstrip()]
    elif isinstance(returned, pl.DataFrame):
        lines = [returned.columns, *returned.rows()]
    elif isinstance(returned, Mapping):
        lines = [f"{title}: {as_list(cells)}" for title, cells in returned.items()]
    else:
        lines = [as_list(v) if getattr(v, "shape", ()) else v for v in as_list(returned)]
    return "".join(f"{line}\n" for line in lines).encode(errors="replace")


def _as_number(value: Any) -> float:
    """NaN for anything but a finite number."""
    try:
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
    return number if math.isfinite(number) else math.nan


def _no_number(value: Any, place: int) -> InputError:
    return InputError(
        f"collect returned {quoted(value)} for row {place} of the schedule. Return finite numbers."
    )
