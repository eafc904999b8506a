"""The adaptive design on totals by arm, for many runs at once, and the steps that plans share.

It aims the next batch at what separates the leader from its rivals.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Bools, Floats, ratio
from cklpe.method.design.one_shot import minimax
from cklpe.method.estimate.from_totals import centred_arm_means

# Every batch keeps this share of the minimax design, so that no arm is given up for good and
# importance weights stay bounded. That has a price: regret is 11.1% of ε, against 9.1% with 0.01
# and 15.1% with 0.2 (benchmarks/constants.py, as for the next two).
EXPLORATION = 0.05
# An arm's own noise estimate is mixed with the pooled one, as if from this many more samples.
# Regret is 13.6% of ε with 1, and 11.4% with 32.
_POOLED_NOISE_SAMPLES = 8
# It never falls below this share of the pooled one: a rare reward may just not have come up yet.
# The floor costs nothing there; at 0.6, regret is 12.8% of ε.
_LEAST_NOISE_SHARE = 0.3


@dataclass(frozen=True)
class ArmData:
    """The samples so far, per arm: (..., K)."""

    counts: NDArray
    sums: Floats
    scatter: Floats  # Σ (reward - the arm's mean)²

    def __add__(self, other: "ArmData") -> "ArmData":
        counts = self.counts + other.counts
        shift = ratio(self.sums, self.counts) - ratio(other.sums, other.counts)
        between = shift**2 * ratio(1.0 * self.counts * other.counts, counts)
        return ArmData(counts, self.sums + other.sums, self.scatter + other.scatter + between)


def next_behavior(
    policies: Floats, data: ArmData, batch_size: int, *, epsilon: float = 0.0
) -> Floats:
    """The behavior policy (..., K) for the next `batch_size` samples, given (N, K) policies.

    A rival's weight is the rate at which the expected loss from overlooking it falls with the
    variance V of its difference to the leader: φ(z)/√V, with z = (estimated gap + ε)/√V. The arm
    counts that minimise the weighted sum of those variances have a closed form, and the batch
    tops the counts up toward them. Until the rewards show any variation, it is `minimax`.
    """
    opening = minimax(policies)
    means, noise, counts, informative = beliefs(data)
    # Only differences matter, and centring keeps those of near-identical policies exact.
    centred = policies - policies.mean(axis=0)
    squares = centred**2
    values = means @ centred.T
    leader = centred[values.argmax(axis=-1)]
    gaps = values.max(axis=-1, keepdims=True) - values + epsilon

    uncertainty = noise / counts
    leader_variance = (uncertainty * leader**2).sum(axis=-1, keepdims=True)
    variances = uncertainty @ squares.T - 2 * (uncertainty * leader) @ centred.T + leader_variance
    rivals = variances > 1e-10 * leader_variance  # not the leader or a copy of it
    weights = rival_weights(gaps, np.where(rivals, variances, 0.0))

    need = weights @ squares + leader * (
        leader * weights.sum(axis=-1, keepdims=True) - 2 * weights @ centred
    )
    target = np.sqrt(np.maximum(need, 0.0) * noise) * (opening > 0)
    informative &= target.any(axis=-1, keepdims=True)
    aimed = top_up(counts, np.where(informative, target, opening), batch_size)
    return np.where(informative, (1 - EXPLORATION) * aimed + EXPLORATION * opening, opening)


def rival_weights(gaps: Floats, variances: Floats) -> Floats:
    """(..., N): φ(gap / √V) / √V, up to a factor; 0 where the variance V is."""
    rivals = variances > 0
    variances = np.where(rivals, variances, 1.0)
    z_squared = np.where(rivals, gaps**2 / variances, np.finfo(float).max)
    closeness = np.exp((z_squared.min(axis=-1, keepdims=True) - z_squared) / 2)
    return rivals * closeness / np.sqrt(variances)


class Beliefs(NamedTuple):
    """Per arm: (..., K)."""

    means: Floats  # centred, and shrunk toward 0
    noise: Floats  # the variance of a sample
    counts: Floats  # with the prior's
    informative: Bools  # (..., 1): whether the rewards vary at all


def beliefs(data: ArmData) -> Beliefs:
    """Normal posteriors of the arms' means.

    A prior around the average mean gives unseen arms a finite variance. It is as wide as the
    means' spread, and never counts as more than one sample: a firmer one hides the one arm that
    stands out among many alike.
    """
    _, deviations = centred_arm_means(data.counts, data.sums)
    seen = (data.counts > 0).sum(axis=-1, keepdims=True)
    spread = ratio((deviations**2).sum(axis=-1, keepdims=True), seen)
    freedom = np.maximum(data.counts - 1, 0)
    # The spread stands in for the noise while no arm has been seen twice.
    pooled = (data.scatter.sum(axis=-1, keepdims=True) + spread) / (
        freedom.sum(axis=-1, keepdims=True) + 1
    )
    informative = pooled > 0
    pooled = np.where(informative, pooled, 1.0)
    noise = (data.scatter + _POOLED_NOISE_SAMPLES * pooled) / (freedom + _POOLED_NOISE_SAMPLES)
    noise = np.maximum(noise, _LEAST_NOISE_SHARE * pooled)
    counts = data.counts + noise / np.maximum(spread, noise)
    return Beliefs(deviations * data.counts / counts, noise, counts, informative)


def top_up(counts: Floats, target: Floats, samples: int) -> Floats:
    """(..., K) shares of `samples` that bring `counts` nearest to a multiple of `target`.

    This is water filling: max(c · target − counts, 0), at the level c that uses up the samples.
    """
    short = target > 0
    while True:
        total = samples + (counts * short).sum(axis=-1, keepdims=True)
        missing = total * target / (target * short).sum(axis=-1, keepdims=True) - counts
        still_short = short & (missing > 0)
        if np.array_equal(still_short, short):
            return missing * short / (missing * short).sum(axis=-1, keepdims=True)
        short = still_short
