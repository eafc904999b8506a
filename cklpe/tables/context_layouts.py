"""Telling how a table of policies with a column of contexts is laid out."""

import numpy as np

from cklpe.errors import InputError
from cklpe.files.grid import Grid, sample_grid
from cklpe.files.names import fold, quoted
from cklpe.files.numbers import loose_numbers
from cklpe.files.table import Table
from cklpe.method.policies import Picks
from cklpe.notices import Notices
from cklpe.tables.choices import Parts
from cklpe.tables.context_policies import read_long_rows, read_pick_columns, read_wide_rows
from cklpe.tables.keyed_rows import load_keyed
from cklpe.tables.policies.wide import INDEX_TITLES, note_ignored, sum_to_one

_LONG = "A long table has the columns `policy, context, arm, probability`."


def read_by_context(table: Table, context: str, notices: Notices) -> Parts | None:
    """None if the column `context` is just a remark on policies that do not depend on it."""
    grid = sample_grid(table)
    if grid.column(context).dtype.is_nested():
        return None
    policy, arm, probability = map(table.find, ("policy", "arm", "probability"))
    others = [
        column
        for column in map(str, range(len(table.header)))
        if column not in (policy, context, arm) and table.title(column).lower() not in INDEX_TITLES
    ]
    numeric = grid.holds_numbers()
    numbers = [column for column in others if numeric[column]]
    words = [column for column in others if not numeric[column]]
    if arm is not None:
        if policy is None and probability is None and numbers:  # a column per policy
            if grid.column(arm).is_unique().all():
                return None
            raise InputError(f"{table.name} has arms and contexts, but no `policy`. {_LONG}")
        if probability is None and (chances := [c for c in numbers if _is_fraction(grid, c)]):
            raise InputError(
                f"{table.name} has no column 'probability'. If {quoted(table.title(chances[0]))} "
                "holds probabilities, rename it; if each row is a policy's pick, remove it."
            )
        return read_long_rows(table, policy, context, arm, probability, notices)
    if policy is None:
        if not _are_probabilities(grid, context, numbers, words, notices):
            return _read_picks(grid, context, others, numbers, notices)
        repeats = not grid.column(context).is_unique().all()
        if words and (repeats or int(words[0]) < int(context)):  # names under another title
            policy = words.pop(0)
    if not numbers:
        if grid.column(policy or context).is_unique().all():
            return None
        raise InputError(
            f"{table.name} has no column of probabilities. Give `policy, context` and a column "
            "per arm, or title the column of picked arms `arm`."
        )
    parts = read_wide_rows(table, policy, context, numbers, notices)
    if parts is not None:
        note_ignored(table, words, notices)
    return parts


def _is_fraction(grid: Grid, column: str) -> bool:
    values = loose_numbers(grid.column(column)).drop_nulls()
    in_range = len(values) > 0 and values.is_between(0, 1).all()
    return in_range and fold(grid.table.title(column)) != "share"


def _are_probabilities(
    grid: Grid, context: str, numbers: list[str], words: list[str], notices: Notices
) -> bool:
    """Whether columns of numbers are one policy's probabilities, or the picks of several."""
    table = grid.table
    arms = [column for column in numbers if fold(table.title(column)) != "share"]
    if len(arms) < 2:
        return False
    matrix = np.column_stack([loose_numbers(grid.column(c)).fill_null(0) for c in arms])
    fractions = matrix[:, (matrix >= 0).all(axis=0) & (matrix <= 1).all(axis=0)]
    if (matrix != matrix.round()).any():
        return max(sum_to_one(matrix).mean(), sum_to_one(fractions).mean()) >= 0.5
    if not np.isin(matrix.sum(axis=1), (1, 100)).all():
        return False
    if words:
        return int(words[0]) < int(context) or not grid.column(context).is_unique().all()
    if not sum_to_one(np.nan_to_num(load_keyed(table, [[context]], arms).values)).all():
        return False
    notices.note(
        f"{table.name}: the whole numbers of each row sum to {matrix[0].sum():g}, so they were "
        "read as one policy's probabilities. If they are the arms that several policies pick, "
        "give the columns `policy, context, arm`."
    )
    return True


def _read_picks(
    grid: Grid, context: str, others: list[str], numbers: list[str], notices: Notices
) -> Parts:
    table = grid.table
    columns = [column for column in others if fold(table.title(column)) != "share"]
    if not columns:
        raise InputError(
            f"{table.name} has contexts but no policies. Add a column per policy that holds the "
            "arm it picks."
        )
    if len(columns) < len(others):
        notices.note(f"{table.name}: ignored the column 'share'; give it in a table of contexts.")
    for column in (c for c in columns if c in numbers):
        values = loose_numbers(grid.column(column)).drop_nulls()
        if len(fractional := values.filter(values != values.round())):
            notices.note(
                f"{table.name}: its rows do not sum to 1, so each column was read as a policy, and "
                f"numbers such as {fractional[0]:g} as the arms that it picks. If they are "
                "probabilities, check them and add a column `policy`."
            )
            break
    parts = read_pick_columns(table, context, columns, notices)
    _note_strangers(table, parts, notices)
    return parts


def _note_strangers(table: Table, parts: Parts, notices: Notices) -> None:
    """A feature or a remark beside the policies shows by having no value in common with them."""
    assert isinstance(parts.table, Picks)
    played = [np.flatnonzero(np.bincount(own)) for own in parts.table.picks]
    players = np.bincount(np.concatenate(played))
    alone = [name for name, own in zip(parts.names, played, strict=True) if players[own].max() == 1]
    if 0 < len(alone) < len(played):
        notices.note(
            f"{table.name}: the column {quoted(alone[0])} was read as a policy, though it shares "
            "no arm with the others. If it is a feature or a remark, remove it."
        )
