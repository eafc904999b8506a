"""Telling how a table of policies is laid out. docs/tables.md gives the rules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible
from cklpe.files.grid import Grid, load_grid, sample_grid
from cklpe.files.names import fold, quoted
from cklpe.files.numbers import loose_numbers
from cklpe.files.sources import open_table
from cklpe.files.table import Table
from cklpe.method.policies import Probabilities
from cklpe.notices import Notices, Topic
from cklpe.tables.policies.long import read_long
from cklpe.tables.policies.named import LABEL, Policies
from cklpe.tables.policies.picks import read_pick_columns, read_pick_rows
from cklpe.tables.policies.probabilities import check_size, is_near_one
from cklpe.tables.policies.rows import Layout, load_rows
from cklpe.tables.policies.wide import read_arm_rows, read_wide
from cklpe.tables.shares import has_share_title, lookalikes_among_rows

_TITLES = ("policy", "context", "arm", "probability")
_LONG = "A long table has the columns `policy, arm, probability`, and perhaps `context`."
_ARM_TITLES = ("arm", "arms", "action", "actions")


def read_table(source: Any, context_title: str, notices: Notices) -> Policies:
    """Policies from anything that opens as a table."""
    table = open_table(source, LABEL, (*_TITLES, context_title), notices)
    context = table.find("context") or table.find(context_title)
    policies = _read(table, context, notices) or _read(table, None, notices)
    assert policies is not None  # only a column of contexts can make a reader decline
    contexts = "" if policies.contexts is None else policies.contexts.str.join().item()
    if is_illegible("".join([*policies.names, *policies.arms, contexts])):
        raise InputError(f"{table.name}: {UNCLEAR_ENCODING}")
    if context is None or policies.contexts is None:
        return policies
    arms = set(policies.arms)
    others = [c for c in table.columns if c != context and table.title(c) not in arms]
    alike = lookalikes_among_rows(table, context, others, policies.contexts)
    return replace(policies, share_lookalikes=alike)


def contexts_as_names(policies: Policies, notices: Notices) -> Policies:
    """Rereads one policy's contexts as the names of policies, where no other input has contexts."""
    if policies.contexts is None or not notices.about(Topic.ONE_POLICY):
        return policies
    notices.withdraw(Topic.ONE_POLICY)
    notices.note(
        "The policies were named by their column 'context', as nothing else has contexts. If the "
        "rows are one policy in those contexts, add a column `policy`."
    )
    values = policies.table.dense()[0][:, None]
    return Policies(policies.contexts.to_list(), policies.arms, Probabilities(values))


def _read(table: Table, context: str | None, notices: Notices) -> Policies | None:
    """None if the column `context` is just a remark on policies that do not depend on it."""
    policy = table.find("policy")
    arm = table.find("arm")
    layout = Layout(table, policy=policy, context=context)
    if context is not None:
        grid = sample_grid(table)
        if grid.column(context).dtype.is_nested():
            return None
        if arm is not None:
            return _read_with_arm_column(replace(layout, arms=[arm]), grid, notices)
    elif policy is not None and arm is not None:
        numbers = [table.require("probability", _LONG)]
        return read_long(replace(layout, arms=[arm], numbers=numbers), notices)
    else:
        # The columns may be very many, but without contexts the rows are few enough to load.
        width = len(table.header) - 1
        grid = load_grid(table, lambda rows: check_size(table.name, rows=rows, columns=width))
        layout = replace(layout, grid=grid)
    return _read_columns(layout, grid, notices)


def _read_columns(layout: Layout, grid: Grid, notices: Notices) -> Policies | None:
    """A table with a column per arm, or with a column per policy."""
    table = layout.table
    context = layout.context
    others = _other_columns(layout)
    numbers, words = grid.numbers_and_words(others)
    layout = replace(layout, numbers=numbers, words=words)
    if layout.policy is None:
        if context is None and others and fold(table.title(others[0])) in _ARM_TITLES:
            transposed = replace(_without(layout, others[0]), arms=others[:1])
            if transposed.numbers and (policies := read_arm_rows(transposed, notices)):
                return policies
        policy = _column_of_names(layout, grid)
        layout = replace(_without(layout, policy), policy=policy)
        if context is not None and not _are_probabilities(layout, grid, notices):
            return _read_as_picks(grid, context, others, notices)
    if layout.numbers:
        return read_wide(layout, notices)
    if context is not None and grid.column(layout.policy or context).is_unique().all():
        return None
    raise InputError(
        f"{table.name} has no column of probabilities. Give `policy` and a column per arm, or the "
        "columns `policy, arm, probability`. With contexts, you may also title the column of "
        "picked arms `arm`."
    )


