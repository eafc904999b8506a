"""From evidence to a ranking: values, intervals, who could be best, and a bound on the regret."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats
from cklpe.method.inference.estimators import ESTIMATORS
from cklpe.method.inference.finite_sample import FiniteSample, intervals_by_group
from cklpe.method.inference.groups import Diagnostics, Group, diagnose
from cklpe.method.inference.large_sample import ArmErrors, LargeSample


class Bounds(Protocol):
    """Each side of an interval fails with probability `tail`. NaN is no claim."""

    withheld: NDArray[np.object_]  # the reason, or None

    def leader(self, tail: float) -> int:
        """The policy against which the others are ruled out."""

    def intervals(self, tail: float) -> tuple[Floats, Floats]: ...

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]: ...

    def advantages(self, leader: int, alpha: float) -> Floats:
        """Upper bounds on the leads over `leader`, which may have been picked on the data."""


@dataclass(frozen=True)
class Estimates:
    values: Floats  # NaN for a policy with no rows
    diagnostics: Diagnostics
    bounds: Bounds


@dataclass(frozen=True)
class Ranking:
    values: Floats
    lower: Floats  # NaN where withheld
    upper: Floats
    withheld: NDArray[np.object_]
    could_be_best: NDArray[np.bool_]
    diagnostics: Diagnostics
    best: int
    regret_bound: float  # NaN if withheld
    best_is_beaten: bool  # by the self-normalised estimates, which are steadier than ips
    lifts: Floats | None  # (3, N): over the baseline, with lower and upper bounds


def estimate(
    policies: Floats,
    groups: list[Group],
    estimator: str,
    reward_range: tuple[float, float] | None = None,
) -> Estimates:
    """With one of the estimators that work from totals per arm."""
    values, diagnostics = np.full(len(policies), np.nan), diagnose(policies, groups)
    for group in groups:
        values[group.members] = ESTIMATORS[estimator].values(group.own(policies), group.evidence)
    if reward_range is not None:
        intervals = intervals_by_group(policies, groups, *reward_range)
        return Estimates(values, diagnostics, FiniteSample(len(policies), intervals))
    parts = [ArmErrors(policies, g, fixed_counts=estimator == "arm_means") for g in groups]
    return Estimates(values, diagnostics, LargeSample(parts, diagnostics))


def rank(
    estimates: Estimates, confidence: float, *, best: int | None = None, baseline: int | None = None
) -> Ranking:
    """`best` is by default the policy with the highest value."""
    values, bounds, alpha = estimates.values, estimates.bounds, 1 - confidence
    best = int(np.nanargmax(values)) if best is None else best
    leader = bounds.leader(alpha / 2)
    over_best = bounds.advantages(best, alpha)
    # Of two equal policies either may come to lead, so ruling one out takes a two-sided test.
    level = alpha / 2 if len(values) == 2 else alpha
    over_leader = (
        over_best if (leader, level) == (best, alpha) else bounds.advantages(leader, level)
    )
    # Copies of a policy differ from it by rounding at most.
    possible = ~(over_leader < -1e-14 * abs(values[best]))
    beaten = not possible[best]
    possible[best] = True
    lifts = None
    if baseline is not None:
        gaps = values - values[baseline]
        lifts = np.array([gaps, *_holding(gaps, *bounds.differences(baseline, alpha / 2))])
        lifts[:, baseline] = 0.0
    return Ranking(
        values,
        *_holding(values, *bounds.intervals(alpha / 2)),
        withheld=bounds.withheld,
        could_be_best=possible,
        diagnostics=estimates.diagnostics,
        best=best,
        regret_bound=float(np.delete(over_best, best).max(initial=0.0)),
        best_is_beaten=beaten,
        lifts=lifts,
    )


def _holding(values: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The bounds rest on steadier estimates than ips, whose value may lie outside them."""
    return np.where(values < lower, values, lower), np.where(values > upper, values, upper)
