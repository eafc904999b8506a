"""Policies as a long table: `policy, context, arm, probability`, where `context` is optional."""

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import quoted
from cklpe.files.table import TOTALS_ROW
from cklpe.method.policies import Probabilities
from cklpe.notices import Notices
from cklpe.tables.policies.keys import BLANK, Keys, first_repeat
from cklpe.tables.policies.named import Policies
from cklpe.tables.policies.picks import picks_of
from cklpe.tables.policies.probabilities import check_size, is_near_one, to_probabilities
from cklpe.tables.policies.rows import Layout, Rows, load_rows


def read_long(layout: Layout, notices: Notices) -> Policies | None:
    """An arm that is not listed has probability 0. None if the contexts are just a remark."""
    table = layout.table
    rows = load_rows(layout)
    if layout.policy is not None and layout.context is not None and _ignores_contexts(rows):
        notices.note(
            f"{table.name}: no policy has probabilities for a second "
            f"{quoted(table.title(layout.context))}, so each is taken to do the same everywhere."
        )
        return None
    if min(rows.policies.codes.min(), rows.contexts.codes.min(), rows.arms.codes.min()) == BLANK:
        _refuse_totals_row(rows)
    rows = rows.complete(notices)
    rows.require_names(rows.arms, layout.arms[0])
    values = rows.values[:, 0]
    if np.isnan(values).any():
        blank = int(np.isnan(values).argmax())
        raise rows.blame(blank, layout.numbers[0], "the cell is blank. Fill in its value.")
    if not _sum_to_one(rows):
        _refuse_totals_row(rows)
        merged = rows.merged()  # a policy's rows may be split between two spellings
        rows = merged if _sum_to_one(merged) else rows
    arms = _distinct_arms(rows)

    # Picks take no memory per arm, which counts once there are contexts.
    sure = values == 1
    is_binary = layout.context is not None and (sure | (values == 0)).all()
    if is_binary and (np.bincount(rows.places, sure) == 1).all():
        return rows.as_policies(picks_of(rows, arms, sure), arms, notices)
    return rows.as_policies(_probabilities(rows, arms, notices), arms, notices)


def _sum_to_one(rows: Rows) -> bool:
    """Whether each policy does in each context, give or take more than rounding ever explains."""
    return bool(is_near_one(np.bincount(rows.places, rows.values[:, 0]), tolerance=0.06).all())


def _probabilities(rows: Rows, arms: Keys, notices: Notices) -> Probabilities:
    name = rows.layout.table.name
    policies, contexts = rows.shape
    check_size(name, policies=policies, contexts=contexts, arms=len(arms))
    matrix = np.zeros((policies * contexts, len(arms)))
    matrix[rows.places, arms.codes] = rows.values[:, 0]

    def blame(place: int, arm: int | None, problem: str) -> InputError:
        if arm is None:
            row = int((rows.places == place).argmax())
        else:
            row = int(((rows.places == place) & (arms.codes == arm)).argmax())
            problem = f"for the arm {arms.shown(row)}, {problem}"
        return rows.blame(row, rows.layout.numbers[0], problem)

    matrix = to_probabilities(matrix, name, blame, notices, overwrite=True)
    return Probabilities(matrix.reshape(policies, contexts, len(arms)))


def _ignores_contexts(rows: Rows) -> bool:
    """Whether each policy has one context, or its rows make one distribution across contexts."""
    policies = rows.policies.codes
    contexts = rows.contexts.codes
    last_context = np.zeros(len(rows.policies) + 1, dtype=np.int32)  # the extra one is for BLANK
    last_context[policies] = contexts
    if (last_context[policies] == contexts).all():
        return True
    values = np.nan_to_num(rows.values[:, 0])
    if not is_near_one(np.bincount(policies - BLANK, values)[1:]).all():
        return False
    # A policy with a hundred contexts also sums to 100, but then most of its contexts sum to 1.
    pairs = pl.DataFrame({"policy": policies, "context": contexts, "value": values})
    sums = pairs.group_by("policy", "context").agg(pl.col("value").sum())["value"]
    return bool(np.isclose(sums, 1, atol=0.02).mean() < 0.9)


def _refuse_totals_row(rows: Rows) -> None:
    """Of a faulty table: blames the first row named as a total, if it sums the rows above."""
    layout = rows.layout
    values = rows.values[:, 0]
    for keys, column in ((rows.policies, layout.policy), (rows.arms, layout.arms[0])):
        row = int(next(iter(keys.totals()), 0))
        if row and values[row] > 0.95 and np.isclose(values[:row].sum(), values[row], rtol=0.01):
            # A row with both names that starts a policy or a context may be that one's own.
            is_subtotal = rows.places[row] == rows.places[row - 1]
            if is_subtotal or BLANK in (rows.policies.codes[row], rows.arms.codes[row]):
                raise rows.error_at(row, column, TOTALS_ROW)


def _distinct_arms(rows: Rows) -> Keys:
    """The arms, with spellings such as `a` and `A` merged unless the table tells them apart."""
    apart = rows.arms
    row = first_repeat(rows.places * len(apart) + apart.codes)
    if row is not None:
        problem = f"{apart.shown(row)} already has a probability. Keep one row for each arm."
        raise rows.blame(row, rows.layout.arms[0], problem)
    merged = apart.merged()
    if len(merged) == len(apart):
        return apart
    if first_repeat(rows.places * len(merged) + merged.codes) is not None:
        return apart  # they are listed side by side

    # Policies that each list one spelling alone would be the same policy, if those were merged.
    policies = rows.policies.codes
    last_arm = np.zeros(len(rows.policies), dtype=np.int32)
    last_arm[policies] = apart.codes
    lists_several = np.bincount(policies, last_arm[policies] != apart.codes) > 0
    alone = ~lists_several[policies]
    are_told_apart = len(np.unique(merged.codes[alone])) < len(np.unique(apart.codes[alone]))
    return apart if are_told_apart else merged
