"""Bounds that hold at any sample size, for rewards known to lie in a range.

Traffic that the samples cannot see may have any reward in that range.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from cklpe.method.arrays import Floats, Ints, ratio
from cklpe.method.cells import Cells
from cklpe.method.estimate.scores import Scores
from cklpe.method.infer.betting import anytime_lower, one_look_lower
from cklpe.method.policies import PolicyTable, context_blocks

Range = tuple[float, float]
Intervals = Callable[[float], tuple[Floats, Floats]]  # from each side's tail to (N,) bounds


class FromIntervals:
    """`Bounds` from intervals on the values alone."""

    def __init__(self, count: int, intervals: Intervals) -> None:
        self.withheld = np.full(count, None, dtype=object)
        self._intervals = intervals

    def leader(self, tail: float) -> int:
        return int(self.intervals(tail)[0].argmax())

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        return self._intervals(tail)

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]:
        lower, upper = self.intervals(tail / 2)
        return lower - upper[base], upper - lower[base]

    def leads(self, leader: int, alpha: float, *, to_rule_out: bool = False) -> Floats:
        """Half the error goes to the true best policy's upper bound, half to all lower bounds."""
        lower, _ = self.intervals(alpha / 2 / len(self.withheld))
        return self.intervals(alpha / 2)[1] - lower[leader]


def _distances(cells: Cells, probabilities: Floats, limits: Range) -> Floats:
    """(2, 2, N): for each end of the range, ΣX and ΣX² of X = weight · |reward − end| / width."""
    width = limits[1] - limits[0]
    squared = np.square(probabilities)
    return np.array(
        [
            [
                probabilities @ np.abs(cells.weighted.sum_around(end)) / width,
                squared @ cells.squared.scatter_around(end) / width**2,
            ]
            for end in limits
        ]
    )


def betting_intervals(scores: Scores, limits: Range, *, anytime: bool) -> Intervals:
    """Bets on the importance-weighted distance of the rewards from each end of their range."""
    low, high = limits
    width = high - low
    lower_bound = anytime_lower if anytime else one_look_lower
    sums = np.sum([_distances(scores.cells[b.cells], b.probabilities, limits) for b in scores], 0)

    def intervals(tail: float) -> tuple[Floats, Floats]:
        above, below = (lower_bound(total, squares, scores.size, tail) for total, squares in sums)
        return low + width * above, high - width * below

    return intervals


def mean_intervals(scores: Scores, limits: Range) -> Intervals:
    """For `arm_means`, given the counts of the pairs, which must not have depended on the rewards.

    The estimate is Σ c · reward with fixed c. This takes the tighter of Hoeffding's bound and
    Bernstein's, whose variance is at most the largest c times the mean. Neither threshold depends
    on the rewards, so taking the tighter costs nothing.
    """
    low, high = limits
    width = high - low
    seen = scores.mean_weight
    estimate = np.maximum(scores.baseline_correction + (scores.baseline - low) * seen, 0.0) / width
    sum_of_squares = ratio(seen**2, scores.effective_samples)

    def intervals(tail: float) -> tuple[Floats, Floats]:
        exponent = math.log(1 / tail)
        hoeffding = np.sqrt(sum_of_squares * exponent / 2)
        step = scores.largest_weight / scores.size * exponent
        upper = estimate + np.minimum(hoeffding, step + np.sqrt(2 * step * estimate + step**2))
        root = np.maximum(np.sqrt(estimate + step / 6) - np.sqrt(step / 2), 0.0)
        lower = np.maximum(estimate - hoeffding, root**2)
        return low + width * lower, low + width * np.minimum(upper + 1 - seen, 1.0)

    return intervals


