"""Policies that pick one arm in each context: a row for each pick, or a column for each policy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cklpe.errors import InputError
from cklpe.files.names import quoted
from cklpe.files.table import Table
from cklpe.method.policies import Picks
from cklpe.notices import Notices
from cklpe.tables.policies.keys import BLANK, Keys
from cklpe.tables.policies.named import Policies
from cklpe.tables.policies.rows import Layout, Rows, load_rows


def read_pick_rows(layout: Layout, notices: Notices) -> Policies:
    """`policy, context, arm`."""
    rows = load_rows(layout).complete(notices)
    rows.require_names(rows.arms, layout.arms[0])
    rows.require_one_row_each("Keep one pick, or add a column `probability`.")
    arms = rows.arms.merged().sorted_if_numbers()
    return rows.as_policies(picks_of(rows, arms, slice(None)), arms, notices)


def picks_of(rows: Rows, arms: Keys, picked: np.ndarray | slice) -> Picks:
    """`picked` selects one of the rows for each policy and context."""
    picks = np.empty(rows.shape, dtype=np.int32)
    picks.ravel()[rows.places[picked]] = arms.codes[picked]
    return Picks(picks, len(arms))


def read_pick_columns(layout: Layout, notices: Notices) -> Policies:
    """`context`, then a column per policy that holds the arm."""
    table = layout.table
    names = policy_titles(table, layout.arms)
    rows = load_rows(layout)
    contexts = rows.contexts
    fix = "Keep one row per context, or, if a column names policies, title it `policy`."
    rows.require_once_each(contexts, layout.context, "context", fix)
    if rows.arms.codes.min() == BLANK:
        policy, row = divmod(int(rows.arms.codes.argmin()), len(contexts))
        problem = f"the policy picks no arm in the context {contexts.shown(row)}. Fill it in."
        raise rows.error_at(row, layout.arms[policy], problem)
    arms = rows.arms.merged().sorted_if_numbers()
    picks = arms.codes.reshape(len(names), len(contexts))

    # A feature or a remark beside the policies shows by having no value in common with them.
    played = [np.flatnonzero(np.bincount(own)) for own in picks]
    players = np.bincount(np.concatenate(played))
    alone = [name for name, own in zip(names, played, strict=True) if players[own].max() == 1]
    if 0 < len(alone) < len(names):
        notices.note(
            f"{table.name}: the column {quoted(alone[0])} was read as a policy, though it shares "
            "no arm with the others. If it is a feature or a remark, remove it."
        )
    return replace(rows.as_policies(Picks(picks, len(arms)), arms, notices), names=names)


def policy_titles(table: Table, columns: Sequence[str]) -> list[str]:
    """The names of policies that have a column each."""
    names = [table.title(column) for column in columns]
    if len(set(names)) < len(names):
        raise InputError(f"{table.name}, header: a policy appears twice. Give each its own name.")
    return names
