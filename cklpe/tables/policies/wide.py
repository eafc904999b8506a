"""Policies as a matrix: a row per policy and context and a column per arm, or a row per arm."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold, is_total, listed, quoted
from cklpe.files.table import TOTALS_ROW
from cklpe.method.arrays import Bools, Floats, Ints, row_slices
from cklpe.method.policies import Probabilities
from cklpe.notices import Notices
from cklpe.tables.policies.keys import BLANK, Keys
from cklpe.tables.policies.loading import kept_in_place
from cklpe.tables.policies.named import Policies
from cklpe.tables.policies.picks import policy_titles
from cklpe.tables.policies.probabilities import (
    SINGLE_PRECISION,
    beyond_rounding,
    is_exact,
    is_near_one,
    to_probabilities,
)
from cklpe.tables.policies.rows import Layout, Rows, load_rows

_REORDERED_PARTS = 16  # each is copied in turn, rather than all at once


def read_wide(layout: Layout, notices: Notices) -> Policies | None:
    """`policy, context`, then a column per arm. None if the contexts are just a remark."""
    table = layout.table
    rows = load_rows(layout)
    rows_per_policy = np.bincount(rows.policies.codes - BLANK)[1:]
    if None not in (layout.policy, layout.context) and rows_per_policy.max(initial=0) <= 1:
        return None
    matrix = rows.values
    blanks = _fill_blanks(matrix)
    arms = list(layout.numbers)
    kept = np.ones(len(arms), dtype=bool)
    if not is_exact(matrix):
        _refuse_totals_row(rows)
        kept = _probability_columns(rows)
        arms = [column for column, keep in zip(arms, kept, strict=True) if keep]
        matrix = kept_in_place(matrix, columns=kept)
    if layout.policy is None and layout.context is None and layout.numbers[0] not in arms:
        # The first column holds numeric ids, under another title than `policy`.
        named = replace(layout, policy=layout.numbers[0], numbers=layout.numbers[1:])
        del rows, matrix
        return read_wide(named, notices)

    names = _arm_titles(layout, arms)
    rows = rows.complete(notices)
    rows.require_one_row_each("Keep one row, or give each policy its own name.")
    ignored = _note_omissions(layout, arms, blanks.counts[kept].sum(), notices)

    def blame(row: int, arm: int | None, problem: str) -> InputError:
        if arm is not None:
            return rows.blame(row, arms[arm], problem)
        if layout.context is None and len(matrix) > 1 and is_near_one(matrix.sum(axis=0)).all():
            problem += " Each column sums to 1: if rows are arms, title the first column `arm`."
        elif (is_blank := blanks.in_row(row)[kept]).any():
            return rows.blame(row, arms[is_blank.argmax()], f"the cell is blank, and {problem}")
        elif ignored:
            problem += f" Not counted, as they hold no probabilities: {listed(ignored)}."
        elif layout.context is not None and len(arms) == 1:
            problem += " If the column holds the arm that is picked, title it `arm`."
        return rows.blame(row, None, problem)

    values = to_probabilities(matrix, table.name, blame, notices, overwrite=True)
    if (rows.places[1:] < rows.places[:-1]).any():
        order = np.empty_like(rows.places)
        order[rows.places] = np.arange(len(order))
        for part in np.array_split(values, _REORDERED_PARTS, axis=1):
            part[:] = part[order]
    probabilities = Probabilities(values.reshape(*rows.shape, len(arms)))
    return rows.as_policies(probabilities, names, notices)


def read_arm_rows(layout: Layout, notices: Notices) -> Policies | None:
    """`arm`, then a column per policy.

    None if only the rows sum to 1. They are policies then: an A/B test calls its variants arms too.
    """
    table = layout.table
    arm = layout.arms[0]
    rows = load_rows(layout, order="F")
    blanks = _fill_blanks(rows.values)
    fitting = is_near_one(rows.values.sum(axis=0))
    if not fitting.all() and _sum_to_one(rows).all():
        return None
    if not fitting.any() and len(rows.arms.totals()):
        raise rows.error_at(int(rows.arms.totals()[0]), arm, TOTALS_ROW)
    kept = fitting | [not is_total(table.title(column)) for column in layout.numbers]
    columns = [column for column, keep in zip(layout.numbers, kept, strict=True) if keep]
    if not columns:
        return None
    names = policy_titles(table, columns)
    rows.require_once_each(rows.arms, arm, "arm", "Give each its own name.")

    def blame(policy: int, row: int | None, problem: str) -> InputError:
        if row is not None:
            return rows.blame(row, columns[policy], problem)
        return InputError(f"{table.name}, column {quoted(names[policy])}: {problem}")

    title = quoted(table.title(arm))
    notices.note(f"{table.name} starts with {title}, so rows are arms and columns are policies.")
    _note_omissions(layout, columns, blanks.counts.sum(), notices)
    matrix = kept_in_place(rows.values.T, rows=kept)
    matrix = to_probabilities(matrix, table.name, blame, notices, overwrite=True)
    return Policies(names, rows.arms.names.to_list(), Probabilities(matrix[:, None]))


class _Blanks(NamedTuple):
    """Where a matrix had blanks, at a bit for each cell."""

    bits: np.ndarray  # (rows, columns / 8)
    counts: Ints  # (columns,)

    def in_row(self, row: int) -> Bools:
        return np.unpackbits(self.bits[row], count=len(self.counts)).astype(bool)


def _fill_blanks(matrix: Floats) -> _Blanks:
    """Sets the blanks of `matrix` to 0."""
    bits = np.zeros((len(matrix), -(-matrix.shape[1] // 8)), dtype=np.uint8)
    counts = np.zeros(matrix.shape[1], dtype=np.int64)
    for part in row_slices(*matrix.shape):
        is_blank = np.isnan(matrix[part])
        if is_blank.any():
            matrix[part][is_blank] = 0.0
            bits[part] = np.packbits(is_blank, axis=1)
            counts += is_blank.sum(axis=0)
    return _Blanks(bits, counts)


def _note_omissions(layout: Layout, used: list[str], blanks: int, notices: Notices) -> list[str]:
    """Notes the blank cells and the columns that are not `used`, and returns those titles."""
    table = layout.table
    unused = {*layout.words, *layout.numbers} - set(used)
    titles = [table.title(column) for column in sorted(unused, key=int)]
    if titles:
        notices.note(f"{table.name}: ignored columns that hold no probabilities: {listed(titles)}.")
    if blanks:
        notices.note(f"{table.name}: {blanks:,} blank cells were read as probability 0.")
    return titles


def _refuse_totals_row(rows: Rows) -> None:
    """A first or last row that is no policy, and is named as a total or is the sum of the rest."""
    matrix = rows.values
    if len(matrix) <= 2:
        return
    sums = matrix.sum(axis=1)
    for row in (len(matrix) - 1, 0):
        if not sums[row] > 1.5 * np.median(sums) > 0:
            continue
        is_sum = np.allclose(2 * matrix[row], matrix.sum(axis=0), rtol=0.01, atol=1e-3)
        is_named = row in rows.policies.totals()
        if is_sum or (is_named and not _sum_to_one(rows)[row]):
            raise rows.error_at(row, rows.layout.policy, TOTALS_ROW)


def _sum_to_one(rows: Rows) -> np.ndarray:
    """For each row, whether it roughly does, apart from the columns that hold no probabilities."""
    return is_near_one(rows.values @ _probability_columns(rows))


def _probability_columns(rows: Rows) -> np.ndarray:
    """A mask without such columns as an id or a total, if the rest are then probabilities."""
    layout = rows.layout
    matrix = rows.values
    titles = [layout.table.title(column) for column in layout.numbers]
    everything = np.ones(len(titles), dtype=bool)
    # Beside contexts, `share` may be their part of the traffic rather than an arm.
    not_shares = np.array([layout.context is None or fold(title) != "share" for title in titles])
    for kept in (everything, not_shares):
        if np.abs(matrix @ kept - 1).max() < SINGLE_PRECISION:
            return kept
    not_totals = np.array([not is_total(title) for title in titles])
    kept = (matrix.min(axis=0) >= 0) & (matrix.max(axis=0) <= 1) & not_totals
    # One column of numbers between 0 and 1, a score for example, may be exactly the surplus.
    # In just a row or two, that could be a typo.
    surplus = matrix @ kept - 1
    matches = kept.copy()
    for part in row_slices(*matrix.shape):
        matches &= np.isclose(matrix[part], surplus[part, None], rtol=0, atol=1e-9).all(axis=0)
    if matches.sum() == 1 and np.count_nonzero(surplus > 1e-9) > 2:
        kept &= ~matches
    if kept.all() or not kept.any() or beyond_rounding(matrix, kept).any():
        return everything
    return kept


def _arm_titles(layout: Layout, columns: list[str]) -> Keys:
    table = layout.table
    titles = [table.title(column) for column in columns]
    numbers = pl.Series(titles).cast(pl.Float64, strict=False)
    is_policy = not numbers.has_nulls() and abs(numbers.to_numpy().sum() - 1) < 0.01
    has_header = layout.context is not None or table.find("policy") is not None
    if is_policy and not has_header and titles not in (["0", "1"], ["1"]):
        raise InputError(f"{table.name} has no header. Add a first row that names the arms.")
    seen: dict[str, str] = {}
    for title in titles:
        # `7` and `7.0` are one arm. `a` and `A`, written side by side, are meant to be two.
        key = fold(title) if fold(title).isdigit() else title
        if key in seen:
            raise InputError(
                f"{table.name}, header, column {quoted(title)}: this arm already has the column "
                f"{quoted(seen[key])}. Give each arm one column."
            )
        seen[key] = title
    return Keys(pl.Series(titles), np.arange(len(titles)))
