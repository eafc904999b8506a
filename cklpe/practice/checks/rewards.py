"""Whether the rewards can carry an interval: heavy tails, and blanks."""

from itertools import chain

import numpy as np

from cklpe.formatting import number
from cklpe.method.infer.binomial import too_many
from cklpe.method.infer.tails import Largest, is_heavy
from cklpe.method.inference.intervals import scatter_support
from cklpe.notices import Notices
from cklpe.practice.logged import LoggedData

_TAIL_ALPHA = 0.003
_SUPPORTED = 10  # a scatter that is worth this many largest deviations is no accident
_BLANK_ALPHA = 0.001
_MANY_BLANKS, _SOME_BLANKS = 0.1, 0.05


def check_tails(data: LoggedData, notices: Notices) -> None:
    whole = data.whole
    arms = np.flatnonzero(data.played & (whole.lowest < whole.highest))
    fragile = arms[scatter_support(whole)[arms] < _SUPPORTED]
    plain, lowest, highest = whole.plain[arms], whole.lowest[arms], whole.highest[arms]
    widest = plain.mass * (highest - plain.mean) * (plain.mean - lowest)
    two_values = lowest.size == 0 or (
        np.ptp(highest) == 0 and np.allclose(plain.scatter, widest, atol=0)
    )
    if not len(fragile) or two_values:  # which spares most logs a second reading
        return
    zeros = np.bincount(data.evidence.arms, data.zeros, minlength=len(whole.arms))
    # Each arm alone, and all together in case each has too few rows to show it.
    sets = [[arm] for arm in fragile] + [list(arms)] * (len(arms) > 1)
    sides = {sign: Largest(len(whole.arms)) for sign in (1.0, -1.0)}
    for batch, _ in chain.from_iterable(log.read_again() for log in data.logs):
        for sign, largest in sides.items():
            largest.add(batch.samples.group, sign * batch.samples.reward, batch.samples.count)
    for sign, largest in sides.items():
        for chosen in sets:
            moments = whole.plain[np.array(chosen)].whole()
            values = np.sort(np.concatenate([largest.of(arm) for arm in chosen]))[::-1]
            mean, variance = sign * moments.mean[0], moments.scatter[0] / moments.mass[0]
            samples = whole.samples[chosen].sum()
            if samples * variance >= _SUPPORTED * (values[0] - mean) ** 2:
                continue
            start = min((sign * end[chosen]).min() for end in (whole.lowest, whole.highest))
            origin, samples = max(start, mean - np.sqrt(variance)), samples - zeros[chosen].sum()
            if 0 <= 2 * start < mean:  # amounts, which start at 0
                origin = 0.0
            if zeros[chosen].any() and values[-1] <= 0 < values[0]:  # the few rows with any amount
                origin, samples = 0.0, np.count_nonzero(values > 0)
            alpha = _TAIL_ALPHA / 2 / (len(fragile) if len(chosen) == 1 else 1)
            if is_heavy(values, origin, samples, alpha):
                where = f" of {data.policies.arms[chosen[0]]!r}" if len(chosen) == 1 else ""
                extreme = number(sign * data.sign * values[0])
                notices.doubt(
                    f"The rewards{where} have a tail too heavy for these intervals: a few values "
                    f"such as {extreme} decide the mean, and larger ones may be yet to come. Give "
                    "--reward-range if the rewards have a known limit, or cap them at a level "
                    "that you accept."
                )
                return


def check_blanks(data: LoggedData, notices: Notices) -> None:
    """For a user who has not said what a blank means."""
    for log in data.logs:
        blank, filled = (
            np.bincount(log.evidence.arms, part.samples) for part in (log.blanks, log.evidence)
        )
        share = blank.sum() / (blank.sum() + filled.sum())
        if not share or (log.blanks_come_last and data.is_schedule(log)):
            continue
        could_be_zero = not log.zeros.any() and (data.sign * log.evidence.plain.mean >= 0).all()
        uneven = too_many(blank, blank + filled, share, _BLANK_ALPHA / len(blank)).any()
        if uneven or share > (_SOME_BLANKS if could_be_zero else _MANY_BLANKS):
            notices.doubt(
                f"{share:.0%} of the rewards in {log.source.table.name} are blank"
                f"{', more for some arms than for others,' * bool(uneven)} and were left out. "
                "Give --blank-reward zero if a blank means no reward, or --blank-reward skip if "
                "it is missing for reasons unrelated to its value."
            )
