"""Events that were logged twice."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import polars as pl

from cklpe.files.batches import batches
from cklpe.files.names import fold
from cklpe.files.numbers import loose_numbers
from cklpe.files.table import trimmed
from cklpe.notices import Notices, OtherReading
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.column import Column
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.checks.survey import Survey
from cklpe.practice.checks.together import is_grid
from cklpe.tables.log.roles import LogSource
from cklpe.tables.names import fingerprints

_MOST_IDS = 16_000_000  # past this, a random share of the ids is followed
_MOST_ROWS_PER_EVENT = 10  # on average; a column with more holds a kind of thing, not its id
_LEAST_SEARCHED_SHARE = 0.05  # for speed, one longer log is searched only if its sample repeats
_NEARLY_ALL = 0.98
_LEAST_SURPRISE = 10  # copies that would have differed by chance; e⁻¹⁰ is 1 in 22,000

Places = list[tuple[LogSource, str]]  # one title's column in each log that has it


def check_events(
    sources: list[LogSource], survey: Survey, notices: Notices, *, units_given: bool
) -> None:
    """Under a plain title, all the rows are searched for repeats; under any other, the survey."""
    places: dict[str, Places] = defaultdict(list)
    for source in sources:
        for place in source.unused:
            places[fold(source.table.title(place))].append((source, place))
    for column in survey.columns:
        counts = column.counts
        if not 1 < len(counts) >= counts.sum() / _MOST_ROWS_PER_EVENT:
            continue
        found = None
        if words.names_an_event(column.words) and not _names_items(survey, column):
            # Repeats mostly come from exports that overlap. The survey sees only stretches of a
            # long log and may miss those, so all the ids are counted.
            could_hide = len(sources) > 1 or _LEAST_SEARCHED_SHARE < survey.share < 1
            if counts.max() > 1 or could_hide:
                found = _repeats(places[fold(column.title)], bare=not column.words & words.EVENTS)
        elif counts.max() > 1 and _are_copies(survey, column):
            found = int(counts.sum()), len(counts)
        if found is None:
            continue
        rows, distinct = found
        problem = (
            f"{rows - distinct:,} of {rows:,} rows looked at repeat an earlier {column.title!r}. "
            "If events were logged twice, remove the repeats."
        )
        if units_given:
            notices.warn(problem)
            continue
        notices.suspect(
            f"{problem} If they are parts of one event, give {column_flag('unit', column.title)}; "
            f"if they are separate events, {column_flag('unit')}.",
            _without_repeats(survey, column, 1 - distinct / rows),
        )


def _names_items(survey: Survey, column: Column) -> bool:
    """Whether each value was given to every arm."""
    codes = column.codes[column.filled]
    _, sizes = np.unique(codes * survey.arm_count + survey.arm[column.filled], return_counts=True)
    return is_grid(sizes, len(column.counts), survey.seen_arms)


def _repeats(places: Places, *, bare: bool) -> tuple[int, int] | None:
    """The rows that have an id, and their distinct ids, if some repeat."""
    rows, distinct = _count(places)
    if distinct == rows:
        return None
    # A bare `id` may start again in each file. Then its repeats differ in arm or reward.
    if bare and rows - _count(places, with_outcome=True)[1] < _NEARLY_ALL * (rows - distinct):
        return None
    return rows, distinct


def _are_copies(survey: Survey, column: Column) -> bool:
    """Whether most values are unique, and the others repeat their very arm and reward."""
    if 2 * len(column.counts) < column.counts.sum() or column.filled.mean() < _NEARLY_ALL:
        return False
    if column.counts.sum() - len(column.counts) < _LEAST_SURPRISE:  # each repeat adds at most 1
        return False
    rows = np.flatnonzero(column.filled)
    firsts = np.zeros(len(column.counts), dtype=np.int64)
    firsts[column.codes[rows[::-1]]] = rows[::-1]
    originals = firsts[column.codes[rows]]
    repeats = rows[rows != originals]
    originals = originals[rows != originals]
    same = survey.arm[repeats] == survey.arm[originals]
    same &= survey.logged[repeats] == survey.logged[originals]
    if same.mean() < _NEARLY_ALL:
        return False
    _, outcomes = np.unique(survey.logged, return_inverse=True)
    agreeing = (np.bincount(outcomes) / len(survey))[outcomes[repeats]]
    return bool((1 - agreeing).sum() >= _LEAST_SURPRISE)


def _without_repeats(survey: Survey, column: Column, repeated: float) -> OtherReading:
    """Where the survey cannot see that `repeated` share of the rows, they may have any reward."""
    if survey.share == 1:
        copies = np.append(column.counts, 1)[column.codes]
        return survey.read_as(replace(survey, size=survey.size / copies))
    odds = repeated / (1 - repeated)
    least = odds * (survey.means - survey.reward.max())
    most = odds * (survey.means - survey.reward.min())
    return OtherReading(least, most, float(np.sqrt(1 + odds)))


def _count(places: Places, *, with_outcome: bool = False) -> tuple[int, int]:
    """The rows that have an id, and their distinct ids, or distinct ids with arm and reward."""
    kept = [np.zeros(0, dtype=np.uint64)]
    size = 0
    stride = 1  # one id in this many is followed
    for source, column in places:
        arm = source.columns["arm"]
        reward = source.columns["reward"]
        for frame in batches(source.table, raw=[column, arm, reward] if with_outcome else [column]):
            ids = fingerprints(frame[column])
            chosen = (ids != 0) & (ids % stride == 0)
            if with_outcome:
                outcomes = pl.DataFrame([trimmed(frame[arm]), loose_numbers(frame[reward])])
                ids ^= outcomes.hash_rows().to_numpy() << 16  # the low bits choose the share
            kept.append(ids[chosen])
            size += len(kept[-1])
            if size > _MOST_IDS:
                stride *= 2
                kept = [part[part % stride == 0] for part in kept]
                size = sum(map(len, kept))
    ids = np.concatenate(kept)
    ids.sort()
    return stride * len(ids), stride * int(np.count_nonzero(ids[1:] != ids[:-1]) + (len(ids) > 0))
