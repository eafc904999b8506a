"""A log's rows as checked samples, a batch at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cklpe.files.batches import batches
from cklpe.files.table import ROW
from cklpe.method.arrays import Floats, Ints
from cklpe.method.inference.samples import Samples, is_ones, ones
from cklpe.tables.coding import Coder, days, fingerprints, trimmed
from cklpe.tables.log_columns import LogSource
from cklpe.tables.policies import Policies

_SMALLEST_PROPENSITY = 1e-100  # its inverse square must stay finite
_LARGEST_REWARD = 1e50
_LARGEST_COUNT = 1e15  # doubles hold every whole number up to here
_NUMBERS = ("reward", "propensity", "count", "trials", "weight")
_NAMES = ("arm", "behavior", "period", "unit")


@dataclass(frozen=True)
class Batch:
    samples: Samples  # their `group` is the arm
    strata: Ints | None  # of the behavior column, or else of the period column
    rows: NDArray  # numbers in the file

    def __getitem__(self, chosen: NDArray) -> "Batch":
        strata = None if self.strata is None else self.strata[chosen]
        return Batch(self.samples[chosen], strata, self.rows[chosen])


class RowReader:
    """Yields the rows that have a reward and those that have none, with rewards times `sign`."""

    def __init__(
        self,
        source: LogSource,
        policies: Policies,
        notes: list[str],
        *,
        sign: float,
        blank_is_zero: bool,
        planned: bool,
    ) -> None:
        self._source, self._policies, self._notes = source, policies, notes
        self._sign, self._blank_is_zero = sign, blank_is_zero
        self._least_propensity = 0.0 if planned else _SMALLEST_PROPENSITY  # a plan's may print as 0
        self._arm_names, self._arm_places = Coder(), np.zeros(0, dtype=np.int64)
        self._first_without_propensity: int | None = None
        self.strata = Coder()
        self.has_propensities = False
        self._arms_seen: dict[str, int] = {}  # each known name's first row
        self.doubts: list[str] = []
        self.zeroed = 0  # blanks read as 0

    def __iter__(self) -> Iterator[tuple[Batch, Batch]]:
        columns = self._source.columns
        for frame in batches(
            self._source.table,
            names=[columns[role] for role in _NAMES if role in columns],
            numbers=[columns[role] for role in _NUMBERS if role in columns],
            probabilities=[columns[role] for role in ("propensity",) if role in columns],
        ):
            if len(frame):
                yield self._read({role: frame[c] for role, c in columns.items()}, frame[ROW])
        if self._arms_seen:  # some faults show only in the names as a whole
            names, rows = (
                pl.Series(list(part)) for part in (self._arms_seen, self._arms_seen.values())
            )
            self._policies.locate_arms(self._source.table, columns["arm"], names, rows, self.doubts)

    def _read(self, cells: dict[str, pl.Series], numbers: pl.Series) -> tuple[Batch, Batch]:
        rows, rewards = numbers.to_numpy(), cells["reward"].to_numpy()
        filled = ~np.isnan(rewards)
        if self._blank_is_zero and not filled.all():
            zero = ~filled & trimmed(cells["arm"]).is_not_null().to_numpy()
            rewards, filled = np.where(zero, 0.0, rewards), filled | zero
            self.zeroed += int(zero.sum())

        def require(role: str, valid: NDArray[np.bool_], requirement: str) -> None:
            if not valid.all() and not (valid := valid | ~filled).all():
                place = int(valid.argmin())
                cell = cells[role][place]
                found = "the cell is blank" if cell is None else f"found {cell:.15g}"
                raise self._source.error(rows[place], role, f"{found}, but {requirement}")

        def amounts(role: str) -> Floats:
            if role not in cells:
                return ones(len(rows))
            values = cells[role].to_numpy()
            if role == "weight":
                valid = (values >= 1 / _LARGEST_COUNT) & (values <= _LARGEST_COUNT)
                require(role, valid, "a weight is 1 over the chance that the row was kept.")
            else:
                valid = (values >= 0) & (values <= _LARGEST_COUNT) & (values % 1 == 0)
                require(role, valid, f"the {role} must be a whole number, 0 or more.")
            return np.where(valid, values, 1.0)

        arms = self._arms(cells["arm"], numbers, filled)
        small = np.abs(rewards) <= _LARGEST_REWARD
        require("reward", small, "rewards must stay below 1e50. Use larger units.")
        inverse = ones(len(rows))
        if self._uses_propensities(cells.get("propensity"), rows, filled):
            chances = cells["propensity"].to_numpy()
            valid = (chances >= self._least_propensity) & (chances <= 1)
            if not valid.all():
                hint = "It is the probability that the row's arm had of being played."
                if np.nanmax(chances) <= 0 and np.nanmin(chances) < 0:
                    hint = "These look like log-probabilities; take exp() of them first."
                require("propensity", valid, f"a propensity is above 0 and at most 1. {hint}")
                chances = np.where(valid, chances, np.nan)
            inverse = 1 / np.maximum(chances, _SMALLEST_PROPENSITY / 10)
        units = fingerprints(cells["unit"]) if "unit" in cells else None
        samples = Samples(arms, rewards, amounts("count"), amounts("weight"), inverse, units)
        strata = days(cells["period"]) if "period" in cells else cells.get("behavior")
        batch = Batch(samples, None if strata is None else self.strata.codes(strata), rows)
        blank = batch[np.flatnonzero(~filled & (arms >= 0))]
        if "trials" in cells:
            trials = amounts("trials")
            valid = (rewards >= 0) & (rewards <= trials) & (rewards % 1 == 0)
            title = self._source.title("trials")
            require("reward", valid, f"successes are a whole number from 0 to the row's {title!r}.")
            blank = _with_count(blank, blank.samples.count * trials[~filled & (arms >= 0)])
            batch = _as_outcomes(batch[filled], trials[filled])
        elif not filled.all():
            batch = batch[filled]
        if not is_ones(batch.samples.count):
            batch = batch[batch.samples.count > 0]
        if self._sign < 0:
            batch = replace(
                batch, samples=replace(batch.samples, reward=0.0 - batch.samples.reward)
            )
        return batch, blank

    def _arms(self, cells: pl.Series, rows: pl.Series, filled: NDArray[np.bool_]) -> Ints:
        """Each row's arm, or -1 for an unknown one in a row without a reward."""
        codes = self._arm_names.codes(cells)
        if fresh := self._arm_names.names[len(self._arm_places) :]:
            found = [
                None if name is None else self._policies.arm_index.find(name) for name in fresh
            ]
            places = [-1 if place is None else place for place in found]
            firsts = pl.Series(codes).arg_unique().to_numpy()
            firsts = rows.to_numpy()[firsts[codes[firsts] >= len(self._arm_places)]].tolist()
            for name, place, row in zip(fresh, places, firsts, strict=True):
                if name is not None and place >= 0:
                    self._arms_seen.setdefault(name, row)
            self._arm_places = np.append(self._arm_places, places)
        arms = self._arm_places.take(codes)
        if self._arm_places.min() < 0 and (arms[filled] < 0).any():
            table, column = self._source.table, self._source.columns["arm"]
            frame = pl.DataFrame({ROW: rows, column: trimmed(cells)}).filter(filled)
            names = table.names(frame, column)
            self._policies.locate_arms(table, column, names, frame[ROW], self._notes)
        return arms

    def _uses_propensities(
        self, cells: pl.Series | None, rows: NDArray, filled: NDArray[np.bool_]
    ) -> bool:
        """False while the column is wholly blank. One that is blank in part is an error."""
        if cells is None:
            return False
        if self.has_propensities and not cells.has_nulls():
            return True
        known = cells.is_not_null().to_numpy()
        self.has_propensities |= bool((known & filled).any())
        if self._first_without_propensity is None and (missing := ~known & filled).any():
            self._first_without_propensity = int(rows[missing.argmax()])
        if self.has_propensities and self._first_without_propensity is not None:
            raise self._source.error(
                self._first_without_propensity,
                "propensity",
                "the cell is blank, but other rows have a propensity. Fill in the probability "
                "that the row's arm had of being played.",
            )
        return self.has_propensities


def _with_count(batch: Batch, count: Floats) -> Batch:
    return replace(batch, samples=replace(batch.samples, count=count))


def _as_outcomes(batch: Batch, trials: Floats) -> Batch:
    """Each row of successes in trials as two: its ones and its zeros."""
    successes = batch.samples.reward
    twice = batch[np.repeat(np.arange(len(trials)), 2)]
    count = twice.samples.count * np.column_stack([successes, trials - successes]).ravel()
    outcomes = np.tile([1.0, 0.0], len(trials))
    return replace(twice, samples=replace(twice.samples, reward=outcomes, count=count))
