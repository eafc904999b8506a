"""Tables of policies that depend on a context: wide, long, or with a column of picks each."""

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold, quoted
from cklpe.files.table import Table
from cklpe.method.arrays import Floats, Ints
from cklpe.method.policies import Picks, PolicyTable, Probabilities
from cklpe.notices import Notices
from cklpe.tables.choices import Parts
from cklpe.tables.keyed_rows import KeyedRows, Keys, first_repeat, load_keyed
from cklpe.tables.policies.wide import (
    arm_titles,
    note_blanks,
    note_ignored,
    sum_to_one,
    without_extras,
)
from cklpe.tables.probabilities import check_size_by_context, to_probabilities


class _Cells:
    """Each row's place in the grid of policies × contexts, which must have no holes."""

    def __init__(self, rows: KeyedRows, policy: str | None, context: str, notices: Notices) -> None:
        self.rows, name = rows, rows.table.name
        self.contexts = rows.keys[0]
        self.policies = _policies(rows, policy)
        rows.require_names(self.policies, policy)
        rows.require_names(self.contexts, context)
        if self._hole() is not None:
            self.policies, spellings = self.policies.merged()
            self.contexts, more = self.contexts.merged()
            _note_merged(name, spellings + more, "name", notices)
            if hole := self._hole():
                raise InputError(
                    f"{name}: the policy {hole[0]} has no row for the context {hole[1]}. Every "
                    "policy needs every context: add the row, or remove the context."
                )
        if policy is None:
            notices.note(f"{name} has no column `policy`, so it was read as one policy.")
        self.shape = len(self.policies.names), len(self.contexts.names)
        self.places = self._places()

    def _places(self) -> Ints:
        places = self.policies.codes.astype(np.int64)
        places *= len(self.contexts.names)
        places += self.contexts.codes
        return places

    def _hole(self) -> tuple[str, str] | None:
        policies, contexts = self.policies, self.contexts
        held = np.bincount(policies.codes)
        if held.min() >= len(contexts.names):  # so the grid is no larger than the table
            seen = np.zeros((len(policies.names), len(contexts.names)), dtype=bool)
            seen.ravel()[self._places()] = True
            held = seen.sum(axis=1)
        if held.min() >= len(contexts.names):
            return None
        policy = int(held.argmin())
        own = np.bincount(contexts.codes[policies.codes == policy], minlength=len(contexts.names))
        return quoted(policies.names[policy]), quoted(contexts.names[int(own.argmin())])

    def error(self, row: int, column: str | None, problem: str) -> InputError:
        whose = f"policy {self.policies.of(row)}, context {self.contexts.of(row)}"
        return self.rows.error(row, column, f"{whose}: {problem}")

    def require_one_row_each(self, fix: str) -> None:
        if len(self.places) > self.shape[0] * self.shape[1]:
            row = first_repeat(self.places) or 0
            raise self.error(row, None, f"an earlier row has them too. {fix}")

    def parts(self, arms: list[str], table: PolicyTable, merged: list[list[str]]) -> Parts:
        contexts = self.contexts.names.alias("context")
        return Parts(self.policies.names.to_list(), arms, table, merged, contexts)


def _policies(rows: KeyedRows, policy: str | None) -> Keys:
    alone = Keys(pl.Series(["policy"]), np.zeros(len(rows.rows), dtype=np.int32))
    return alone if policy is None else rows.keys[-1]


def _note_merged(name: str, groups: list[list[str]], kind: str, notices: Notices) -> None:
    if groups:
        notices.note(
            f"{name}: names that differ only in case or spaces, such as "
            f"{quoted(groups[0][0])} and {quoted(groups[0][1])}, were read as one {kind}."
        )


def _note_no_contexts(rows: KeyedRows, context: str, notices: Notices) -> None:
    notices.note(
        f"{rows.table.name}: no policy has probabilities for a second "
        f"{quoted(rows.table.title(context))}, so each is taken to do the same everywhere."
    )


def read_wide_rows(
    table: Table, policy: str | None, context: str, columns: list[str], notices: Notices
) -> Parts | None:
    """`policy, context`, then a column per arm. None if each policy has just one row."""
    rows = load_keyed(table, [[c] for c in (context, policy) if c is not None], columns)
    if policy is not None and np.bincount(rows.keys[-1].codes + 1)[1:].max(initial=0) <= 1:
        return None
    cells = _Cells(rows, policy, context, notices)
    cells.require_one_row_each("Keep one row per policy and context.")
    matrix, blanks = rows.values, np.isnan(rows.values)
    matrix[blanks] = 0.0
    kept = np.array([fold(table.title(column)) != "share" for column in columns])
    arms = columns
    if not kept.all() and np.allclose(matrix[:, kept].sum(axis=1), 1, rtol=0, atol=1e-5):
        arms = [column for column, keep in zip(columns, kept, strict=True) if keep]
        matrix, blanks = matrix[:, kept], blanks[:, kept]
    matrix, arms, blanks = without_extras(table, matrix, arms, blanks)
    note_ignored(table, sorted(set(columns) - set(arms), key=int), notices)
    note_blanks(table, blanks, notices)

    def blame(row: int, arm: int | None, problem: str) -> InputError:
        if arm is None and blanks[row].any():
            arm, problem = int(blanks[row].argmax()), f"the cell is blank, and {problem}"
        elif arm is None and len(arms) == 1:
            problem += " If the column holds the arm that is picked, title it `arm`."
        return cells.error(row, None if arm is None else arms[arm], problem)

    matrix = to_probabilities(matrix, table.name, blame, notices)
    if (cells.places[1:] < cells.places[:-1]).any():
        order = np.empty_like(cells.places)
        order[cells.places] = np.arange(len(order))
        matrix = matrix[order]
    values = np.ascontiguousarray(matrix).reshape(*cells.shape, len(arms))
    return cells.parts(arm_titles(table, arms, headed=True), Probabilities(values), [])


