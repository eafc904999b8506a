"""Samples dealt into folds, and merged where they share a context, an arm and a fold."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, row_slices
from cklpe.method.estimate.reward_model import TrainingSet
from cklpe.method.folds import FOLDS
from cklpe.method.inference.samples import Samples, is_ones, ones, times
from cklpe.method.inference.tally import Tally

_FEW_PER_PAIR = 3


@dataclass(frozen=True)
class Strata:
    """Groups of samples with one weight, and one prediction of the reward. A row may be a group."""

    contexts: Ints
    arms: Ints
    folds: Ints
    counts: Floats
    weights: Floats
    means: Floats
    scatter: Floats
    # With v = 1 / propensity: Σv and the mean reward weighted by v; likewise for v², with scatter.
    inverses: Floats
    weighted_means: Floats
    squared_inverses: Floats
    squared_means: Floats
    squared_scatter: Floats
    largest_inverses: Floats
    places: NDArray | None = None  # for single rows: which row of the logs
    units: NDArray | None = None

    def __getitem__(self, chosen: NDArray | slice) -> "Strata":
        columns = {
            name: column[chosen] for name, column in vars(self).items() if column is not None
        }
        return Strata(**columns)

    def cells(self, *, weighted: bool) -> TrainingSet:
        factor = self.weights if weighted else ones(len(self.weights))
        counts, scatter = times(self.counts, factor), times(self.scatter, factor)
        return TrainingSet(self.contexts, self.arms, counts, self.means, scatter)


def single_rows(rows: Samples, *, folds_by_context: bool = False) -> Strata:
    """`rows.group` is the arm."""
    by_context = folds_by_context and rows.unit is None
    rows, folds = (rows, _contexts(rows) % FOLDS) if by_context else _dealt(rows)
    nothing, inverses = np.broadcast_to(0.0, len(folds)), times(rows.inverse, rows.count)
    return Strata(
        _contexts(rows),
        rows.group,
        folds,
        rows.count,
        rows.weight,
        rows.reward,
        nothing,
        inverses,
        rows.reward,
        times(inverses, rows.inverse),
        rows.reward,
        nothing,
        rows.inverse,
        rows.place,
        rows.unit,
    )


def merged_rows(rows: Samples, contexts: int, arms: int) -> Strata:
    """As few groups as the rows allow, for a model that knows a row by its context and arm."""
    size = contexts * arms * FOLDS
    if rows.unit is not None or not is_ones(rows.weight) or 2 * size > len(rows.reward):
        return single_rows(rows)
    tally, dealt = Tally(), 0.0
    for part in row_slices(len(rows.reward), max(1, (1 << 20) // max(size, 1 << 16))):
        chunk, folds = _dealt(rows[part], dealt)
        keys = (_contexts(chunk) * FOLDS + folds) * arms + chunk.group
        tally.add(replace(chunk, group=keys), size)
        dealt += chunk.count.sum()
    found, keys = tally.evidence(np.arange(size)), np.arange(size)
    return Strata(
        keys // (FOLDS * arms),
        keys % arms,
        keys // arms % FOLDS,
        found.samples,
        np.ones(size),
        found.plain.mean,
        found.plain.scatter,
        found.weighted.mass,
        found.weighted.mean,
        found.squared.mass,
        found.squared.mean,
        found.squared.scatter,
        found.largest_inverse,
    )[found.samples > 0]


def scheduled_folds(folds: Ints, pairs: Ints, quotas: Floats) -> Ints:
    """`folds`, but with all samples of a pair in one if a schedule owed it only a few.

    Or a pair's prediction would hold its own reward just when it came up twice, which is a bias.
    """
    scrambled = (pairs.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)
    return np.where(quotas < _FEW_PER_PAIR, scrambled.astype(np.int64) % FOLDS, folds)


def _contexts(rows: Samples) -> Ints:
    return np.zeros(len(rows.reward), dtype=np.int64) if rows.context is None else rows.context


def _dealt(rows: Samples, before: float = 0.0) -> tuple[Samples, Ints]:
    """Units, or else samples, go to the folds in turn. A counted row is split likewise."""
    if rows.unit is not None:
        return rows, rows.unit % FOLDS
    if is_ones(rows.count):
        turns = np.roll(np.arange(FOLDS), -int(before))
        return rows, np.resize(turns, len(rows.reward))
    ends = before + np.cumsum(rows.count)[:, None] - 1 - np.arange(FOLDS)
    counts = ends // FOLDS - (ends - rows.count[:, None]) // FOLDS
    which, folds = np.nonzero(counts)
    return replace(rows[which], count=counts[which, folds]), folds
