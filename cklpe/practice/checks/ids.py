"""Unused columns of ids that repeat: users with several rows, and events logged twice."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np
import polars as pl

from cklpe.files.batches import batches
from cklpe.files.names import fold
from cklpe.files.numbers import loose_numbers
from cklpe.files.table import trimmed
from cklpe.notices import Notices
from cklpe.practice.checks import vocabulary as words
from cklpe.practice.checks.flags import column_flag
from cklpe.practice.checks.survey import HEAD_ROWS, as_text, unused
from cklpe.tables.log.roles import LogSource
from cklpe.tables.names import fingerprints

_LEAST_UNITS = 20  # fewer values are more likely kinds of user than users
_MOST_IDS = 16_000_000  # past this, a random share of the ids is followed

Places = list[tuple[LogSource, str]]  # one title's column in each log that has it


def _names_a_subject(title: frozenset[str]) -> bool:
    subjects = words.SUBJECTS | words.SUBJECT_IDS
    return bool(title & subjects) and title <= subjects | words.IDS


def _names_an_event(title: frozenset[str]) -> bool:
    named = title & (words.IDS - {"name", "code"}) or "eventid" in title
    return bool(named) and title <= words.EVENTS | words.IDS | {"row", "log"}


def _places(sources: list[LogSource], wanted: Callable[[frozenset[str]], bool]) -> list[Places]:
    found: dict[str, Places] = defaultdict(list)
    for source in sources:
        for column in unused(source, wanted, or_context=wanted is _names_a_subject):
            if as_text(source.table.sample([column], 1)[column]) is not None:
                found[fold(source.table.title(column))].append((source, column))
    return list(found.values())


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


def check_units(sources: list[LogSource], notices: Notices) -> list[LogSource]:
    counted = [(*_count(places), places) for places in _places(sources, _names_a_subject)]
    repeated = sorted((entry for entry in counted if 1 < entry[1] < entry[0]), key=lambda e: e[1])
    for rows, distinct, places in repeated:
        source, column = places[0]
        title = source.table.title(column)
        if distinct >= _LEAST_UNITS:  # the coarsest such column, so users before their sessions
            columns = {id(source): column for source, column in places}
            notices.note(
                f"{rows:,} rows come from {distinct:,} values of {title!r}, so errors are "
                f"clustered by it. If rows are independent, give {column_flag('unit')}."
            )
            return [
                s.with_guess("unit", columns[id(s)]) if id(s) in columns else s for s in sources
            ]
        ids = trimmed(source.table.sample([column], HEAD_ROWS)[column])
        if words.words_of(title) & words.IDS or ids.str.contains(r"\d").all():
            notices.doubt(_unit_doubt(title, f"they share {distinct} values of {title!r}"))
    for source in sources:
        if name := _sticky_column(source):
            notices.doubt(_unit_doubt(name, f"those that share a {name!r} also share their arm"))
    return sources


def _unit_doubt(title: str, reason: str) -> str:
    return (
        f"Rows were taken as independent, but {reason}. Give {column_flag('unit', title)} if it "
        f"names a user or the like, or else {column_flag('unit')}."
    )


def _sticky_column(source: LogSource) -> str | None:
    """A column of any title by whose values the arms seem to have been dealt out."""
    columns = unused(source, lambda title: not title & words.THINGS_SHOWN)
    if not columns:
        return None
    head = source.table.sample([source.columns["arm"], *columns], HEAD_ROWS)
    arms = trimmed(head[source.columns["arm"]])
    by_chance = ((arms.unique_counts() / len(arms)) ** 2).sum()
    for column in columns:
        ids = None if head[column].dtype.is_float() else as_text(head[column])
        if ids is None or not max(_LEAST_UNITS, 2 * arms.n_unique()) <= ids.n_unique() < len(ids):
            continue
        units = (
            pl.DataFrame({"id": ids, "arm": arms})
            .drop_nulls()
            .group_by("id")
            .agg(pl.len(), pl.col("arm").first(), arms=pl.col("arm").n_unique())
            .sort(pl.col("id").cast(pl.Float64, strict=False), "id")
        )
        several = units.filter(pl.col("len") > 1)
        expected_mixed = (1 - by_chance) * len(several)
        # A measurement that the arm causes, such as a latency, sorts the arms; an id does not.
        changes = (units["arm"] != units["arm"].shift()).sum() / max(len(units), 1)
        is_id = (
            words.words_of(source.table.title(column)) & words.IDS or changes > (1 - by_chance) / 2
        )
        if is_id and expected_mixed >= 15 and (several["arms"] > 1).sum() <= expected_mixed / 10:
            return source.table.title(column)
    return None


def check_events(sources: list[LogSource], notices: Notices, *, units_given: bool) -> None:
    for places in _places(sources, _names_an_event):
        rows, distinct = _count(places)
        title = places[0][0].table.title(places[0][1])
        if distinct in (rows, 1):
            continue
        # A bare `id` may start again in each file. Then its repeats differ in arm or reward.
        bare = not words.words_of(title) & words.EVENTS
        if bare and rows - _count(places, with_outcome=True)[1] < 0.98 * (rows - distinct):
            continue
        problem = (
            f"{rows - distinct:,} of {rows:,} rows repeat an earlier {title!r}. If events were "
            "logged twice, remove the repeats."
        )
        if units_given:
            notices.warn(problem)
        else:
            notices.doubt(
                f"{problem} If they are parts of one event, give {column_flag('unit', title)}; if "
                f"they are separate events, {column_flag('unit')}."
            )
