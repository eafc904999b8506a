"""Large-sample bounds on values and their differences, from any model of the errors."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints
from cklpe.method.infer.multiplicity import MOST_COMPARED, effective_comparisons
from cklpe.method.inference.groups import Diagnostics
from cklpe.method.inference.intervals import Spread

LEAST_EFFECTIVE_SAMPLES = 10
MOST_UNSEEN_MASS = 0.5
_NEAR_TIE = 2.5  # standard errors: about how far the luckiest of a hundred equals gets ahead
_SCREENING_SHARE = 0.1  # of the error, spent on setting aside the policies that are far behind


class Errors(Protocol):
    """Estimates for some of the policies, from rows that no other policies use.

    A `member` is a place in `members`.
    """

    members: Ints
    centers: Floats
    spread: Spread
    lowest: float  # reward
    highest: float
    bias: Floats  # how far the truth may lie above the centers; below, if negative

    def spread_around(self, member: int) -> Spread:
        """Of the differences to that policy."""

    def covariance_around(self, member: int, others: Ints) -> Floats:
        """Of the differences of `others` to that policy, up to a factor."""

    def shared_unseen_mass(self, member: int) -> Floats | float:
        """The unseen mass that each policy has in common with that one, and so cannot gain by."""

    def surprise(self, member: int | None) -> Floats | float:
        """How far a rare prize may move the values, or their differences to that policy."""


def anytime_quantile(tail: float, samples: float) -> float:
    """A level that a standardised running mean ever passes with a chance below `tail`.

    This is the threshold of Garivier and Kaufmann's (2016) experiments. It is not a theorem;
    benchmarks/stopping.py measures it.
    """
    return math.sqrt(2 * math.log((1 + math.log(max(samples, 1.0))) / tail))


class LargeSample:
    """A policy whose interval is withheld may be worth any observed reward.

    With `looked_at`, the number of samples, the bounds hold however often one looks.
    """

    def __init__(
        self, parts: Sequence[Errors], diagnostics: Diagnostics, *, looked_at: float | None = None
    ) -> None:
        self._parts, self._samples, self._looked_at = (
            parts,
            diagnostics.effective_samples,
            looked_at,
        )
        self._lowest = min(part.lowest for part in parts)
        self._highest = max(part.highest for part in parts)
        count, self._unseen = len(self._samples), diagnostics.unseen_mass
        self.withheld = np.full(count, "the log has no rows for its cluster", dtype=object)
        self._centers = np.full(count, np.nan)
        self._bias, self._surprise = np.zeros((2, count))
        for part in parts:
            self._centers[part.members], self._bias[part.members] = part.centers, part.bias
            self._surprise[part.members] = part.surprise(None)
            self.withheld[part.members] = _reasons(part, diagnostics)
        self._given = ~self.withheld.astype(bool)
        self._around: dict[int, list[Spread]] = {}
        self._counted: dict[tuple[int, float, float], float] = {}

    def _quantiles(self, tail: float, effective_samples: Floats) -> Floats:
        """With the first correction toward Student's."""
        z = (
            anytime_quantile(tail, self._looked_at)
            if self._looked_at
            else -NormalDist().inv_cdf(tail)
        )
        return z * (1 + (z**2 + 1) / (4 * np.maximum(effective_samples, 1.0)))

    def leader(self, tail: float) -> int:
        return int(np.where(self._given, self._centers, -np.inf).argmax())

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        z, centers = self._quantiles(tail, self._samples), self._centers
        lower = centers - self._unseen * (centers - self._lowest) + np.minimum(self._bias, 0.0)
        upper = centers + self._unseen * (self._highest - centers) + np.maximum(self._bias, 0.0)
        for part in self._parts:
            below, above = part.spread.margins(z[part.members])
            lower[part.members] -= below
            upper[part.members] += above
        lower, upper = lower - self._surprise, upper + self._surprise
        if (self._lowest, self._highest) in ((0, 1), (-1, 0)):  # a rate cannot leave its range
            lower, upper = np.maximum(lower, self._lowest), np.minimum(upper, self._highest)
        return np.where(self._given, lower, np.nan), np.where(self._given, upper, np.nan)

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]:
        """Bounds on each policy's value minus that of `base`."""
        if not self._given[base]:
            return np.full(len(self._given), np.nan), np.full(len(self._given), np.nan)
        (home, place), centers = self._home(base), self._centers
        shared, surprise = np.zeros(len(centers)), self._surprise + self._surprise[base]
        shared[home.members], surprise[home.members] = (
            home.shared_unseen_mass(place),
            home.surprise(place),
        )
        own, other = (
            np.maximum(self._unseen - shared, 0.0),
            np.maximum(self._unseen[base] - shared, 0.0),
        )
        room_below, room_above = centers - self._lowest, self._highest - centers
        gaps, bias = centers - centers[base], self._bias - self._bias[base]
        lower = (
            gaps - own * room_below - other * room_above[base] + np.minimum(bias, 0.0) - surprise
        )
        upper = (
            gaps + own * room_above + other * room_below[base] + np.maximum(bias, 0.0) + surprise
        )
        z = self._quantiles(tail, np.minimum(self._samples, self._samples[base]))
        for part, spread in zip(self._parts, self._spreads_around(base), strict=True):
            below, above = spread.margins(z[part.members])
            lower[part.members] -= below
            upper[part.members] += above
        return np.where(self._given, lower, np.nan), np.where(self._given, upper, np.nan)

    def advantages(self, leader: int, alpha: float, *, to_rule_out: bool = False) -> Floats:
        """Upper bounds on each policy's lead over `leader`.

        They must hold for the true best policy and whichever of the others comes to lead, so the
        error is split between those, by how many independent comparisons they are worth.
        """
        if not self._given[leader]:
            return np.full(len(self._given), np.nan)
        pairs = max(len(self._given) - 1, 1)
        if self._looked_at and not to_rule_out:
            # The regret bound fails only if a wrong leader is also clear of all the other rivals.
            # That leaves about the root of the number of near ties to allow for.
            comparisons = math.sqrt(self._comparisons(leader, alpha, _NEAR_TIE))
        else:  # in two steps, after Romano, Shaikh and Wolf (2014)
            screen = -NormalDist().inv_cdf(_SCREENING_SHARE * alpha / pairs)
            comparisons = min(
                self._comparisons(leader, alpha, screen) / (1 - _SCREENING_SHARE), pairs
            )
        # Of two equal policies either may come to lead, so ruling one out takes two sides.
        tail = alpha / max(comparisons, 2.0 if to_rule_out else 1.0)
        leads = self.differences(leader, tail)[1]
        if not self._given.all():
            leads[~self._given] = self._highest - self.intervals(tail)[0][leader]
        return leads

    def _comparisons(self, leader: int, alpha: float, screen: float) -> float:
        """How many independent rivals those within `screen` standard errors are worth."""
        if (leader, alpha, screen) in self._counted:
            return self._counted[leader, alpha, screen]
        close = ~self._given
        for part, spread in zip(self._parts, self._spreads_around(leader), strict=True):
            gaps = self._centers[leader] - part.centers
            close[part.members] |= gaps <= spread.margins(np.full(len(gaps), screen))[1]
        close[leader] = False
        home, place = self._home(leader)
        related, count = np.flatnonzero(close[home.members]), float(close.sum())
        if len(related) > 1:  # policies that are judged on other rows count in full
            sample = related[:: -(-len(related) // MOST_COMPARED)]
            effective = effective_comparisons(home.covariance_around(place, sample), alpha)
            count -= len(related) * (1 - effective / len(sample))
        return self._counted.setdefault((leader, alpha, screen), max(count, 1.0))

    def _spreads_around(self, base: int) -> list[Spread]:
        if base not in self._around:
            home, place = self._home(base)
            self._around[base] = [
                part.spread_around(place)
                if part is home
                else part.spread.minus_independent(home.spread[place])
                for part in self._parts
            ]
        return self._around[base]

    def _home(self, policy: int) -> tuple[Errors, int]:
        home = next(part for part in self._parts if policy in part.members)
        return home, int(np.flatnonzero(home.members == policy)[0])


def _reasons(part: Errors, diagnostics: Diagnostics) -> NDArray[np.object_]:
    reasons = np.full(len(part.members), None, dtype=object)
    few = diagnostics.effective_samples[part.members] < LEAST_EFFECTIVE_SAMPLES
    reasons[few] = f"its effective sample size is below {LEAST_EFFECTIVE_SAMPLES}"
    blind = diagnostics.unseen_mass[part.members] > MOST_UNSEEN_MASS
    reasons[blind] = "most of its mass is on arms that the log cannot see"
    if part.lowest == part.highest:
        reasons[:] = "every reward is the same, so the noise is unknown"
    return reasons
