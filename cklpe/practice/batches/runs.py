"""Stretches of rows that occur twice among the batches, and how unlikely that is by chance.

A *surprise* is −log of the chance that rows which were collected anew would agree as these do.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from cklpe.method.arrays import Bools, Floats, Ints
from cklpe.tables.plans.plan import Plan, collection_of
from cklpe.tables.plans.sheets import Codes, Sheet, codes_of

_WINDOWS = (2, 8, 32, 128, 512)  # a stretch is found by its most surprising window of each length
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_LONGEST_ROTATION = 64
_MOST_ROWS_ALIKE_BY_CHANCE = 12  # past the ends of a copy; 1 in 4,096 for two even arms


@dataclass(frozen=True)
class Run:
    """Equal rows from `first` and from `second` on, among the filled rows of all the sheets."""

    first: int
    second: int
    length: int


class FilledRows:
    """The rows that have a reward, sheet after sheet."""

    def __init__(self, sheets: list[Sheet], plans: list[Plan]) -> None:
        self._sheets = sheets
        self._plans = plans
        sizes = [len(sheet.samples) for sheet in sheets]
        self.starts = np.cumsum([0, *sizes])
        self.sheet = np.repeat(np.arange(len(sheets)), sizes)
        self.keys = np.concatenate([sheet.codes[sheet.filled] for sheet in sheets])
        self.samples = np.concatenate([sheet.samples for sheet in sheets])
        self.rewards = np.concatenate([sheet.rewards[sheet.filled] for sheet in sheets])

    def places(self, start: int, length: int) -> Ints:
        """Among all the rows of their sheet."""
        sheet = self.sheet[start]
        return np.flatnonzero(self._sheets[sheet].filled)[start - self.starts[sheet] :][:length]

    @cached_property
    def _surprises(self) -> Floats:
        """Each reward's surprise, judged by the rows of its key, less itself and one copy."""
        others = (counts_of(self.keys) - 2).clip(min=0)
        alike = (counts_of(self.samples) - 2).clip(min=0)
        known = others > 0
        overall = ((alike[known] / others[known]).sum() + 1) / (known.sum() + 1)
        return -np.log((alike + overall) / (others + 1))

    def runs(self, searched: Bools) -> Iterator[Run]:
        """The likeliest copies that involve a `searched` sheet."""
        weights = np.cumsum(np.append(0, self._surprises + 0.5 * _changes(self.keys)))
        codes = self.samples
        width = 1
        for window in _WINDOWS:
            while width < window:
                left = codes[:-width]
                codes = ((left ^ (left >> np.uint64(31))) * _MIXER) + codes[width:]
                width *= 2
            starts = np.flatnonzero(self.sheet[: len(codes)] == self.sheet[width - 1 :])
            windows = pl.DataFrame({"code": codes[starts], "start": starts})
            firsts = windows.select(pl.col("start").first().over("code")).to_series().to_numpy()
            repeats = starts - firsts >= width
            repeats &= searched[self.sheet[starts]] | searched[self.sheet[firsts]]
            if not repeats.any():
                return
            seconds = starts[repeats]
            firsts = firsts[repeats]
            gains = weights[seconds + width] - weights[seconds]
            cuts = np.flatnonzero(_changes(self.sheet[seconds]))[1:]
            for own in np.split(np.arange(len(seconds)), cuts):
                best = own[gains[own].argmax()]
                yield self.around(int(firsts[best]), int(seconds[best]), self.samples)

    def around(self, first: int, second: int, codes: Codes) -> Run:
        """The longest run of equal `codes` through these two rows that does not overlap itself."""
        lows = self.starts[self.sheet[[first, second]]] - [first, second]
        highs = self.starts[self.sheet[[first, second]] + 1] - [first, second]
        low = int(lows.max())
        high = int(highs.min())
        unequal = codes[first + low : first + high] != codes[second + low : second + high]
        breaks = np.flatnonzero(unequal) + low
        low = int(breaks[breaks < 0].max(initial=low - 1)) + 1
        high = int(breaks[breaks >= 0].min(initial=high))
        return Run(first + low, second + low, min(high - low, second - first))

    def is_at_ends(self, run: Run) -> bool:
        """Whether it is a whole sheet at an end of another, or where two sheets overlap."""
        begins = np.isin([run.first, run.second], self.starts)
        ends = np.isin([run.first + run.length, run.second + run.length], self.starts)
        apart = self.sheet[run.first] != self.sheet[run.second]
        return bool(apart and (begins & ends[::-1]).any())

    def reward_surprise(self, run: Run) -> float:
        """The surprise of the run's rewards; 0 if they are sorted, as such rows agree anyway."""
        rows = slice(run.second, run.second + run.length)
        steps = np.diff(self.rewards[rows])
        if _is_grouped(self.keys[rows]):
            steps = steps[~_changes(self.keys[rows])[1:]]
        is_sorted = (steps >= 0).all() or (steps <= 0).all()
        return 0.0 if is_sorted else float(self._surprises[rows].sum())

    def order_surprise(self, run: Run) -> float:
        """The surprise of the run's sequence of arms; 0 unless they seem drawn by the plan."""
        sheet = self._sheets[self.sheet[run.second]]
        keys = sheet.keys[self.places(run.second, run.length)]
        played = codes_of(keys[:, -1:])
        grouped = any(_is_grouped(codes_of(keys.select(title))) for title in keys.columns)
        if grouped or _is_rotation(played) or self._is_played_again(run):
            return 0.0
        planned = collection_of(self._plans[self.sheet[run.second]]).schedule_of(keys)
        chances = np.fmax(planned["propensity"].to_numpy(), counts_of(played) / len(played))
        return float(-np.log(chances).sum())

    def _is_played_again(self, run: Run) -> bool:
        """Whether the keys go on to agree where the rewards do not: one schedule, used twice."""
        wider = self.around(run.first, run.second, self.keys)
        widest = self.around(run.first, run.second, np.broadcast_to(_MIXER, len(self.keys)))
        further = wider.length - run.length
        return further > _MOST_ROWS_ALIKE_BY_CHANCE or (further > 0 and wider == widest)


def counts_of(codes: Codes) -> Ints:
    """How often each one occurs."""
    counts = pl.DataFrame({"code": codes}).select(pl.len().over("code").cast(pl.Int64))
    return counts.to_series().to_numpy()


def _changes(codes: np.ndarray) -> Bools:
    return np.append(True, codes[1:] != codes[:-1])


def _is_grouped(codes: Codes) -> bool:
    """Whether some are equal, and those stand together."""
    return len(codes) > _changes(codes).sum() == len(np.unique(codes))


def _is_rotation(codes: Codes) -> bool:
    distinct = len(np.unique(codes))
    periods = {*range(1, min(_LONGEST_ROTATION, len(codes) // 2) + 1), distinct}
    return any(np.array_equal(codes[period:], codes[:-period]) for period in periods)
