"""A look at the logs' unused columns beside their arms and rewards: at all rows, or at a sample."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from cklpe.files.names import NameIndex, fold
from cklpe.files.table import trimmed
from cklpe.files.thinning import Thinned, thinned
from cklpe.method.arrays import Bools, Floats, Ints, numbered_groups, ratio, sum_by
from cklpe.notices import OtherReading
from cklpe.practice.checks.column import Column, is_flat
from cklpe.tables.log.roles import LogSource
from cklpe.tables.log.rows import LARGEST_REWARD

# Limits on time, for all the logs together. In 100,000 rows, a correlation of 0.01 shows.
_MOST_ROWS = 100_000
_MOST_CELLS = 2_000_000
_LEAST_ROWS = 2000
# Limits on memory, of about 50 bytes a cell and 3 kB a column. They go before `_LEAST_ROWS`.
_MOST_HELD_CELLS = 20_000_000
MOST_COLUMNS = 100_000  # unused ones, of each log
_LEAST_PER_STRATUM = 4  # rows, on average
_LABELS = ("context", "behavior", "unit", "propensity")


@dataclass(frozen=True)
class RowMeaning:
    """How an excerpt's cells become arms and rewards."""

    arms: NameIndex | None  # None if every name is the one arm of the policies
    minimize: bool
    blank_is_zero: bool

    @property
    def arm_count(self) -> int:
        return len(self.arms.names) if self.arms else 1


class Guess(NamedTuple):
    """The column of this title plainly has that role."""

    role: str
    title: str


@dataclass(frozen=True)
class Excerpt:
    """Rows of one log, with all its columns as they are."""

    source: LogSource
    meaning: RowMeaning
    taken: Thinned

    @classmethod
    def of(cls, source: LogSource, meaning: RowMeaning, share: float) -> "Excerpt":
        """It takes that `share` of the limits."""
        columns = sorted({*source.columns.values(), *_checked(source), *source.features}, key=int)
        most = max(int(share * min(_MOST_ROWS, _MOST_CELLS / len(columns))), _LEAST_ROWS)
        most = min(most, max(int(share * _MOST_HELD_CELLS / len(columns)), 1))
        return cls(source, meaning, thinned(source.table.pieces(columns), most))

    def with_guess(self, guess: Guess) -> "Excerpt":
        place = self.source.unused_named(guess.title)
        assert place is not None
        return replace(self, source=self.source.with_guess(guess.role, place))

    def numbers(self, role: str) -> Floats:
        """Of the column with that role, with NaN for a blank; 1 if there is none."""
        if role not in self.source.columns:
            return np.ones(len(self.taken.rows))
        return self.source.numbers_in(self.taken.rows, role).to_numpy()


