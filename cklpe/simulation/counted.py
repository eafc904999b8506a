"""A batch's samples as rows of a log, in which a row may stand for many."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.simulation.rewards import Rewards


class Rows(NamedTuple):
    columns: Ints  # of the problem: arms, or pairs of a context and an arm
    rewards: Floats
    counts: Floats

    @classmethod
    def none(cls) -> "Rows":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0), np.zeros(0))

    def joined(self, other: "Rows") -> "Rows":
        columns: list[np.ndarray] = [np.concatenate(two) for two in zip(self, other, strict=True)]
        return Rows(*columns)

    def merged(self) -> "Rows":
        """One row for each column and reward."""
        keys, places = np.unique(self.columns + 1j * self.rewards, return_inverse=True)
        counts = np.bincount(places, self.counts).astype(float)
        return Rows(keys.real.astype(np.int64), keys.imag, counts)


def single_rows(rng: Generator, rewards: Rewards, counts: Ints) -> Rows:
    """A row for each of counts[a] samples of each column a, in random order."""
    columns = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    return Rows(columns, rewards.samples(rng, columns), np.ones(len(columns)))


def counted_rows(rng: Generator, rewards: Rewards, counts: Ints) -> Rows:
    """The same at a cost that does not grow with the counts.

    Continuous rewards become two rows a column, which have the mean and scatter of its samples.
    """
    columns = np.flatnonzero(counts)
    groups, sizes, means, scatter = rewards.outcomes(rng, columns, counts[columns])
    below = np.where(scatter > 0, sizes // 2, 0)
    above = sizes - below
    step = np.sqrt(ratio(scatter, 1.0 * sizes * below * above))
    rows = Rows(
        np.tile(columns[groups], 2),
        np.append(means - step * above, means + step * below),
        np.append(below, above).astype(float),
    )
    kept = rows.counts > 0
    return Rows(rows.columns[kept], rows.rewards[kept], rows.counts[kept])
