"""A real log, reduced to what estimators and intervals need of each arm."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.design.adaptive import ArmData
from cklpe.method.inference.samples import Samples


@dataclass(frozen=True)
class Moments:
    """Weighted moments of the rewards. Means and scatters stay exact at any offset."""

    mass: Floats  # Σ weight
    mean: Floats
    scatter: Floats  # Σ weight · (reward - mean)²

    def __getitem__(self, groups: NDArray | slice) -> "Moments":
        return Moments(self.mass[groups], self.mean[groups], self.scatter[groups])

    def scaled(self, factor: Floats) -> "Moments":
        return Moments(self.mass * factor, self.mean, self.scatter * factor)

    def scatter_around(self, center: Floats | float) -> Floats:
        return self.scatter + self.mass * (self.mean - center) ** 2

    def merged(self, targets: Ints, size: int) -> "Moments":
        """The moments of the groups that `targets` assigns to each of `size` places."""

        def total(values: Floats) -> Floats:
            return np.bincount(targets, values, minlength=size).astype(float)

        mass, origin, filled = total(self.mass), np.zeros(size), self.mass > 0
        origin[targets[filled]] = self.mean[filled]
        mean = origin + ratio(total(self.mass * (self.mean - origin[targets])), mass)
        return Moments(mass, mean, total(self.scatter_around(mean[targets])))

    def whole(self) -> "Moments":
        return self.merged(np.zeros(len(self.mass), dtype=np.int64), 1)


@dataclass(frozen=True)
class Evidence:
    """Groups of samples; after `by_arm`, one group per arm, which makes it `Totals`.

    A sample's weight is 1 unless the log was downsampled.
    """

    arms: Ints
    samples: Floats  # how many, whatever their weights
    plain: Moments  # weighted by the weight
    plain_squared: Moments  # by its square
    weighted: Moments  # by weight / propensity
    squared: Moments  # by the square of that
    largest_inverse: Floats  # of the propensities
    lowest: Floats  # reward
    highest: Floats
    rows: Samples | None = None  # kept where samples share a unit

    @classmethod
    def of_moments(cls, arms: Ints, plain: Moments, lowest: Floats, highest: Floats) -> Self:
        """Of samples with a weight of 1 and no propensities."""
        seen = (plain.mass > 0).astype(float)
        return cls(arms, plain.mass, plain, plain, plain, plain, seen, lowest, highest)

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """The groups of all `parts`, in order."""
        if len(parts) == 1:
            return parts[0]

        def join(name: str) -> Moments | NDArray:
            values = [getattr(part, name) for part in parts]
            if isinstance(values[0], Moments):
                return Moments(*np.hstack([[m.mass, m.mean, m.scatter] for m in values]))
            return np.concatenate(values)

        starts = np.cumsum([0, *(len(part.arms) for part in parts)])
        rows = [
            replace(part.rows, group=part.rows.group + start)
            for part, start in zip(parts, starts, strict=False)
            if part.rows
        ]
        columns = {name: join(name) for name in vars(parts[0]) if name != "rows"}
        return cls(**columns, rows=Samples.joined(rows) if rows else None)  # type: ignore[arg-type]

    def with_propensities(self, propensities: Floats) -> Self:
        """The same samples, if all of a group had one propensity. NaN leaves a group as it is."""
        kept, inverse = np.isnan(propensities), ratio(1.0, propensities)
        if kept.all():
            return self

        def choose(old: Moments, new: Moments) -> Moments:
            pairs = zip(vars(old).values(), vars(new).values(), strict=True)
            return Moments(*(np.where(kept, *pair) for pair in pairs))

        rows = self.rows
        if rows:
            rows = replace(
                rows, inverse=np.where(kept[rows.group], rows.inverse, inverse[rows.group])
            )
        return replace(
            self,
            weighted=choose(self.weighted, self.plain.scaled(inverse)),
            squared=choose(self.squared, self.plain_squared.scaled(inverse**2)),
            largest_inverse=np.where(kept, self.largest_inverse, inverse * (self.samples > 0)),
            rows=rows,
        )

    def by_arm(self, arms: int, groups: NDArray[np.bool_] | None = None) -> "Evidence":
        """One entry for each of `arms` arms, from the chosen `groups`."""
        chosen = slice(None) if groups is None else groups
        targets = self.arms[chosen]

        def largest(values: Floats, default: float) -> Floats:
            result = np.full(arms, default)
            np.maximum.at(result, targets, values[chosen])
            return result

        rows = self.rows
        if rows:
            rows = rows if groups is None else rows[groups[rows.group]]
            if not np.array_equal(self.arms, np.arange(arms)):
                rows = replace(rows, group=self.arms[rows.group])
        return Evidence(
            np.arange(arms),
            np.bincount(targets, self.samples[chosen], minlength=arms).astype(float),
            self.plain[chosen].merged(targets, arms),
            self.plain_squared[chosen].merged(targets, arms),
            self.weighted[chosen].merged(targets, arms),
            self.squared[chosen].merged(targets, arms),
            largest_inverse=largest(self.largest_inverse, 0.0),
            lowest=-largest(-self.lowest, -np.inf),
            highest=largest(self.highest, -np.inf),
            rows=rows,
        )

    @property
    def size(self) -> float:
        """The traffic that the samples stand for."""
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
    def is_weighted(self) -> bool:
        return not np.array_equal(self.samples, self.plain.mass)

    @property
    def has_units(self) -> bool:
        return self.rows is not None and self.rows.unit is not None

    @property
    def clumping(self) -> float:
        """How much traffic one independent draw decides, at most: Kish's Σ size² / Σ size."""
        if self.rows and self.rows.unit is not None:
            return float((np.bincount(self.rows.unit, self.rows.mass) ** 2).sum() / self.size)
        return float(self.plain_squared.mass.sum() / self.size)

    @property
    def arm_data(self) -> ArmData:
        """With weights or units, as the independent samples that would be worth as much."""
        plain = self.plain
        if not (self.is_weighted or self.has_units):
            return ArmData(self.counts, self.sums, plain.scatter)
        scatter = self.plain_squared.scatter_around(plain.mean)
        if self.rows and self.has_units:
            errors = self.rows.by_unit(
                self.rows.mass * (self.rows.reward - plain.mean[self.rows.group]), len(self.arms)
            )
            scatter = np.maximum(scatter, errors.power(2).sum(axis=0))
        worth = np.where(scatter > 0, ratio(plain.scatter, scatter), 1 / self.clumping)
        return ArmData(self.counts * worth, self.sums * worth, plain.scatter * worth)

    @property
    def reach_deficit(self) -> Floats:
        """Per arm, the share of the traffic in which it clearly could not be played; 1 if unseen.

        An arm's weighted count has mean 1 if every row could have played it. The share is how
        far it stays below 1 with three standard errors added.
        """
        scatter = self.squared.mass
        if self.rows and self.has_units:
            weights = self.rows.by_unit(self.rows.mass * self.rows.inverse, len(self.arms))
            scatter = weights.power(2).sum(axis=0)
        return np.maximum(1 - self.weighted_counts - 3 * np.sqrt(scatter) / self.size, 0.0)