def _column_of_names(layout: Layout, grid: Grid) -> str | None:
    """The column that names the policies, where none is titled `policy`."""
    table = layout.table
    if layout.context is None:  # the first column of text, or else an index
        present = [column for column in table.columns if table.title(column) or grid.filled[column]]
        _, words = grid.numbers_and_words(present)
        indexes = [column for column in present if table.is_index(column)]
        return next(iter(words + indexes), None)
    if not layout.words:
        return None
    # Text after contexts that come once each is a remark on one policy.
    is_first = int(layout.words[0]) < int(layout.context)
    repeats = not grid.column(layout.context).is_unique().all()
    return layout.words[0] if is_first or repeats else None


def _read_with_arm_column(layout: Layout, grid: Grid, notices: Notices) -> Policies | None:
    """A table with contexts that is long, or has a row for each pick."""
    table = layout.table
    probability = table.find("probability")
    if probability is not None:
        return read_long(replace(layout, numbers=[probability]), notices)
    numbers, _ = grid.numbers_and_words(_other_columns(layout))
    if layout.policy is None and numbers:
        if grid.column(layout.arms[0]).is_unique().all():
            return None  # a row per arm and a column per policy
        raise InputError(f"{table.name} has arms and contexts, but no `policy`. {_LONG}")
    for column in _without_share(table, numbers):
        values = loose_numbers(grid.column(column)).drop_nulls()
        if len(values) and values.is_between(0, 1).all():
            raise InputError(
                f"{table.name} has no column 'probability'. If {quoted(table.title(column))} "
                "holds probabilities, rename it; if each row is a policy's pick, remove it."
            )
    return read_pick_rows(layout, notices)


def _are_probabilities(layout: Layout, grid: Grid, notices: Notices) -> bool:
    """Whether the columns of numbers are probabilities, or the arms that several policies pick."""
    table = layout.table
    arms = _without_share(table, layout.numbers)
    if len(arms) < 2:
        return False
    matrix = np.column_stack([loose_numbers(grid.column(c)).fill_null(0) for c in arms])
    sums = matrix.sum(axis=1)
    if (matrix != matrix.round()).any():
        in_range = ((matrix >= 0) & (matrix <= 1)).all(axis=0)
        return max(is_near_one(sums).mean(), is_near_one(matrix @ in_range).mean()) >= 0.5
    if not np.isin(sums, (1, 100)).all():
        return False
    if layout.policy is not None:
        return True
    if layout.words:  # they are picks, so the numbers are too
        return False
    # Picks of the arms 0 and 1 may sum to 1 in the first rows by chance, so all rows decide.
    if not is_near_one(np.nansum(load_rows(replace(layout, numbers=arms)).values, axis=1)).all():
        return False
    notices.note(
        f"{table.name}: the whole numbers of each row sum to {sums[0]:g}, so they were "
        "read as one policy's probabilities. If they are the arms that several policies pick, "
        "give the columns `policy, context, arm`.",
        Topic.ONE_POLICY,
    )
    return True


def _read_as_picks(grid: Grid, context: str, others: list[str], notices: Notices) -> Policies:
    """Takes each of the columns `others` for a policy, and notes what speaks against that."""
    table = grid.table
    columns = [c for c in _without_share(table, others) if not _holds_shares(grid, c)]
    if not columns:
        raise InputError(
            f"{table.name} has contexts but no policies. Add a column per policy that holds the "
            "arm it picks."
        )
    for column in sorted({*others} - {*columns}):
        title = quoted(table.title(column))
        notices.note(f"{table.name}: ignored the column {title}; give it in a table of contexts.")
    for column in grid.numbers_and_words(columns)[0]:
        values = loose_numbers(grid.column(column)).drop_nulls()
        fractional = values.filter(values != values.round())
        if len(fractional):
            notices.note(
                f"{table.name}: its rows do not sum to 1, so each column was read as a policy, and "
                f"numbers such as {fractional[0]:g} as the arms that it picks. If they are "
                "probabilities, check them and add a column `policy`."
            )
            break
    return read_pick_columns(Layout(table, context=context, arms=columns), notices)


def _holds_shares(grid: Grid, column: str) -> bool:
    """Whether it has such a title, over fractions, which are hardly arms."""
    if not has_share_title(grid.table.title(column)):
        return False
    return bool(loose_numbers(grid.column(column)).is_between(0, 1, closed="none").any())


def _other_columns(layout: Layout) -> list[str]:
    """The columns that have no role yet, apart from an index."""
    table = layout.table
    taken = (layout.policy, layout.context, *layout.arms)
    return [c for c in table.columns if c not in taken and not table.is_index(c)]


def _without(layout: Layout, column: str | None) -> Layout:
    """With `column` no longer among the numbers or the words."""
    numbers = [other for other in layout.numbers if other != column]
    words = [other for other in layout.words if other != column]
    return replace(layout, numbers=numbers, words=words)


def _without_share(table: Table, columns: Sequence[str]) -> list[str]:
    return [column for column in columns if fold(table.title(column)) != "share"]
