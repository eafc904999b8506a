"""Empirical sample complexity: the budget from which the failure rate stays at or below δ.

The rate is noisy and need not fall with the budget, so the search never trusts a first crossing.
It looks for the last budget that fails, and for passes well beyond it.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from cklpe.simulation.curve import CurvePoint
from cklpe.simulation.theory import Facts

_RUNGS_PER_DOUBLING = 4
_STRIDE = 4  # both the step outward, and how far past the crossing the rate must still pass
_TOO_CLOSE = 1.04  # the ratio below which two budgets count as one
# Neighbouring budgets at a boundary are split while their ratio is above either of these.
_RESOLUTION = 0.3  # as a share of the 95% interval's width, on a log scale
_WIDEST_STEP = 1.7


def _rungs_between(low: int, high: int) -> list[int]:
    """Budgets on one fixed ladder, so that searches with more seeds can reuse earlier probes."""
    first, last = (_RUNGS_PER_DOUBLING * math.log2(n) for n in (low, high))
    ladder = {round(2 ** (k / _RUNGS_PER_DOUBLING)) for k in range(int(first), int(last) + 1)}
    return sorted(n for n in ladder if low * _TOO_CLOSE < n < high / _TOO_CLOSE)


def _after_last(points: Sequence[CurvePoint], fails: Callable[[CurvePoint], bool]) -> int:
    return max((place + 1 for place, point in enumerate(points) if fails(point)), default=0)


def _boundaries(points: Sequence[CurvePoint], delta: float) -> tuple[int, int, int]:
    """The index of the first point from which the failure rate stays at or below δ.

    It is given three times: for the low end of the rate's 95% interval, the rate, and the high end.
    """
    return (
        _after_last(points, lambda point: point.failure_rate_low > delta),
        _after_last(points, lambda point: point.failure_rate > delta),
        _after_last(points, lambda point: point.failure_rate_high > delta),
    )


def next_budgets(
    points: Sequence[CurvePoint], delta: float, *, least: int, limit: int
) -> list[int]:
    """The budgets to measure next, given `points` in order of budget; none once it is done."""
    if limit < least:
        return []
    if not points:
        return [least]
    budgets = [point.budget for point in points]
    sure, measured, possible = _boundaries(points, delta)
    top = points[-1]
    # More samples can settle a doubt, but with too few runs even a rate of 0 stays in doubt.
    unsettled = possible == len(points) and top.failure_rate > 0
    too_near = measured == len(points) or top.budget < _STRIDE * budgets[max(measured - 1, 0)]
    wanted = set()
    if (unsettled or too_near) and top.budget < limit:
        if measured == len(points):
            return [min(_STRIDE * top.budget, limit)]
        wanted.add(min(_STRIDE * top.budget, limit))
    if sure == 0 and budgets[0] > least:
        wanted.add(max(budgets[0] // _STRIDE, least))
    # Budgets much closer together than the interval is wide would cost time and tell nothing.
    width = budgets[min(possible, len(points) - 1)] / budgets[max(sure - 1, 0)]
    for place in {sure, measured, possible}:
        if 0 < place < len(points) and measured < len(points):
            low, high = budgets[place - 1 : place + 1]
            if high / low > min(width**_RESOLUTION, _WIDEST_STEP):
                rungs = [n for n in _rungs_between(low, high) if n <= limit]
                if rungs:
                    wanted.add(rungs[len(rungs) // 2])
    return sorted(wanted)


def _crossing(points: Sequence[CurvePoint], delta: float) -> float:
    """Where the best falling fit to the failure rates meets δ, between neighbouring budgets."""
    rates = np.array([point.failure_rate for point in points])
    # The min-max form of isotonic regression; a search has only a few points.
    fit = [
        min(
            max(rates[start:end].mean() for end in range(place + 1, len(rates) + 1))
            for start in range(place + 1)
        )
        for place in range(len(rates))
    ]
    passing = next(place for place, rate in enumerate(fit) if rate <= delta)
    if passing == 0:
        return points[0].budget
    share = (fit[passing - 1] - delta) / (fit[passing - 1] - fit[passing])
    low = points[passing - 1].budget
    high = points[passing].budget
    return min(math.ceil(low * (high / low) ** share), high)


def sample_complexity(points: Sequence[CurvePoint], delta: float, *, least: int) -> Facts:
    """`n_empirical`, with the 95% interval that inverts the test at each budget."""
    facts = Facts()
    sure, measured, possible = _boundaries(points, delta)
    never = None
    if not points:
        never = f"no budget reaches the {least:,} samples that this cell needs"
    elif measured == len(points):
        never = (
            f"the failure rate is still {points[-1].failure_rate:.3f} at n={points[-1].budget:,}, "
            "where the search ends (search_limit)"
        )
    # A fit through earlier points would smooth away a rise that is known to be real.
    facts.add("n_empirical", lambda: _crossing(points[max(sure - 1, 0) :], delta), never)
    facts.add("n_empirical_low", lambda: points[sure - 1].budget + 1 if sure else least, never)
    unbounded = None
    if possible == len(points):
        unbounded = "too few runs to show that the failure rate is below δ; raise seeds or repeats"
    facts.add("n_empirical_high", lambda: points[possible].budget, never or unbounded)
    return facts
