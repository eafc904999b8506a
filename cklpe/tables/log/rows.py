"""A log's rows as checked samples, a chunk at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cklpe.files.batches import batches
from cklpe.files.table import ROW, trimmed
from cklpe.method.arrays import Bools, Floats, Ints
from cklpe.method.cells import Cells
from cklpe.notices import Notices
from cklpe.tables.log.names import BLANK, ArmFinder, ContextFinder
from cklpe.tables.log.roles import LogSource
from cklpe.tables.names import Coder, days, fingerprints
from cklpe.tables.policies import Policies

SMALLEST_PROPENSITY = 1e-100  # its inverse square must stay finite
LARGEST_REWARD = 1e50
_LARGEST_COUNT = 1e15  # doubles hold every whole number up to here
_NAMES = ("arm", "behavior", "period", "unit", "context")


@dataclass(frozen=True)
class Reading:
    """How all the logs are to be read."""

    minimize: bool
    blank_is_zero: bool
    reward_range: tuple[float, float] | None
    planned: bool  # a plan's propensity may be printed as 0
    any_arm: bool  # every name is the one arm of the policies
    folds: bool  # whether to deal the samples into folds
    keep_rows: bool  # whether each row must stay a cell of its own
    number_rows: bool


@dataclass(frozen=True)
class Chunk:
    """Some of a log's rows. Rewards are turned so that more is better; units are fingerprints."""

    filled: Cells
    numbers: Ints  # of those rows in the file
    blank: Cells  # the rows that name an arm but have no reward
    blank_numbers: Ints


@dataclass(frozen=True)
class _Columns:
    """A chunk's columns by their roles, as the file has them."""

    source: LogSource
    cells: dict[str, pl.Series]
    numbers: pl.Series
    filled: Bools  # only these rows must be valid

    def require(self, role: str, valid: Bools, requirement: str) -> None:
        if valid.all() or (valid | ~self.filled).all():
            return
        place = int((valid | ~self.filled).argmin())
        cell = self.cells[role][place]
        found = "the cell is blank" if cell is None else f"found {cell:.15g}"
        raise self.source.error(self.numbers[place], role, f"{found}, but {requirement}")

    def amounts(self, role: str) -> Floats | None:
        """Counts, trials or weights, if the log has them."""
        if role not in self.cells:
            return None
        values = self.cells[role].to_numpy()
        if role == "weight":
            valid = (values >= 1 / _LARGEST_COUNT) & (values <= _LARGEST_COUNT)
            self.require(role, valid, "a weight is 1 over the chance that the row was kept.")
        else:
            valid = (values >= 0) & (values <= _LARGEST_COUNT) & (values % 1 == 0)
            self.require(role, valid, f"the {role} must be a whole number, 0 or more.")
        return np.where(valid, values, 1.0)