def read_long_rows(
    table: Table,
    policy: str | None,
    context: str,
    arm: str,
    probability: str | None,
    notices: Notices,
) -> Parts | None:
    """`policy, context, arm`, with or without `probability`. None if contexts play no part."""
    groups = [[c] for c in (context, arm, policy) if c is not None]
    rows = load_keyed(table, groups, [probability] if probability else [])
    if policy is not None and probability is not None and _ignores_contexts(rows):
        _note_no_contexts(rows, context, notices)
        return None
    cells = _Cells(rows, policy, context, notices)
    rows.require_names(rows.keys[1], arm)
    arms, merged = rows.keys[1].merged()
    if probability is None:
        cells.require_one_row_each("Keep one pick, or add a column `probability`.")
        _note_merged(table.name, merged, "arm", notices)
        return _picks(cells, arms.sorted_if_numbers(), slice(None), merged)
    values = rows.values[:, 0]
    if np.isnan(values).any():
        blank = int(np.isnan(values).argmax())
        raise cells.error(blank, probability, "the cell is blank. Fill in its value.")
    if first_repeat(cells.places * len(arms.names) + arms.codes) is not None:
        arms, merged = rows.keys[1], []  # spellings that are listed side by side are different arms
        if (row := first_repeat(cells.places * len(arms.names) + arms.codes)) is not None:
            problem = f"{arms.of(row)} already has a probability. Keep one row for each arm."
            raise cells.error(row, arm, problem)
    _note_merged(table.name, merged, "arm", notices)
    sure = values == 1
    if (sure | (values == 0)).all() and (np.bincount(cells.places, sure) == 1).all():
        return _picks(cells, arms, sure, merged)
    check_size_by_context(table.name, *cells.shape, len(arms.names))
    matrix = np.zeros((cells.shape[0] * cells.shape[1], len(arms.names)))
    matrix[cells.places, arms.codes] = values

    def blame(cell: int, place: int | None, problem: str) -> InputError:
        row = int(((cells.places == cell) & (place is None or arms.codes == place)).argmax())
        which = "" if place is None else f"for the arm {arms.of(row)}, "
        return cells.error(row, probability, which + problem)

    matrix = to_probabilities(matrix, table.name, blame, notices)
    dense = Probabilities(matrix.reshape(*cells.shape, -1))
    return cells.parts(arms.names.to_list(), dense, merged)


def _ignores_contexts(rows: KeyedRows) -> bool:
    """Whether each policy has one context, or its rows make one distribution across contexts."""
    contexts, _, policies = (keys.codes for keys in rows.keys)
    last = np.zeros(len(rows.keys[2].names) + 1, dtype=np.int32)
    last[policies] = contexts
    if (last[policies] == contexts).all():
        return True
    values: Floats = np.nan_to_num(rows.values[:, 0])
    if not sum_to_one(np.bincount(policies + 1, values)[1:, None].astype(float)).all():
        return False
    # A hundred contexts also sum to 100.
    pairs = pl.DataFrame({"policy": policies, "context": contexts, "value": values})
    sums = pairs.group_by("policy", "context").agg(pl.col("value").sum())["value"]
    return bool(np.isclose(sums, 1, atol=0.02).mean() < 0.9)


def _picks(cells: _Cells, arms: Keys, picked: np.ndarray | slice, merged: list[list[str]]) -> Parts:
    picks = np.empty(cells.shape, dtype=np.int32)
    picks.ravel()[cells.places[picked]] = arms.codes[picked]
    return cells.parts(arms.names.to_list(), Picks(picks, len(arms.names)), merged)


def read_pick_columns(table: Table, context: str, columns: list[str], notices: Notices) -> Parts:
    """`context`, then a column per policy that holds the arm."""
    names = [table.title(column) for column in columns]
    if len(set(names)) < len(names):
        raise InputError(f"{table.name}, header: a policy appears twice. Give each its own name.")
    rows = load_keyed(table, [[context], columns])
    contexts = rows.keys[0]
    rows.require_names(contexts, context)
    if (row := first_repeat(contexts.codes)) is not None:
        problem = f"the context {contexts.of(row)} appears twice. Keep one row per context, or, if "
        raise rows.error(row, context, f"{problem}a column names policies, title it `policy`.")
    if rows.keys[1].codes.min() < 0:
        policy, row = divmod(int(rows.keys[1].codes.argmin()), len(rows.rows))
        problem = f"the policy picks no arm in the context {contexts.of(row)}. Fill it in."
        raise rows.error(row, columns[policy], problem)
    arms, merged = rows.keys[1].merged()
    arms = arms.sorted_if_numbers()
    _note_merged(table.name, merged, "arm", notices)
    picks = Picks(arms.codes.reshape(len(names), -1), len(arms.names))
    return Parts(names, arms.names.to_list(), picks, merged, contexts.names.alias("context"))
