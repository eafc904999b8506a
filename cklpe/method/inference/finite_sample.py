"""Bounds that hold at any sample size, for rewards known to lie in [low, high].

Each returns (lower, upper) per policy, and each side fails with probability at most `tail`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cklpe.method.arrays import Floats, ratio, row_slices
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.groups import Group


def _betting_lower(total: Floats, squares: Floats, size: float, tail: float) -> Floats:
    """Lower bound on the mean of `size` terms X ≥ 0, from ΣX and ΣX², however large X may be.

    If the mean is m, Π(1 + λ(X/m - 1)) has expectation at most 1. Its logarithm is at least
    λΣξ - ψΣξ², with ξ = X/m - 1 and ψ = -λ - log(1 - λ) (Fan, Grama and Liu, 2015), which is
    quadratic in 1/m. The best of a few fixed stakes λ is taken, with a union bound over them.
    """
    stakes = 0.5 / 4.0 ** np.arange(max(1, math.ceil(math.log(size, 4))))[:, None]
    psi = -stakes - np.log1p(-stakes)
    linear = (stakes + 2 * psi) * total
    constant = (stakes + psi) * size + math.log(len(stakes) / tail)
    discriminant = linear**2 - 4 * psi * squares * constant
    roots = (linear + np.sqrt(np.maximum(discriminant, 0.0))) / (2 * constant)
    return np.where(discriminant >= 0, roots, 0.0).max(axis=0)


@dataclass(frozen=True)
class Distances:
    """Per policy, ΣX and ΣX² for X = w · |reward - an end of the range| / the range's width."""

    from_low: Floats  # (2, N)
    from_high: Floats
    size: float

    @classmethod
    def of_arms(cls, policies: Floats, evidence: Evidence, low: float, high: float) -> "Distances":
        weighted, width = evidence.weighted, high - low

        def sums(end: float) -> Floats:
            total = policies @ (weighted.mass * np.abs(weighted.mean - end)) / width
            second = evidence.squared.scatter_around(end) / width**2
            return np.array([total, np.einsum("ik,ik,k->i", policies, policies, second)])

        return cls(sums(low), sums(high), evidence.size)


def importance_bounds(
    distances: Distances, low: float, high: float, tail: float
) -> tuple[Floats, Floats]:
    """From each row's own propensity. Holds for adaptive logs, and for arms out of their reach."""
    above, below = (
        (high - low) * np.minimum(_betting_lower(sums[0], sums[1], distances.size, tail), 1.0)
        for sums in (distances.from_low, distances.from_high)
    )
    return low + above, high - below


def arm_mean_bounds(
    policies: Floats, evidence: Evidence, low: float, high: float, tail: float
) -> tuple[Floats, Floats]:
    """Given the counts, which must not have depended on the rewards; unseen arms may be anything.

    The tighter of Hoeffding's bound and Bernstein's, whose variance is at most the largest step
    times the mean. Neither threshold depends on the data, so taking the tighter costs nothing.
    """
    counts, width, exponent = evidence.counts, high - low, math.log(1 / tail)
    seen, inverse = counts > 0, ratio(1.0, counts)
    estimate = policies @ (seen * (evidence.plain.mean - low) / width)
    hoeffding = np.sqrt(np.einsum("ik,ik,k->i", policies, policies, inverse) * exponent / 2)
    steps = [(policies[part] * inverse).max(axis=1) for part in row_slices(*policies.shape)]
    step = np.concatenate(steps) * exponent
    upper = estimate + np.minimum(hoeffding, step + np.sqrt(2 * step * estimate + step**2))
    root = np.maximum(np.sqrt(np.maximum(estimate, 0.0) + step / 6) - np.sqrt(step / 2), 0.0)
    lower = np.maximum(estimate - hoeffding, root**2)
    return low + width * lower, low + width * np.minimum(upper + policies @ ~seen, 1.0)


Intervals = Callable[[float], tuple[Floats, Floats]]


def intervals_by_group(
    policies: Floats,
    groups: list[Group],
    low: float,
    high: float,
    weighted: Callable[[Distances, float, float, float], tuple[Floats, Floats]],
) -> Intervals:
    def intervals(tail: float) -> tuple[Floats, Floats]:
        bounds = np.tile([[low], [high]], len(policies)).astype(float)
        for group in groups:
            own = group.own(policies)
            if group.as_logged is None:
                bounds[:, group.members] = arm_mean_bounds(own, group.evidence, low, high, tail)
            else:
                distances = Distances.of_arms(own, group.as_logged, low, high)
                bounds[:, group.members] = weighted(distances, low, high, tail)
        return bounds[0], bounds[1]

    return intervals


class FiniteSample:
    """`Bounds` from intervals on the values alone."""

    def __init__(self, count: int, intervals: Intervals) -> None:
        self._intervals, self.withheld = intervals, np.full(count, None, dtype=object)

    def leader(self, tail: float) -> int:
        return int(self.intervals(tail)[0].argmax())

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        return self._intervals(tail)

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]:
        lower, upper = self.intervals(tail / 2)
        return lower - upper[base], upper - lower[base]

    def advantages(self, leader: int, alpha: float, *, to_rule_out: bool = False) -> Floats:
        """Half the error goes to the true best policy's upper bound, half to all lower bounds."""
        lower, _ = self.intervals(alpha / 2 / len(self.withheld))
        return self.intervals(alpha / 2)[1] - lower[leader]