@dataclass(frozen=True)
class Survey:
    """R rows that have an arm and a reward, from one log or several. Every array is (R,)."""

    arm: Ints
    arm_count: int
    reward: Floats  # the mean of the row's samples, turned so that more is better
    logged: Floats  # the number in the reward's column
    size: Floats  # how many samples the row stands for
    spread: Floats  # their variance
    weight: Floats  # 1 / the chance that it was kept
    inverse: Floats  # 1 / its propensity, or 1
    log: Ints  # which of the logs it is from
    position: Ints  # among the rows of all the logs
    name: str  # of the logs, for messages
    share: float  # of those rows that were looked at
    columns: Sequence[Column]  # the unused ones
    features: Sequence[Column]
    labels: Sequence[Column]  # those of contexts, behavior policies, units and propensities
    titles: Mapping[str, str]  # by role
    totals_of_units: bool = False  # whether the trials of a row belong together

    @classmethod
    def of(cls, excerpts: Sequence[Excerpt]) -> "Survey | None":
        """None if no row can be used. Faulty rows are left to the reader, which names them."""
        excerpts = [excerpt for excerpt in excerpts if excerpt.taken.length]
        if not excerpts:
            return None
        parts = [_arrays(excerpt) for excerpt in excerpts]
        starts = np.cumsum([0, *(excerpt.taken.length for excerpt in excerpts)])
        for number, part in enumerate(parts):
            part["position"] = part["position"] + starts[number]
            part["log"] = np.full(len(part["arm"]), number)
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        usable = arrays.pop("usable")
        if not usable.any():
            return None
        return cls(
            **{name: values[usable] for name, values in arrays.items()},
            name=excerpts[0].source.table.name + " and the logs like it" * (len(excerpts) > 1),
            arm_count=excerpts[0].meaning.arm_count,
            share=len(usable) / starts[-1],
            columns=_columns(excerpts, usable, _checked),
            features=_columns(excerpts, usable, lambda source: source.features),
            labels=_columns(excerpts, usable, lambda source: source.of_roles(_LABELS)),
            titles={role: e.source.title(role) for e in excerpts for role in e.source.columns},
        )

    def __len__(self) -> int:
        return len(self.arm)

    @property
    def is_table_of_totals(self) -> bool:
        """Whether each row adds up independent trials, such as a day's impressions."""
        return "trials" in self.titles and not self.totals_of_units

    @cached_property
    def row_weights(self) -> Floats:
        """How many samples each row counts for, with its sampling weight and propensity."""
        return self.size * self.weight * self.inverse

    @cached_property
    def mass(self) -> Floats:
        """Each row's part in the mean of its arm."""
        return ratio(self.row_weights, self.by_arm(self.row_weights)[self.arm])

    @cached_property
    def means(self) -> Floats:
        """(K,), and 0 for an arm without rows."""
        return self.by_arm(self.mass * self.reward)

    @cached_property
    def residual(self) -> Floats:
        return self.reward - self.means[self.arm]

    @cached_property
    def squares(self) -> Floats:
        """Each row's part in the variance of its arm's mean, if samples are independent."""
        return ratio(self.mass**2 * (self.residual**2 + self.spread), self.size)

    @cached_property
    def noise(self) -> Floats:
        """(K,): the variance of a sample."""
        return self.by_arm(self.mass * (self.residual**2 + self.spread))

    @property
    def pieces(self) -> Floats:
        """How many independent samples each row holds."""
        return np.ones(len(self)) if self.totals_of_units else self.size

    @cached_property
    def seen_arms(self) -> int:
        return int(np.count_nonzero(np.bincount(self.arm)))

    def with_role(self, role: str) -> Column | None:
        """One of the `labels`, or an unused column that has been given a role since."""
        return self._by_title.get(fold(self.titles[role])) if self.titles.get(role) else None

    @cached_property
    def _by_title(self) -> dict[str, Column]:
        return {fold(column.title): column for column in (*self.columns, *self.labels)}

    def groups(self, *keys: Ints) -> Ints:
        """(R,): numbers the distinct combinations of (R,) `keys`, which are whole and from 0."""
        return numbered_groups(len(self), *keys)[0]

    def spans_arms(self, keys: Ints) -> bool:
        """Whether most rows share their one of the (R,) `keys` with a row of another arm."""
        cells = np.unique((keys + 1) * self.arm_count + self.arm)
        return bool(np.mean(np.bincount(cells // self.arm_count)[keys + 1] > 1) >= 0.75)

    @cached_property
    def strata(self) -> Ints:
        """(R,): the contexts, numbered; all 0 if they have too few rows each to compare arms in."""
        context = self.with_role("context")
        strata = self.groups(context.codes + 1) if context else self.groups()
        return strata if _LEAST_PER_STRATUM * strata.max() < len(self) else self.groups()

    def by_arm(self, values: Floats) -> Floats:
        """(K,) sums."""
        return sum_by(self.arm, values, self.arm_count)

    def read_as(self, other: "Survey") -> OtherReading:
        """What it would change to take these rows as `other` does."""
        shift = other.means - self.means
        widening = np.sqrt(ratio(other.squares.sum(), self.squares.sum())) or 1.0
        return OtherReading(shift, shift, float(widening))

    def read_as_rates(self, sizes: Floats, *, of_successes: bool) -> OtherReading:
        """If each reward were a total over `sizes` samples. The rates are put on today's scale."""
        scale = sizes.mean()
        rates = ratio(self.reward, sizes)
        if not of_successes:  # amounts do not show their spread, so the rows stay the samples
            return self.read_as(replace(self, reward=scale * rates, weight=self.weight * sizes))
        spread = scale**2 * np.abs(rates) * (1 - np.abs(rates))
        return self.read_as(replace(self, reward=scale * rates, spread=spread, size=sizes))


def _checked(source: LogSource) -> list[str]:
    return source.unused[:MOST_COLUMNS]


def _arrays(excerpt: Excerpt) -> dict[str, np.ndarray]:
    """The arrays of a `Survey`, and which rows are `usable`."""
    source = excerpt.source
    meaning = excerpt.meaning
    arm = _arms(excerpt.taken.rows[source.columns["arm"]], meaning.arms)
    logged = excerpt.numbers("reward")
    logged = np.nan_to_num(logged) if meaning.blank_is_zero else logged
    trials = excerpt.numbers("trials")
    rate = ratio(logged, trials)
    size = trials * excerpt.numbers("count")
    weight = excerpt.numbers("weight")
    propensity = excerpt.numbers("propensity")
    return {
        "arm": arm,
        "reward": -rate if source.negated != meaning.minimize else rate,
        "logged": logged,
        "size": size,
        "spread": np.abs(rate * (1 - rate)) if "trials" in source.columns else np.zeros(len(arm)),
        "weight": weight,
        "inverse": 1 / np.where(propensity > 1e-50, propensity, 1.0),
        "position": excerpt.taken.positions,
        "usable": (arm >= 0) & _is_moderate(logged) & _is_amount(size) & _is_amount(weight),
    }


def _is_moderate(values: Floats) -> Bools:
    """Whether fourth powers stay finite. A blank is not."""
    return np.abs(values) <= LARGEST_REWARD


def _is_amount(values: Floats) -> Bools:
    return (values > 0) & _is_moderate(values)


def _arms(cells: pl.Series, index: NameIndex | None) -> Ints:
    """−1 for a blank or an unknown name."""
    if not is_flat(cells.dtype):
        return np.full(len(cells), -1)
    names = trimmed(cells)
    distinct = names.unique().drop_nulls()
    places = [index.find(name) for name in distinct] if index else [0] * len(distinct)
    found = names.replace_strict(distinct, places, default=None, return_dtype=pl.Int64)
    return found.fill_null(-1).to_numpy()


def _columns(
    excerpts: Sequence[Excerpt], usable: Bools, chosen: Callable[[LogSource], Sequence[str]]
) -> list[Column]:
    """The `chosen` columns of each log, joined by title. Where a log lacks one, it is blank."""
    titles: dict[str, str] = {}
    parts: dict[str, dict[int, pl.Series]] = {}
    for number, excerpt in enumerate(excerpts):
        for place in chosen(excerpt.source):
            cells = excerpt.taken.rows[place]
            title = excerpt.source.table.title(place)
            if is_flat(cells.dtype):
                key = fold(title)
                titles.setdefault(key, title)
                parts.setdefault(key, {}).setdefault(number, cells)
    kept = None if usable.all() else pl.Series(usable)
    columns = []
    for key, found in parts.items():
        types = {cells.dtype for cells in found.values()}
        dtype = types.pop() if len(types) == 1 else pl.String()
        joined = pl.concat(
            found[number].cast(dtype)
            if number in found
            else pl.repeat(None, len(excerpt.taken.rows), dtype=dtype, eager=True)
            for number, excerpt in enumerate(excerpts)
        )
        columns.append(Column(titles[key], joined if kept is None else joined.filter(kept)))
    return columns
