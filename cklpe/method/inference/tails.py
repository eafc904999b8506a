"""Whether the largest rewards are too wild for an interval that rests on their variance."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, Ints

_KEPT = 101  # per arm: the tail, and the value at which it starts
_TAIL_SHARE = 0.1
_SHORTEST_TAIL = 4
# A power-law tail with a larger index than this has no variance.
_LARGEST_SAFE_INDEX = 0.5


@dataclass
class Largest:
    """Each arm's largest values so far, sorted by arm and then downward."""

    arms: Ints
    values: Floats
    _floors: Floats

    @classmethod
    def empty(cls, arms: int) -> "Largest":
        return cls(np.zeros(0, dtype=np.int64), np.zeros(0), np.full(arms, -np.inf))

    def add(self, arms: Ints, values: Floats, counts: Floats) -> None:
        new = np.flatnonzero(values > self._floors[arms])
        if not len(new):
            return
        copies = np.append(np.ones(len(self.arms)), np.minimum(counts[new], _KEPT)).astype(int)
        arms, values = np.append(self.arms, arms[new]), np.append(self.values, values[new])
        order = np.argsort(-values)
        narrow = np.min_scalar_type(len(self._floors))  # 16 bits are sorted by radix
        order = order[np.argsort(arms[order].astype(narrow), kind="stable")]
        arms, values, copies = arms[order], values[order], copies[order]
        before = np.cumsum(copies) - copies
        starts = np.flatnonzero(np.diff(arms, prepend=-1))
        before -= np.repeat(before[starts], np.diff(starts, append=len(arms)))
        last = (before < _KEPT) & (before + copies >= _KEPT)
        self._floors[arms[last]] = values[last]
        copies = np.clip(_KEPT - before, 0, copies)
        self.arms, self.values = np.repeat(arms, copies), np.repeat(values, copies)

    def of(self, arm: int) -> Floats:
        start, stop = np.searchsorted(self.arms, [arm, arm + 1])
        return self.values[start:stop]


def is_heavy(largest: Floats, origin: float, samples: float, alpha: float) -> bool:
    """Whether Hill's (1975) estimate of the tail index is above ½, at significance `alpha`.

    `largest` is sorted downward, out of `samples` values that lie above `origin`.
    """
    size = int(min(len(largest[:_KEPT]) - 1, _TAIL_SHARE * samples))
    if size < _SHORTEST_TAIL or largest[size] <= origin:
        return False
    index = np.log((largest[:size] - origin) / (largest[size] - origin)).mean()
    # The estimate is a mean of exponentials, whose quantile Wilson and Hilferty approximate.
    spread = 1 / (9 * size)
    quantile = (1 - spread - NormalDist().inv_cdf(alpha) * np.sqrt(spread)) ** 3
    return bool(index > _LARGEST_SAFE_INDEX * quantile)
