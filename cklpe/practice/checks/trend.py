"""Whether the lead changes over time, as when late conversions are still missing."""

import shlex
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from cklpe.formatting import number
from cklpe.method.arrays import Floats, max_by, ratio, sum_by
from cklpe.notices import Notices
from cklpe.practice.checks.column import Column
from cklpe.practice.checks.stakes import Stakes, weigh
from cklpe.practice.checks.survey import Survey
from cklpe.practice.logged import Logged

# A level that drifts for all arms alike changes either their difference or their ratio, never
# both. So the change must be clear in one, and fairly clear in the other.
_CLEAR_ALPHA = 0.002
_FAIRLY_CLEAR_ALPHA = 0.03
_LEAST_DAYS = 7
# More than the usual 2, as a change may be steeper at one end than a line is, and may go on.
_ERRORS_AT_THE_ENDS = 3


@dataclass(frozen=True)
class _Slopes:
    """Of each arm's mean reward on the time, which runs from 0 to 1. Arrays are (K,)."""

    slope: Floats
    variance: Floats
    step: Floats  # the most by which one reward moves the slope
    center: Floats  # the mean time

    @classmethod
    def of(cls, survey: Survey, time: Floats) -> "_Slopes":
        center = survey.by_arm(survey.mass * time)
        offset = time - center[survey.arm]
        spread = survey.by_arm(survey.mass * offset**2)
        pull = survey.mass * ratio(offset, (spread * (spread > 1e-9))[survey.arm])
        slope = survey.by_arm(pull * survey.residual)

        # The variance is the largest of three: by the arm's noise, by the rows', and by the units'.
        errors = pull * (survey.residual - slope[survey.arm] * offset)
        noise = np.maximum(survey.noise, ratio(survey.noise.mean(), survey.by_arm(survey.size)))
        variances = [noise * survey.by_arm(pull**2 / survey.size)]
        if "count" not in survey.titles:
            variances.append(survey.by_arm(errors**2))
        if unit := survey.with_role("unit"):
            units = np.where(unit.filled, unit.codes, len(survey) + np.arange(len(survey)))
            cells = survey.groups(units, survey.arm)
            # A unit pulls the line toward itself, which the jackknife undoes.
            own_part = sum_by(cells, survey.mass + pull * offset)[cells].clip(max=0.9)
            jackknifed = errors / (1 - own_part)
            variances.append(survey.by_arm(jackknifed * sum_by(cells, jackknifed)[cells]))
        largest = np.abs(survey.residual) + np.sqrt(survey.spread > 0)
        step = max_by(survey.arm, np.abs(pull) / survey.size, survey.arm_count) * largest.max()
        return cls(slope, np.max(variances, axis=0), step, center)

    def are_clear(self, contrasts: Floats, alpha: float) -> Floats:
        """(N,): the sign of each of the (N, K) `contrasts` of the slopes, or 0 if it is unclear.

        Bernstein's term keeps a few rare rewards from passing as a trend.
        """
        change = contrasts @ self.slope
        variance = contrasts**2 @ self.variance
        variance += np.abs(change) * (np.abs(contrasts) * self.step).max(axis=1) / 3
        return np.sign(change) * (change**2 > NormalDist().inv_cdf(alpha / 2) ** 2 * variance)


def check_trend(logged: Logged, stakes: Stakes, notices: Notices) -> None:
    survey = logged.checked.survey
    if survey is None or survey.seen_arms < 2 or not stakes.rivals.any():
        return
    unit = survey.with_role("unit")
    columns = [c for c in survey.columns if c.is_time or (c is not unit and _counts_days(c))]
    for column in columns:
        assert column.order is not None
        low = np.nanmin(column.order)
        time = np.nan_to_num(ratio(column.order - low, np.nanmax(column.order) - low), nan=0.5)
        slopes = _Slopes.of(survey, time)
        masses = stakes.arm_masses[:, : survey.arm_count]
        changing = _changing(survey, slopes, masses, stakes.best, len(columns))
        if not changing.any():
            continue
        apart = masses[stakes.best] - masses
        # (2, N): by how much the lead at the start, and at the end, exceeds the mean lead.
        reach = np.array([-slopes.center, 1 - slopes.center])
        ends = (reach * slopes.slope) @ apart.T
        errors = np.sqrt((reach**2 * slopes.variance) @ apart.T**2)
        margins = np.hypot(stakes.margins, _ERRORS_AT_THE_ENDS * errors.max(axis=0) * changing)
        rival = int(np.where(changing, stakes.gaps + ends.min(axis=0), np.inf).argmin())
        first, last = stakes.gaps[rival] + ends[:, rival]
        names = logged.policies.names
        weigh(
            f"The lead of {names[stakes.best]!r} over {names[rival]!r} changes with "
            f"{column.title!r}, from about {number(first)} to {number(last)}. Late rewards may be "
            "incomplete, or an effect may be wearing in or off: select on the rows that are like "
            f"those to come. If all are, give --features {shlex.quote(column.title)}.",
            notices,
            matters=stakes.could_change(-ends.min(axis=0) * changing, margins),
        )


def _changing(survey: Survey, slopes: _Slopes, masses: Floats, best: int, columns: int) -> Floats:
    """(N,): 1 where the leader's lead over a policy clearly changes, and else 0."""
    tests = columns * max(min(len(masses), survey.seen_arms) - 1, 1)
    scales = [masses[best] - masses]
    if survey.reward.min() >= 0 or survey.reward.max() <= 0:  # then ratios have a meaning
        relative = ratio(masses, np.abs(masses @ survey.means)[:, None])
        scales.append(relative[best] - relative)
    clear = [slopes.are_clear(contrasts, _CLEAR_ALPHA / tests) for contrasts in scales]
    fairly = [slopes.are_clear(contrasts, _FAIRLY_CLEAR_ALPHA / tests) for contrasts in scales]
    return 1.0 * (np.any(clear, axis=0) & (np.abs(np.mean(fairly, axis=0)) == 1))


def _counts_days(column: Column) -> bool:
    """Whether its numbers could count the log's periods, though the title does not say so.

    Either the log is sorted by them, or they run from 0 or 1 with about as many rows each.
    """
    numbers = column.order
    counts = column.counts
    if numbers is None or not column.filled.all() or len(counts) < 3:
        return False
    if column.is_sorted:
        return bool(counts.max() > 1)
    if numbers.min() not in (0, 1) or numbers.max() - numbers.min() != len(counts) - 1:
        return False
    usual = np.median(counts)
    even = (np.abs(counts - usual) <= usual / 4 + 4 * np.sqrt(usual)).all()
    return bool(even and _LEAST_DAYS <= len(counts) <= usual)
