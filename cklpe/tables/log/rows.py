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
from cklpe.notices import Notices
from cklpe.tables.log.names import BLANK, ArmFinder, ContextFinder
from cklpe.tables.log.roles import LogSource
from cklpe.tables.names import Coder, days, fingerprints, trimmed
from cklpe.tables.policies import Policies

_SMALLEST_PROPENSITY = 1e-100  # its inverse square must stay finite
_LARGEST_REWARD = 1e50
_LARGEST_COUNT = 1e15  # doubles hold every whole number up to here
_NUMBERS = ("reward", "propensity", "count", "trials", "weight")
_NAMES = ("arm", "behavior", "period", "unit", "context")


@dataclass(frozen=True)
class Batch:
    samples: Samples  # their `group` is the arm
    strata: Ints | None  # of the behavior column, or else of the period column
    rows: NDArray  # numbers in the file

    def __getitem__(self, chosen: NDArray) -> "Batch":
        strata = None if self.strata is None else self.strata[chosen]
        return Batch(self.samples[chosen], strata, self.rows[chosen])


@dataclass(frozen=True)
class Reading:
    """How all the logs are to be read."""

    minimize: bool
    blank_is_zero: bool
    planned: bool  # a plan's propensity may be printed as 0
    keep_rows: bool
    keep_places: bool
    any_arm: bool


class RowReader:
    """Yields the rows that have a reward and those that have none, with rewards times `sign`."""

    def __init__(
        self, source: LogSource, policies: Policies, notices: Notices, reading: Reading
    ) -> None:
        self._source, self._reading = source, reading
        self.sign = -1.0 if reading.minimize != source.negated else 1.0
        self.arms, self._contexts = (
            ArmFinder(source, policies, notices, any_arm=reading.any_arm),
            None,
        )
        if "context" in source.columns and policies.contexts is not None:
            self._contexts = ContextFinder(source, policies.contexts)
        self._first_without_propensity: int | None = None
        self.strata = Coder()
        self.has_propensities = False
        self.zeroed = 0  # blanks read as 0
        self.row_count = 0  # of those that name an arm

    def __iter__(self) -> Iterator[tuple[Batch, Batch]]:
        columns = self._source.columns
        for frame in batches(
            self._source.table,
            names=sorted({columns[role] for role in _NAMES if role in columns}),
            numbers=[columns[role] for role in _NUMBERS if role in columns],
            probabilities=[columns[role] for role in ("propensity",) if role in columns],
        ):
            if len(frame):
                yield self._read({role: frame[c] for role, c in columns.items()}, frame[ROW])

    def _read(self, cells: dict[str, pl.Series], numbers: pl.Series) -> tuple[Batch, Batch]:
        rows, rewards = numbers.to_numpy(), cells["reward"].to_numpy()
        filled = ~np.isnan(rewards)
        if self._reading.blank_is_zero and not filled.all():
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

        arms = self.arms.find(cells["arm"], numbers, filled)
        small = np.abs(rewards) <= _LARGEST_REWARD
        require("reward", small, "rewards must stay below 1e50. Use larger units.")
        inverse = ones(len(rows))
        if self._uses_propensities(cells.get("propensity"), rows, filled):
            chances = cells["propensity"].to_numpy()
            valid = (chances >= _SMALLEST_PROPENSITY * (not self._reading.planned)) & (chances <= 1)
            if not valid.all():
                hint = "It is the probability that the row's arm had of being played."
                if np.nanmax(chances) <= 0 and np.nanmin(chances) < 0:
                    hint = "These look like log-probabilities; take exp() of them first."
                require("propensity", valid, f"a propensity is above 0 and at most 1. {hint}")
                chances = np.where(valid, chances, np.nan)
            inverse = 1 / np.maximum(chances, _SMALLEST_PROPENSITY / 10)
        units = fingerprints(cells["unit"]) if "unit" in cells else None
        contexts = (
            self._contexts.find(cells["context"], numbers, filled) if self._contexts else None
        )
        places = (
            self.row_count + np.cumsum(arms != BLANK) - 1 if self._reading.keep_places else None
        )
        self.row_count += int(np.count_nonzero(arms != BLANK))
        samples = Samples(
            arms, rewards, amounts("count"), amounts("weight"), inverse, units, contexts, places
        )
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
        if self.sign < 0:
            batch = replace(
                batch, samples=replace(batch.samples, reward=0.0 - batch.samples.reward)
            )
        return batch, blank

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
