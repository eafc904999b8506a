"""From evidence to a ranking: values, intervals, who could be best, and a bound on the regret."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from cklpe.method.arrays import Floats
from cklpe.method.inference.groups import Diagnostics


class Bounds(Protocol):
    """Each side of an interval fails with probability `tail`. NaN is no claim."""

    withheld: NDArray[np.object_]  # the reason, or None

    def leader(self, tail: float) -> int:
        """The policy against which the others are ruled out."""

    def intervals(self, tail: float) -> tuple[Floats, Floats]: ...

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]: ...

    def advantages(self, leader: int, alpha: float, *, to_rule_out: bool = False) -> Floats:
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


def rank(
    estimates: Estimates, confidence: float, *, best: int | None = None, baseline: int | None = None
) -> Ranking:
    """`best` is by default the policy with the highest value."""
    values, bounds, alpha = estimates.values, estimates.bounds, 1 - confidence
    best = int(np.nanargmax(values)) if best is None else best
    leader = bounds.leader(alpha / 2)
    over_best = bounds.advantages(best, alpha)
    over_leader = bounds.advantages(leader, alpha, to_rule_out=True)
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
