"""A real log, reduced to what estimators and intervals need of each arm."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.design.adaptive import ArmData


@dataclass(frozen=True)
class Moments:
    """Weighted moments of the rewards. Means and scatters stay exact at any offset."""

    mass: Floats  # Σ weight
    mean: Floats
    scatter: Floats  # Σ weight · (reward - mean)²

    def scaled(self, factor: Floats) -> "Moments":
        return Moments(self.mass * factor, self.mean, self.scatter * factor)

    def merged(self, targets: Ints, size: int) -> "Moments":
        """The moments of the groups that `targets` assigns to each of `size` places."""

        def total(values: Floats) -> Floats:
            return np.bincount(targets, values, minlength=size).astype(float)

        mass, origin = total(self.mass), self.mean[self.mass.argmax()]
        mean = origin + ratio(total(self.mass * (self.mean - origin)), mass)
        between = self.mass * (self.mean - mean[targets]) ** 2
        return Moments(mass, mean, total(self.scatter + between))


@dataclass(frozen=True)
class Evidence:
    """Groups of log rows; after `by_arm`, one group per arm, which makes it `Totals`."""

    arms: Ints
    plain: Moments  # weighted by 1
    weighted: Moments  # by 1 / propensity
    squared: Moments  # by 1 / propensity²
    largest_inverse: Floats  # of the propensities
    lowest: Floats  # reward
    highest: Floats

    def with_propensities(self, propensities: Floats) -> Self:
        """The same rows, if all of a group had one propensity. A 0 is for empty groups only."""
        inverse = ratio(1.0, propensities)
        return replace(
            self,
            weighted=self.plain.scaled(inverse),
            squared=self.plain.scaled(inverse**2),
            largest_inverse=inverse * (self.plain.mass > 0),
        )

    def by_arm(self, arms: int, groups: NDArray | slice = slice(None)) -> "Evidence":
        """One entry for each of `arms` arms, from the chosen `groups`."""
        targets = self.arms[groups]

        def merged(moments: Moments) -> Moments:
            chosen = Moments(moments.mass[groups], moments.mean[groups], moments.scatter[groups])
            return chosen.merged(targets, arms)

        def largest(values: Floats, default: float) -> Floats:
            result = np.full(arms, default)
            np.maximum.at(result, targets, values[groups])
            return result

        return Evidence(
            np.arange(arms),
            merged(self.plain),
            merged(self.weighted),
            merged(self.squared),
            largest_inverse=largest(self.largest_inverse, 0.0),
            lowest=-largest(-self.lowest, -np.inf),
            highest=largest(self.highest, -np.inf),
        )

    @property
    def size(self) -> float:
        return float(self.plain.mass.sum())

    @property
    def counts(self) -> Floats:
        return self.plain.mass

    @property
    def sums(self) -> Floats:
        return self.plain.mass * self.plain.mean

    @property
    def weighted_counts(self) -> Floats:
        return self.weighted.mass / self.size

    @property
    def weighted_sums(self) -> Floats:
        return self.weighted_counts * self.weighted.mean

    @property
    def arm_data(self) -> ArmData:
        return ArmData(self.counts, self.sums, self.plain.scatter)

    @property
    def reach_deficit(self) -> Floats:
        """Per arm, the share of the traffic in which it clearly could not be played; 1 if unseen.

        An arm's weighted count has mean 1 if every row could have played it. The share is how
        far it stays below 1 with three standard errors added.
        """
        allowance = 3 * np.sqrt(self.squared.mass) / self.size
        return np.maximum(1 - self.weighted_counts - allowance, 0.0)
