"""Large-sample intervals for policy values, and for their differences to a leader.

A normal interval fails on rare rewards and rare heavy weights, because the variance is then
underestimated exactly when the value is. These intervals let the variance grow with the distance
from the estimate, as Wilson's does for a proportion. docs/select.md has the formulas.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, ratio, row_slices
from cklpe.method.estimate.from_totals import arm_means, snips
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.units import UnitVariance

# An arm's noise estimate is mixed with the log's, as if from this many more samples.
_POOLED_NOISE_SAMPLES = 3
# An arm's scatter is settled once it is worth this many of its largest deviations.
_SETTLED = 5


@dataclass(frozen=True)
class Spread:
    """How estimates vary: their variance, and its slope as the truth lies above or below."""

    variance: Floats
    rise: Floats
    fall: Floats

    def __getitem__(self, place: int) -> "Spread":
        return Spread(self.variance[place], self.rise[place], self.fall[place])

    def minus_independent(self, other: "Spread") -> "Spread":
        rise, fall = np.maximum(self.rise, other.fall), np.maximum(self.fall, other.rise)
        return Spread(self.variance + other.variance, rise, fall)

    def margins(self, z: Floats) -> tuple[Floats, Floats]:
        """The distances h below and above the estimate that solve h² = z²·(variance + slope·h)."""

        def margin(slope: Floats) -> Floats:
            shift = z**2 * slope / 2
            return shift + np.sqrt(z**2 * self.variance + shift**2)

        return margin(self.fall), margin(self.rise)


def scatter_support(evidence: Evidence) -> Floats:
    """Per arm, how many of its largest deviations its scatter is worth; for clicks, the clicks."""
    plain = evidence.plain
    largest = np.maximum(evidence.highest - plain.mean, plain.mean - evidence.lowest).clip(0.0)
    return ratio(ratio(plain.scatter, plain.mass) * evidence.samples, largest**2)


class ErrorModel:
    """The self-normalised estimate on one body of evidence, linearised in the samples.

    With `fixed_counts` it is `arm_means`, where the arms drawn add no error of their own. Only
    the arms that are `played` by some policy say anything about the noise of the others.
    """

    def __init__(
        self, evidence: Evidence, played: NDArray[np.bool_], *, fixed_counts: bool
    ) -> None:
        self._evidence, self._fixed_counts = evidence, fixed_counts
        self.units = UnitVariance(evidence) if evidence.has_units else None
        played = played & (evidence.samples > 0)
        played = played if played.any() else evidence.samples > 0
        lowest, highest = evidence.lowest[played], evidence.highest[played]
        self.lowest, self.highest = float(lowest.min()), float(highest.max())
        plain, squared, samples = evidence.plain, evidence.squared, evidence.samples
        whole = plain[played].whole()
        between = (whole.scatter[0] - plain.scatter[played].sum()) / whole.mass[0]
        per_sample = ratio(plain.scatter * samples, plain.mass)
        within = ratio(per_sample[played].sum(), np.maximum(samples[played] - 1, 0).sum())

        # An arm with few samples says little of its noise; it may be as large as the log's spread.
        settled = scatter_support(evidence) >= _SETTLED
        own = ratio(per_sample, samples - 1)
        prior = np.where(settled, own, within + ratio(max(between, 0.0), samples))
        effective = ratio(evidence.weighted.mass**2, squared.mass)
        scatter = ratio(squared.scatter, squared.mass) * effective
        freedom = np.maximum(effective - 1, 0)
        self._noise = (scatter + _POOLED_NOISE_SAMPLES * prior) / (freedom + _POOLED_NOISE_SAMPLES)
        self._typical_noise = np.maximum(self._noise, np.where(settled, own, within))

        # The slope of an arm's variance in its mean: 1 - 2p for clicks, near 0 for normal noise.
        typical = plain.mean + ~settled * (whole.mean[0] - plain.mean) / (samples + 1)
        above = np.minimum(self.highest - typical, (highest - typical[played]).max())
        below = np.minimum(typical - self.lowest, (typical[played] - lowest).max())
        above = np.where(settled, evidence.highest - typical, above)
        below = np.where(settled, typical - evidence.lowest, below)
        self._skew = above - below
        self._lopsidedness = np.abs(ratio(above - below, np.abs(above) + np.abs(below)))
        if evidence.is_weighted:
            self._skew *= np.where(self._skew > 0, *self._weights_at_ends(played))

    def _weights_at_ends(self, played: NDArray[np.bool_]) -> list[float]:
        """The typical weight of a high reward, and of a low one."""
        once, twice = self._evidence.plain[played], self._evidence.plain_squared[played]
        return [
            float(ratio(twice.mass @ (twice.mean - end), once.mass @ (once.mean - end)))
            for end in (self.lowest, self.highest)
        ]

    def estimates(self, policies: Floats) -> Floats:
        return (arm_means if self._fixed_counts else snips)(policies, self._evidence)

    def adaptive_bias(self, policies: Floats) -> Floats:
        """How far the truth may lie above the estimates if the rewards steered the sampling.

        With skewed rewards, an arm with a low start looks quiet and gets fewer samples. If samples
        go with the noise, its mean is then short by half the variance's slope over its count: for
        clicks, half a click. Unlike the noise, this adds up over the arms. So would the chance
        skew of symmetric noise, which is why an arm counts by how lopsided its rewards are.
        """
        return policies @ ratio(self._skew * self._lopsidedness / 2, self._evidence.counts)

    def covariance(self, policies: Floats, minus: Floats) -> Floats:
        """Of the policies' differences to `minus`, were the rows independent."""
        mass = self._evidence.squared.mass
        slopes, drawn = (
            a - b for a, b in zip(self._terms(policies), self._terms(minus[None]), strict=True)
        )
        return (slopes * (self._noise * mass)) @ slopes.T + (drawn * mass) @ drawn.T

    def _terms(self, policies: Floats) -> tuple[Floats, Floats]:
        """Per unit of weight: a sample's effect through its reward, and through being drawn."""
        evidence = self._evidence
        if self._fixed_counts:
            return policies / evidence.size, np.zeros((1, policies.shape[1]))
        slopes = ratio(policies, (policies @ evidence.weighted.mass)[:, None])
        return slopes, slopes * (evidence.weighted.mean - self.estimates(policies)[:, None])

    def spread(self, policies: Floats, minus: Floats | None = None) -> Spread:
        """Of the policies' estimates, or of their differences to the policy `minus`."""
        evidence = self._evidence
        base = (0.0, 0.0) if minus is None else self._terms(minus[None])
        offsets = evidence.squared.mean - evidence.weighted.mean
        columns = []
        for part in row_slices(*policies.shape):
            slopes, drawn = self._terms(policies[part])
            slopes, drawn = slopes - base[0], drawn - base[1]
            levels = drawn + slopes * offsets
            shares = (slopes**2 * self._noise + levels**2) * evidence.squared.mass
            variance = shares.sum(axis=1)
            # Each arm's slope counts by its share of the variance, at the log's typical noise: an
            # arm without a click so far must not drop out.
            shares += slopes**2 * ((self._typical_noise - self._noise) * evidence.squared.mass)
            effects = (slopes * self._skew + levels) * evidence.largest_inverse
            rise, fall = (
                ratio(np.einsum("ik,ik->i", shares, np.maximum(side, 0.0)), shares.sum(axis=1))
                for side in (effects, -effects)
            )
            column = np.array([variance, rise, fall])
            if self.units:  # never below that of independent rows, which guards against luck
                column *= np.maximum(ratio(self.units.variances(slopes, drawn), variance), 1.0)
            columns.append(column)
        return Spread(*np.hstack(columns))
