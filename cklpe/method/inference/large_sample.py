"""Large-sample bounds on values and their differences, from any model of the errors."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats, Ints
from cklpe.method.inference.groups import Diagnostics, Group
from cklpe.method.inference.intervals import ErrorModel, Spread, critical_value

LEAST_EFFECTIVE_SAMPLES = 10
MOST_UNSEEN_MASS = 0.5
# An adaptive design stops sampling an arm when its mean has strayed, which fattens the tails of
# pooled estimates. benchmarks/intervals.py measures the coverage with this allowance.
_ADAPTIVE_WIDENING = 1.2


class Errors(Protocol):
    """Estimates for some of the policies, from rows that no other policies use."""

    members: Ints
    centers: Floats
    spread: Spread
    lowest: float  # reward
    highest: float
    bias: Floats  # how far the truth may lie above the centers; below, if negative
    widening: float

    def spread_around(self, member: int) -> Spread:
        """Of the differences to the policy at that place in `members`."""


class ArmErrors:
    """`Errors` from totals per arm."""

    def __init__(self, policies: Floats, group: Group, *, fixed_counts: bool) -> None:
        self._policies = own = group.own(policies)
        self._model = model = ErrorModel(
            group.evidence, own.max(axis=0) > 0, fixed_counts=fixed_counts
        )
        self.members, self.lowest, self.highest = group.members, model.lowest, model.highest
        self.centers, self.spread = model.estimates(own), model.spread(own)
        self.bias = model.adaptive_bias(own) if group.maybe_adaptive else np.zeros(len(own))
        self.widening = _ADAPTIVE_WIDENING if group.maybe_adaptive else 1.0

    def spread_around(self, member: int) -> Spread:
        return self._model.spread(self._policies, minus=self._policies[member])


class LargeSample:
    """A policy whose interval is withheld may be worth any observed reward."""

    def __init__(self, parts: Sequence[Errors], diagnostics: Diagnostics) -> None:
        self._parts, self._samples = parts, diagnostics.effective_samples
        self._lowest = min(part.lowest for part in parts)
        self._highest = max(part.highest for part in parts)
        self._widening = max(part.widening for part in parts)
        count, unseen = len(self._samples), diagnostics.unseen_mass
        self.withheld = np.full(count, "the log has no rows for its cluster", dtype=object)
        self._centers, self._bias = np.full(count, np.nan), np.zeros(count)
        for part in parts:
            self._centers[part.members], self._bias[part.members] = part.centers, part.bias
            self.withheld[part.members] = _reasons(part, diagnostics)
        self._given = np.array([reason is None for reason in self.withheld])
        self._unseen_below = unseen * (self._centers - self._lowest)
        self._unseen_above = unseen * (self._highest - self._centers)

    def leader(self, tail: float) -> int:
        return int(np.where(self._given, self._centers, -np.inf).argmax())

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        z = self._widening * critical_value(tail, self._samples)
        lower = self._centers - self._unseen_below + np.minimum(self._bias, 0.0)
        upper = self._centers + self._unseen_above + np.maximum(self._bias, 0.0)
        for part in self._parts:
            below, above = part.spread.margins(z[part.members])
            lower[part.members] -= below
            upper[part.members] += above
        if (self._lowest, self._highest) in ((0, 1), (-1, 0)):  # a rate cannot leave its range
            lower, upper = np.maximum(lower, self._lowest), np.minimum(upper, self._highest)
        return np.where(self._given, lower, np.nan), np.where(self._given, upper, np.nan)

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]:
        """Bounds on each policy's value minus that of `base`."""
        if not self._given[base]:
            return np.full(len(self._given), np.nan), np.full(len(self._given), np.nan)
        z = self._widening * critical_value(tail, np.minimum(self._samples, self._samples[base]))
        gaps, bias = self._centers - self._centers[base], self._bias - self._bias[base]
        lower = gaps - self._unseen_below - self._unseen_above[base] + np.minimum(bias, 0.0)
        upper = gaps + self._unseen_above + self._unseen_below[base] + np.maximum(bias, 0.0)
        home, place = self._home(base)
        for part in self._parts:
            if part is home:
                spread = part.spread_around(place)
            else:
                spread = part.spread.minus_independent(home.spread[place])
            below, above = spread.margins(z[part.members])
            lower[part.members] -= below
            upper[part.members] += above
        return np.where(self._given, lower, np.nan), np.where(self._given, upper, np.nan)

    def advantages(self, leader: int, alpha: float) -> Floats:
        """Upper bounds on each policy's lead over `leader`.

        They must hold for the true best policy and whichever of the others comes to lead, so the
        error is split between N - 1 pairs.
        """
        tail = alpha / max(len(self._given) - 1, 1)
        leads = self.differences(leader, tail)[1]
        if self._given[leader] and not self._given.all():
            leads[~self._given] = self._highest - self.intervals(tail)[0][leader]
        return leads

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
