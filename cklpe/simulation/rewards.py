"""Reward distributions. Each draws the totals of many samples at a cost that does not grow."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from cklpe.method.arrays import Floats, Ints, ratio, row_slices
from cklpe.method.design.adaptive import ArmData
from cklpe.simulation.engines.categorical import Categorical


class RewardGroups(NamedTuple):
    """The samples of G groups, split by reward unless that is continuous. A count may be 0."""

    groups: Ints  # the group that each entry is a part of
    counts: Ints
    means: Floats
    scatter: Floats  # Σ (reward - mean)²


class Rewards(Protocol):
    @property
    def means(self) -> Floats: ...

    @property
    def variances(self) -> Floats: ...

    @property
    def r_star(self) -> float:
        """The width for which the paper's Hoeffding bound holds, per unit of weight."""

    @property
    def never_negative(self) -> bool: ...

    def samples(self, rng: Generator, arms: Ints) -> Floats:
        """One reward for each entry of `arms`."""

    def sums(self, rng: Generator, counts: Ints) -> Floats:
        """The sum of counts[..., a] rewards of each arm a."""

    def data(self, rng: Generator, counts: Ints) -> ArmData:
        """Those sums, with the scatter that estimates the noise."""

    def outcomes(self, rng: Generator, arms: Ints, counts: Ints) -> RewardGroups:
        """counts[g] > 0 rewards of each arms[g]."""


def _width_with_zero(values: Floats) -> float:
    return max(float(values.max()), 0.0) - min(float(values.min()), 0.0)


@dataclass(frozen=True)
class Gaussian:
    """Normal rewards; deterministic where the standard deviation is 0."""

    means: Floats
    stds: Floats

    @property
    def variances(self) -> Floats:
        return self.stds**2

    @property
    def r_star(self) -> float:
        return float(np.hypot(_width_with_zero(self.means), 2 * self.stds.max()))

    @property
    def never_negative(self) -> bool:
        return not self.stds.any() and self.means.min() >= 0

    def samples(self, rng: Generator, arms: Ints) -> Floats:
        rewards = rng.standard_normal(arms.shape)
        rewards *= self.stds[arms]
        rewards += self.means[arms]
        return rewards

    def sums(self, rng: Generator, counts: Ints) -> Floats:
        sizes = counts.astype(float)
        sums = rng.standard_normal(counts.shape)
        sums *= np.sqrt(sizes)
        sums *= self.stds
        sizes *= self.means
        sums += sizes
        return sums

    def data(self, rng: Generator, counts: Ints) -> ArmData:
        chi_square = 2 * rng.standard_gamma(np.maximum(counts - 1, 0) / 2)
        return ArmData(counts, self.sums(rng, counts), self.stds**2 * chi_square)

    def outcomes(self, rng: Generator, arms: Ints, counts: Ints) -> RewardGroups:
        data = Gaussian(self.means[arms], self.stds[arms]).data(rng, counts)
        return RewardGroups(np.arange(len(arms)), counts, data.sums / counts, data.scatter)


@dataclass(frozen=True)
class Bernoulli:
    """Rewards of 0 or 1."""

    means: Floats
    r_star = 1.0
    never_negative = True

    @property
    def variances(self) -> Floats:
        return self.means * (1 - self.means)

    def samples(self, rng: Generator, arms: Ints) -> Floats:
        return (rng.random(arms.shape) < self.means[arms]).astype(float)

    def sums(self, rng: Generator, counts: Ints) -> Floats:
        return np.asarray(rng.binomial(counts, self.means), dtype=float)

    def data(self, rng: Generator, counts: Ints) -> ArmData:
        clicks = self.sums(rng, counts)
        return ArmData(counts, clicks, ratio(clicks * (counts - clicks), counts))

    def outcomes(self, rng: Generator, arms: Ints, counts: Ints) -> RewardGroups:
        clicks = rng.binomial(counts, self.means[arms])
        groups = np.tile(np.arange(len(arms)), 2)
        rewards = np.repeat([1.0, 0.0], len(arms))
        return RewardGroups(
            groups, np.append(clicks, counts - clicks), rewards, np.zeros(len(groups))
        )


