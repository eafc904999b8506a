"""Estimators of policy values from per-arm totals, and the choice of the winner.

Each maps policies (..., N, K) and totals (..., R, K) to values (..., R, N).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, ratio

# Estimates this close, relative to their size, differ by rounding alone.
_TIE_TOLERANCE = 64 * np.finfo(float).eps


class Totals(Protocol):
    """What the estimators need to know about n samples, per arm."""

    @property
    def counts(self) -> NDArray: ...

    @property
    def sums(self) -> Floats: ...

    @property
    def weighted_counts(self) -> Floats:
        """Σ 1 / (n · propensity)."""

    @property
    def weighted_sums(self) -> Floats:
        """Σ reward / (n · propensity)."""


@dataclass(frozen=True)
class BehaviorTotals:
    """Totals of samples whose propensity depends on the arm alone."""

    counts: NDArray
    sums: Floats
    expected_counts: Floats  # n · behavior

    @property
    def weighted_counts(self) -> Floats:
        return self.counts * ratio(1.0, self.expected_counts)

    @property
    def weighted_sums(self) -> Floats:
        return self.sums * ratio(1.0, self.expected_counts)


def ips(policies: Floats, totals: Totals) -> Floats:
    """Importance sampling: the mean of reward · policy / propensity."""
    return totals.weighted_sums @ policies.mT


def snips(policies: Floats, totals: Totals) -> Floats:
    """Importance sampling over the sum of the weights; the mean reward where that sum is 0."""
    weights = totals.weighted_counts
    mean = ratio(totals.sums.sum(-1, keepdims=True), totals.counts.sum(-1, keepdims=True))
    deviations = totals.weighted_sums - mean * weights
    return mean + ratio(deviations @ policies.mT, weights @ policies.mT)


def centred_arm_means(counts: NDArray, sums: Floats) -> tuple[Floats, Floats]:
    """The average of the seen arms' means, and each arm's distance from it (0 if unseen)."""
    seen = counts > 0
    means = ratio(sums, counts)
    center = ratio(means.sum(-1, keepdims=True), seen.sum(-1, keepdims=True))
    return center, (means - center) * seen


def arm_means(policies: Floats, totals: Totals) -> Floats:
    """Policy · mean reward per arm. An unseen arm gets the average of the seen arms' means."""
    center, deviations = centred_arm_means(totals.counts, totals.sums)
    return center + deviations @ policies.mT


@dataclass(frozen=True)
class Estimator:
    values: Callable[[Floats, Totals], Floats]
    # True: all samples serve every policy, weighted by the mixture of the behavior policies.
    # False: a policy is judged on its own cluster's samples.
    pools: bool


ESTIMATORS = {
    "ips": Estimator(ips, pools=False),
    "snips": Estimator(snips, pools=False),
    "pooled": Estimator(ips, pools=True),
    "arm_means": Estimator(arm_means, pools=True),
}


def pick_best(rng: np.random.Generator, values: Floats) -> Ints:
    """The column of each row's largest value, with ties broken at random. Overwrites `values`."""
    rows = np.arange(len(values))
    picks = values.argmax(axis=1)
    top = values[rows, picks]
    if np.count_nonzero(np.isfinite(top)) < len(top):
        raise FloatingPointError("the estimates overflowed; express the rewards in larger units")
    level = top - _TIE_TOLERANCE * np.abs(top)
    values[rows, picks] = -np.inf
    # Along rows, argmax has less overhead than max.
    (tied,) = (values[rows, values.argmax(axis=1)] >= level).nonzero()
    if len(tied):
        values[rows, picks] = top
        places = np.cumsum(values[tied] >= level[tied, None], axis=1)
        picks[tied] = (places > rng.integers(places[:, -1])[:, None]).argmax(axis=1)
    return picks
