"""Whether the largest rewards are too wild for an interval that rests on their variance."""

from statistics import NormalDist

import numpy as np

from cklpe.method.arrays import Floats, Ints

_KEPT = 101  # per arm: the tail, and the value at which it starts
_SHORTEST_TAIL = 4
# Up to this σ of a lognormal the intervals hold at any sample size; see benchmarks/verdicts.py.
_SAFE_SIGMA = 1.0
# Above it, they need this many samples per squared skewness. Cochran's rule asks 25 of intervals
# that do not allow for skew.
_SAMPLES_PER_SKEW = 5


class Largest:
    """Each arm's largest values so far."""

    def __init__(self, arms: int) -> None:
        self._floors = np.full(arms, -np.inf)  # what a value must pass to be among them
        self._arms, self._values = np.zeros(0, dtype=np.int64), np.zeros(0)
        self._waiting: list[tuple[Ints, Floats, Floats]] = []

    def add(self, arms: Ints, values: Floats, counts: Floats) -> None:
        new = np.flatnonzero(values > self._floors.take(arms))
        self._waiting.append((arms[new], values[new], counts[new]))
        if sum(len(part[0]) for part in self._waiting) > len(self._arms):
            self._sort()

    def of(self, arm: int) -> Floats:
        """Sorted downward."""
        self._sort()
        start, stop = np.searchsorted(self._arms, [arm, arm + 1])
        return self._values[start:stop]

    def _sort(self) -> None:
        if not self._waiting:
            return
        parts = [(self._arms, self._values, np.ones(len(self._arms))), *self._waiting]
        arms, values, counts = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(-values)
        narrow = np.min_scalar_type(len(self._floors))  # 16 bits are sorted by radix
        order = order[np.argsort(arms[order].astype(narrow), kind="stable")]
        arms, values, copies = (
            arms[order],
            values[order],
            np.minimum(counts[order], _KEPT).astype(int),
        )
        before = np.cumsum(copies) - copies
        starts = np.flatnonzero(np.diff(arms, prepend=-1))
        before -= np.repeat(before[starts], np.diff(starts, append=len(arms)))
        last = (before < _KEPT) & (before + copies >= _KEPT)
        self._floors[arms[last]] = values[last]
        copies = np.clip(_KEPT - before, 0, copies)
        self._arms, self._values, self._waiting = (
            np.repeat(arms, copies),
            np.repeat(values, copies),
            [],
        )


def is_heavy(largest: Floats, origin: float, samples: float, alpha: float) -> bool:
    """Whether a tail is clearly heavier than a safe lognormal's, with too few samples to tame it.

    `largest` is sorted downward, out of `samples` values above `origin`. Hill's (1975) statistic
    on at most their upper half gives the σ of the lognormal with such a tail. A power law comes
    out as a σ that grows with the sample.
    """
    size = int(min(len(largest[:_KEPT]) - 1, samples / 2))
    if size < _SHORTEST_TAIL or largest[size] <= origin:
        return False
    sigma = _lognormal_sigma(largest - origin, size, samples)
    if _lognormal_sigma(largest - origin, size // 2, samples) < _SAFE_SIGMA:
        return False  # the body is wide, as an exponential's is, but the tail is not
    # It varies like a mean of 1.25 · size exponentials, whose quantile is Wilson and Hilferty's.
    spread = 1 / (9 * 1.25 * size)
    chance_factor = (1 - spread - NormalDist().inv_cdf(alpha) * np.sqrt(spread)) ** 3
    growth = np.exp(min(sigma, 10.0) ** 2)
    squared_skewness = (growth + 2) ** 2 * (growth - 1)
    return bool(
        sigma > _SAFE_SIGMA * chance_factor and samples < _SAMPLES_PER_SKEW * squared_skewness
    )


def _lognormal_sigma(largest: Floats, size: int, samples: float) -> float:
    start = -NormalDist().inv_cdf(size / samples)
    mean_excess = NormalDist().pdf(start) * samples / size - start
    return float(np.log(largest[:size] / largest[size]).mean() / mean_excess)