@dataclass(frozen=True)
class _Levels:
    """The A arms that have exactly L distinct rewards."""

    arms: Ints  # (A,)
    values: Floats  # (A, L)
    chances: Floats  # (A, L)

    @cached_property
    def categorical(self) -> Categorical:
        return Categorical(self.chances)


class Observed:
    """Rewards resampled from those observed, given as rows of (arm, reward, count)."""

    def __init__(self, arms: Ints, rewards: Floats, counts: Floats) -> None:
        pairs, pair_of_row = np.unique(
            np.column_stack([arms, rewards]), axis=0, return_inverse=True
        )
        arm_of = pairs[:, 0].astype(np.int64)
        values = pairs[:, 1]
        weights = np.bincount(pair_of_row.ravel(), counts)
        chances = weights / np.bincount(arm_of, weights)[arm_of]
        self.means: Floats = np.bincount(arm_of, chances * values).astype(float)
        squares = chances * (values - self.means[arm_of]) ** 2
        self.variances: Floats = np.bincount(arm_of, squares).astype(float)
        self.r_star = _width_with_zero(values)
        self.never_negative = bool(values.min() >= 0)
        self.level_count = len(values)
        self._level_counts = np.bincount(arm_of)
        starts = np.cumsum(self._level_counts) - self._level_counts
        self._groups = []
        for size in np.unique(self._level_counts):
            alike = np.flatnonzero(self._level_counts == size)
            rows = starts[alike, None] + np.arange(size)
            self._groups.append(_Levels(alike, values[rows], chances[rows]))

    def samples(self, rng: Generator, arms: Ints) -> Floats:
        rewards = np.empty(arms.shape)
        level_counts = self._level_counts[arms]
        for group in self._groups:
            here = level_counts == group.values.shape[1]
            rows = np.searchsorted(group.arms, arms[here])
            rewards[here] = group.values[rows, group.categorical.draw(rng, rows)]
        return rewards

    def sums(self, rng: Generator, counts: Ints) -> Floats:
        return self.data(rng, counts).sums

    def data(self, rng: Generator, counts: Ints) -> ArmData:
        runs = counts.reshape(-1, counts.shape[-1])
        # Σ d and Σ d², with d a reward's deviation from its arm's true mean.
        first, second = np.empty((2, *runs.shape))
        for group in self._groups:
            deviations = group.values - self.means[group.arms, None]
            for part in row_slices(len(runs), group.values.size):
                drawn = rng.multinomial(runs[part, group.arms], group.chances).astype(float)
                first[part, group.arms] = np.einsum("ral,al->ra", drawn, deviations)
                second[part, group.arms] = np.einsum("ral,al->ra", drawn, deviations**2)
        scatter = np.maximum(second - ratio(first**2, runs), 0.0) * (runs > 1)
        sums = first + runs * self.means
        return ArmData(counts, sums.reshape(counts.shape), scatter.reshape(counts.shape))

    def outcomes(self, rng: Generator, arms: Ints, counts: Ints) -> RewardGroups:
        found = []
        for group in self._groups:
            here = np.flatnonzero(self._level_counts[arms] == group.values.shape[1])
            for part in row_slices(len(here), group.values.shape[1]):
                rows = np.searchsorted(group.arms, arms[here[part]])
                drawn = rng.multinomial(counts[here[part]], group.chances[rows])
                hit, level = drawn.nonzero()
                found.append((here[part][hit], drawn[hit, level], group.values[rows[hit], level]))
        groups, sizes, rewards = map(np.concatenate, zip(*found, strict=True))
        return RewardGroups(groups, sizes, rewards, np.zeros(len(groups)))
