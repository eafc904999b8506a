"""Estimators of policy values from per-arm totals, and the choice of the winner.

Each maps policies (..., N, K) and totals (..., R, K) to values (..., R, N), for R runs. In the
formulas, a sample has the reward r and the importance weight w = policy / propensity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, ratio

# Relative differences up to this are rounding. With 10,000 arms, 1, 16 and 64 times the machine
# epsilon miss 83%, 0.6% and none of the true ties (benchmarks/constants.py).
_TIE_TOLERANCE = 64 * np.finfo(float).eps


class Totals(Protocol):
    """What the estimators need to know about n samples, per arm."""

    @property
    def counts(self) -> NDArray:
        """The number of samples."""

    @property
    def sums(self) -> Floats:
        """Σ reward."""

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
    """Importance sampling (inverse propensity scoring): Σ w·r / n."""
    return totals.weighted_sums @ policies.mT


def snips(policies: Floats, totals: Totals) -> Floats:
    """Self-normalised importance sampling: Σ w·r / Σ w, or the mean reward where Σ w is 0.

    It is computed around the mean reward, so that an offset costs no digits.
    """
    weights = totals.weighted_counts
    mean = ratio(totals.sums.sum(-1, keepdims=True), totals.counts.sum(-1, keepdims=True))
    deviations = totals.weighted_sums - mean * weights
    return mean + ratio(deviations @ policies.mT, weights @ policies.mT)


def centred_arm_means(counts: NDArray, sums: Floats) -> tuple[Floats, Floats]:
    """The (..., 1) average of the seen arms' means, and each arm's (..., K) excess, 0 if unseen."""
    seen = counts > 0
    means = ratio(sums, counts)
    center = ratio(means.sum(-1, keepdims=True), seen.sum(-1, keepdims=True))
    return center, (means - center) * seen


def arm_means(policies: Floats, totals: Totals) -> Floats:
    """Σ_a policy(a) · mean reward(a). An unseen arm gets the average of the seen arms' means."""
    center, deviations = centred_arm_means(totals.counts, totals.sums)
    return center + deviations @ policies.mT


@dataclass(frozen=True)
class TotalsEstimator:
    """A function of the totals, and whose samples those totals hold."""

    values: Callable[[Floats, Totals], Floats]
    # True: all samples serve every policy, weighted by the mixture of the behavior policies.
    # False: a policy is judged on its own cluster's samples.
    pools: bool


FROM_TOTALS = {
    "ips": TotalsEstimator(ips, pools=False),
    "snips": TotalsEstimator(snips, pools=False),
    "pooled": TotalsEstimator(ips, pools=True),
    "arm_means": TotalsEstimator(arm_means, pools=True),
}


def pick_best(rng: np.random.Generator, values: Floats) -> Ints:
    """The (R,) argmax of (R, N) `values`, with ties broken at random. Overwrites `values`."""
    rows = np.arange(len(values))
    picks = values.argmax(axis=1)
    top = values[rows, picks]
    if np.count_nonzero(np.isfinite(top)) < len(top):
        raise FloatingPointError("the estimates overflowed; express the rewards in larger units")
    tie_level = top - _TIE_TOLERANCE * np.abs(top)
    values[rows, picks] = -np.inf
    runner_up = values[rows, values.argmax(axis=1)]  # along rows, argmax is faster than max
    (tied,) = (runner_up >= tie_level).nonzero()
    if len(tied):
        values[rows, picks] = top
        ties_so_far = np.cumsum(values[tied] >= tie_level[tied, None], axis=1)
        skipped = rng.integers(ties_so_far[:, -1])
        picks[tied] = (ties_so_far > skipped[:, None]).argmax(axis=1)
    return picks