class Anytime:
    """Anytime `Bounds` for policies that are judged on the same samples. What two share cancels.

    There are two ways, and the error is split if both are open. `weighted` scores have true
    propensities. `steady` ones are of `arm_means`, for rewards that do not drift and policies that
    ignore the context: each arm's mean then has bounds of its own, which need no propensities and
    are the tighter ones where policies play few arms.
    """

    def __init__(self, weighted: Scores | None, steady: Scores | None, limits: Range) -> None:
        self._weighted = weighted
        self._steady = steady
        self._limits = limits
        scores = weighted or steady
        assert scores
        self.withheld = np.full(scores.count, None, dtype=object)
        self._on_arms = steady.data.policies.context_free() if steady else None

    def leader(self, tail: float) -> int:
        return int(self.intervals(tail)[0].argmax())

    def intervals(self, tail: float) -> tuple[Floats, Floats]:
        policies = self._on_arms
        if policies is None:
            return self._betting(tail)
        if self._weighted is None:
            lower, upper = self._of_arms(tail / np.count_nonzero(policies, axis=1).max())
            return policies @ lower, policies @ upper
        pure = policies.max(axis=1) == 1
        lower, upper = np.where(pure, self._of_arms(tail) @ policies.T, self._betting(tail))
        return lower, upper

    def differences(self, base: int, tail: float) -> tuple[Floats, Floats]:
        return self._differences(base, tail, tail)

    def leads(self, leader: int, alpha: float, *, to_rule_out: bool = False) -> Floats:
        """α is split N − 1 ways, since any policy but the true best may be the `leader`."""
        return self._differences(leader, alpha / max(len(self.withheld) - 1, 1), alpha)[1]

    @cached_property
    def _betting(self) -> Intervals:
        """The intervals from the importance-weighted scores."""
        assert self._weighted
        return betting_intervals(self._weighted, self._limits, anytime=True)

    def _of_arms(self, tail: float) -> Floats:
        """(2, K) bounds on the arms' means."""
        assert self._steady
        low, high = self._limits
        width = high - low
        arms = self._steady.by_arm
        scale = ratio(arms.count, arms.weighted.mass) / width  # an arm's weights then average 1
        above, below = (
            anytime_lower(
                np.abs(arms.weighted.sum_around(end)) * scale,
                arms.squared.scatter_around(end) * scale**2,
                arms.count,
                tail,
            )
            for end in self._limits
        )
        # The contexts in which an arm was never played may have any reward.
        known = width * np.minimum(arms.weighted.mass / self._steady.size, 1.0)
        return np.array([low + known * above, high - known * below])

    def _differences(self, base: int, tail: float, joint_tail: float) -> tuple[Floats, Floats]:
        """`tail` is for one difference, and `joint_tail` for bounds that serve all of them."""
        ways = (self._weighted is not None) + (self._on_arms is not None)
        lower = np.full(len(self.withheld), -np.inf)
        upper = -lower
        if self._on_arms is not None:
            played = np.count_nonzero(self._on_arms.max(axis=0))
            least, most = self._of_arms(joint_tail / ways / 2 / played)
            more = np.maximum(self._on_arms - self._on_arms[base], 0.0)
            less = np.maximum(self._on_arms[base] - self._on_arms, 0.0)
            lower = more @ least - less @ most
            upper = more @ most - less @ least
        if self._weighted is not None:
            bets = _betting_differences(self._weighted, base, self._limits, tail / ways / 2)
            lower = np.maximum(lower, bets[0])
            upper = np.minimum(upper, bets[1])
        return lower, upper


def _betting_differences(scores: Scores, base: int, limits: Range, tail: float) -> Floats:
    """(2, N) bounds on policy − base, from two bets a side, each of which fails with `tail`.

    The two are written  common + M · gained  and  common + M · lost,  where gained and lost are
    policies and M is the most mass that the two put on different arms in any context.
    """
    table = scores.data.policies
    moved = np.ones(scores.count)  # nothing is known to cancel if only the logged arms are given
    if not scores.data.logged_probabilities:
        moved = np.max([_moved(table, base, x).max(axis=1) for x in context_blocks(table)], axis=0)
    gained = np.zeros((2, 2, scores.count))
    lost = np.zeros((2, 2, scores.count))
    for block in scores:
        cells = scores.cells[block.cells]
        own = block.probabilities
        overlap = 1 - _moved(table, base, cells.context)
        common = np.minimum(own, own[base]) * ratio(1 - moved[:, None], overlap).clip(0, 1)
        gained += _distances(cells, ratio(own - common, moved[:, None]), limits)
        lost += _distances(cells, ratio(own[base] - common, moved[:, None]), limits)

    def sure(sums: Floats) -> Floats:
        return anytime_lower(sums[0], sums[1], scores.size, tail)

    lower = sure(gained[0]) + sure(lost[1]) - 1
    upper = 1 - sure(gained[1]) - sure(lost[0])
    return moved * (limits[1] - limits[0]) * np.array([lower, upper])


def _moved(table: PolicyTable, base: int, contexts: Ints) -> Floats:
    """(N, G): the mass that each policy puts on other arms than `base` does."""
    return table.distance(base, contexts, np.ones(table.support(contexts).shape)) / 2