class RowReader:
    """Yields a log's chunks, and afterwards knows what it met.

    Attributes:
        batches: Numbers the log's behavior policies, or else its periods.
        zeroed: How many blanks were read as 0.
        row_count: Of the rows that name an arm.
    """

    def __init__(
        self, source: LogSource, policies: Policies, notices: Notices, reading: Reading
    ) -> None:
        self._source = source
        self._notices = notices
        self._reading = reading
        self._contexts = None
        if "context" in source.columns and policies.contexts is not None:
            self._contexts = ContextFinder(source, policies.contexts)
        self._first_without_propensity: int | None = None
        self.arms = ArmFinder(source, policies, notices, any_arm=reading.any_arm)
        self.batches = Coder()
        self.has_propensities = False
        self.zeroed = 0
        self.row_count = 0

    def __iter__(self) -> Iterator[Chunk]:
        columns = self._source.columns
        for frame in batches(
            self._source.table,
            names=sorted({columns[role] for role in _NAMES if role in columns}),
            numbers=self._source.numeric,
            probabilities=[columns["propensity"]] if "propensity" in columns else [],
            whole=self._source.whole,
            notices=self._notices,
        ):
            yield self._read({role: frame[column] for role, column in columns.items()}, frame[ROW])

    def _read(self, cells: dict[str, pl.Series], numbers: pl.Series) -> Chunk:
        rewards = cells["reward"].to_numpy()
        filled = ~np.isnan(rewards)
        if self._reading.blank_is_zero and not filled.all():
            zero = ~filled & trimmed(cells["arm"]).is_not_null().to_numpy()
            rewards = np.where(zero, 0.0, rewards)
            filled |= zero
            self.zeroed += int(zero.sum())
        columns = _Columns(self._source, cells, numbers, filled)
        arms = self.arms.find(cells["arm"], numbers, filled)
        small = (rewards >= -LARGEST_REWARD) & (rewards <= LARGEST_REWARD)
        columns.require("reward", small, "rewards must stay below 1e50. Use larger units.")
        given = self._beside_the_reward(columns, arms) | {"number": numbers.to_numpy()}

        blank = np.flatnonzero(~filled & (arms >= 0))
        blanks = _taken(given, blank)
        trials = columns.amounts("trials")
        if trials is not None:
            valid = (rewards >= 0) & (rewards <= trials) & (rewards % 1 == 0)
            limit = f"the row's {self._source.title('trials')!r}"
            columns.require("reward", valid, f"successes are a whole number from 0 to {limit}.")
            blanks["count"] = (trials * given.get("count", 1.0))[blank]
            given = _as_outcomes(given, rewards, trials, filled)
        else:
            given["reward"] = rewards
            given = given if filled.all() else _taken(given, filled)
        if "count" in given:
            given = _taken(given, given["count"] > 0)
        given["reward"] = self._turned(given["reward"], given["number"])
        return Chunk(
            numbers=given.pop("number"),
            filled=Cells.of_rows(**given),
            blank_numbers=blanks.pop("number"),
            blank=Cells.of_rows(reward=np.zeros(len(blank)), **blanks),
        )

    def _beside_the_reward(self, columns: _Columns, arms: Ints) -> dict[str, NDArray]:
        """The arguments of `Cells.of_rows` that the log has."""
        cells = columns.cells
        weight = "context_weight" if self._source.chose_contexts else "weight"
        given: dict[str, NDArray | None] = {
            "arm": arms,
            "propensity": self._propensities(columns),
            "count": columns.amounts("count"),
            weight: columns.amounts("weight"),
        }
        if "unit" in cells:
            given["unit"] = fingerprints(cells["unit"])
        elif self._source.rows_as_units:
            given["unit"] = columns.numbers.hash(self._source.rows_as_units).to_numpy()
        if self._contexts:
            found = self._contexts.find(cells["context"], columns.numbers, columns.filled)
            given["context"] = found if columns.filled.all() else found.clip(min=0)
        if "period" in cells or "behavior" in cells:
            names = days(cells["period"]) if "period" in cells else cells["behavior"]
            given["batch"] = self.batches.codes(names)
        if self._reading.number_rows:
            given["row"] = self.row_count + np.cumsum(arms != BLANK) - 1
        self.row_count += int(np.count_nonzero(arms != BLANK))
        return {name: values for name, values in given.items() if values is not None}

    def _propensities(self, columns: _Columns) -> Floats | None:
        """Infinite, and so of no weight, where a row without a reward has no valid one."""
        if not self._uses_propensities(columns):
            return None
        chances = columns.cells["propensity"].to_numpy()
        if chances.min() >= SMALLEST_PROPENSITY and chances.max() <= 1:
            return chances
        valid = (chances >= (0 if self._reading.planned else SMALLEST_PROPENSITY)) & (chances <= 1)
        hint = "It is the probability that the row's arm had of being played."
        if not (chances > 0).any() and (chances < 0).any():
            hint = "These look like log-probabilities; take exp() of them first."
        columns.require("propensity", valid, f"a propensity is above 0 and at most 1. {hint}")
        return np.where(valid, np.maximum(chances, SMALLEST_PROPENSITY / 10), np.inf)

    def _uses_propensities(self, columns: _Columns) -> bool:
        """False while the column is wholly blank. One that is blank in part is an error."""
        cells = columns.cells.get("propensity")
        if cells is None:
            return False
        if self.has_propensities and not cells.has_nulls():
            return True
        known = cells.is_not_null().to_numpy()
        missing = ~known & columns.filled
        self.has_propensities |= bool((known & columns.filled).any())
        if self._first_without_propensity is None and missing.any():
            self._first_without_propensity = columns.numbers[int(missing.argmax())]
        if self.has_propensities and self._first_without_propensity is not None:
            raise self._source.error(
                self._first_without_propensity,
                "propensity",
                "the cell is blank, but other rows have a propensity. Fill in the probability "
                "that the row's arm had of being played.",
            )
        return self.has_propensities

    def _turned(self, rewards: Floats, numbers: Ints) -> Floats:
        """`rewards` such that more is better, once they are checked against their range."""
        shown = 0.0 - rewards if self._source.negated else rewards
        if self._reading.reward_range:
            low, high = self._reading.reward_range
            outside = (shown < low) | (shown > high)
            if outside.any():
                place = outside.argmax()
                problem = f"{shown[place] + 0:g} is outside the reward range {low:g} to {high:g}."
                raise self._source.error(numbers[place], "reward", f"{problem} Widen it.")
        return 0.0 - shown if self._reading.minimize else shown


def _taken(columns: dict[str, NDArray], rows: NDArray) -> dict[str, NDArray]:
    return {name: values[rows] for name, values in columns.items()}


def _as_outcomes(
    columns: dict[str, NDArray], successes: Floats, trials: Floats, filled: Bools
) -> dict[str, NDArray]:
    """Each `filled` row of successes in trials as two: its ones and its zeros."""
    twice = _taken(columns, np.flatnonzero(filled).repeat(2))
    counts = np.column_stack([successes, trials - successes])[filled].ravel()
    outcomes = np.tile([1.0, 0.0], filled.sum())
    return twice | {"reward": outcomes, "count": counts * twice.get("count", 1.0)}
