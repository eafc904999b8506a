"""Bounds that hold at any sample size, for rewards known to lie in [low, high].

Each returns (lower, upper) per policy, and each side fails with probability at most `tail`.
"""

import math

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


def importance_bounds(
    policies: Floats, evidence: Evidence, low: float, high: float, tail: float
) -> tuple[Floats, Floats]:
    """From each row's own propensity. Holds for adaptive logs, and for arms out of their reach."""
    weighted, squared, width = evidence.weighted, evidence.squared, high - low

    def distance_from(end: float) -> Floats:
        total = policies @ (weighted.mass * np.abs(weighted.mean - end)) / width
        second = (squared.mass * (squared.mean - end) ** 2 + squared.scatter) / width**2
        squares = np.einsum("ik,ik,k->i", policies, policies, second)
        return width * np.minimum(_betting_lower(total, squares, evidence.size, tail), 1.0)

    return low + distance_from(low), high - distance_from(high)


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


class FiniteSample:
    def __init__(self, policies: Floats, groups: list[Group], low: float, high: float) -> None:
        self._policies, self._groups, self._range = policies, groups, (low, high)
        self.withheld = np.full(len(policies), None, dtype=object)

    def leader(self, tail: float) -> int:
        return int(self.intervals(tail)[0].argmax())

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        lower, upper = (np.full(len(self._policies), float(end)) for end in self._range)
        for group in self._groups:
            bounds = arm_mean_bounds if group.as_logged is None else importance_bounds
            rows, evidence = group.own(self._policies), group.as_logged or group.evidence
            lower[group.members], upper[group.members] = bounds(rows, evidence, *self._range, tail)
        return lower, upper

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]:
        lower, upper = self.intervals(tail / 2)
        return lower - upper[base], upper - lower[base]

    def advantages(self, leader: int, alpha: float) -> Floats:
        """Half the error goes to the true best policy's upper bound, half to all lower bounds."""
        lower, _ = self.intervals(alpha / 2 / len(self._policies))
        return self.intervals(alpha / 2)[1] - lower[leader]
