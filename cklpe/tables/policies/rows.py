"""A table of policies in memory: each row's policy, context, arms and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.grid import Grid
from cklpe.files.names import quoted
from cklpe.files.table import BLANK_NAME, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.method.policies import PolicyTable
from cklpe.notices import Notices, Topic
from cklpe.tables.policies.keys import BLANK, Keys, first_repeat, numbered
from cklpe.tables.policies.loading import kept_in_place, load_columns
from cklpe.tables.policies.named import Policies


@dataclass(frozen=True)
class Layout:
    """What a table's columns hold. A table without a column of contexts has one context."""

    table: Table
    policy: str | None = None
    context: str | None = None
    arms: Sequence[str] = ()  # the columns that name arms
    numbers: Sequence[str] = ()  # the columns of probabilities
    words: Sequence[str] = ()  # further columns of text, which a note names as ignored
    grid: Grid | None = None  # of the whole table, if that was looked at to tell the layout


@dataclass(frozen=True, kw_only=True)
class Rows:
    """The R rows that are not blank, of a table of N policies in X contexts."""

    layout: Layout
    row_numbers: np.ndarray  # (R,)
    policies: Keys
    contexts: Keys
    arms: Keys  # with several columns of arms, the codes of one follow those of another
    values: Floats  # (R, columns of numbers), with NaN for a blank

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.policies), len(self.contexts)

    @cached_property
    def places(self) -> Ints:
        """(R,): policy · X + context."""
        places = self.policies.codes.astype(np.int64)
        places *= len(self.contexts)
        places += self.contexts.codes
        return places

    def blame(self, row: int, column: str | None, problem: str) -> InputError:
        """An error at a row, which says whose it is where there are contexts to tell apart."""
        if self.layout.context is not None:
            whose = f"policy {self.policies.shown(row)}, context {self.contexts.shown(row)}"
            problem = f"{whose}: {problem}"
        return self.error_at(row, column, problem)

    def error_at(self, row: int, column: str | None, problem: str) -> InputError:
        return self.layout.table.error(int(self.row_numbers[row]), column, problem)

    def require_names(self, keys: Keys, column: str | None) -> None:
        if keys.codes.min() == BLANK:
            raise self.error_at(int(keys.codes.argmin()), column, BLANK_NAME)

    def require_once_each(self, keys: Keys, column: str | None, kind: str, fix: str) -> None:
        self.require_names(keys, column)
        row = first_repeat(keys.codes)
        if row is not None:
            raise self.error_at(row, column, f"the {kind} {keys.shown(row)} appears twice. {fix}")

    def complete(self, notices: Notices) -> "Rows":
        """With a row for every policy in every context, if need be by merging spellings."""
        layout = self.layout
        name = layout.table.name
        self.require_names(self.policies, layout.policy)
        self.require_names(self.contexts, layout.context)
        if layout.policy is None and layout.context is None:
            notices.note(f"{name} has no column `policy`, so policies are numbered from 0.")
            count = len(self.row_numbers)
            return replace(self, policies=Keys(numbered(count), np.arange(count)))
        if layout.policy is None:
            topic = None if layout.arms else Topic.ONE_POLICY
            notices.note(f"{name} has no column `policy`, so it was read as one policy.", topic)
        if self._gap() is None:
            return self
        rows = self.merged()
        if gap := rows._gap():
            policy, context = map(quoted, gap)
            raise InputError(
                f"{name}: the policy {policy} has no row for the context {context}. Every "
                "policy needs every context: add the row, or remove the context."
            )
        return rows

    def merged(self) -> "Rows":
        """With one name for the spellings of a policy, and for those of a context."""
        return replace(self, policies=self.policies.merged(), contexts=self.contexts.merged())

    def _gap(self) -> tuple[str, str] | None:
        """The names of a policy and a context that have no row together."""
        held = np.bincount(self.policies.codes)
        if held.min() >= len(self.contexts):  # so `seen` is no larger than the table
            seen = np.zeros(self.shape, dtype=bool)
            seen.ravel()[self.places] = True
            held = seen.sum(axis=1)
        if held.min() >= len(self.contexts):
            return None
        policy = int(held.argmin())
        own = self.contexts.codes[self.policies.codes == policy]
        context = int(np.bincount(own, minlength=len(self.contexts)).argmin())
        return self.policies.names[policy], self.contexts.names[context]

    def require_one_row_each(self, fix: str) -> None:
        """Of `complete` rows: that no policy has two in one context."""
        if self.layout.context is None:
            self.require_once_each(self.policies, self.layout.policy, "policy", fix)
        elif len(self.places) > len(self.policies) * len(self.contexts):
            row = first_repeat(self.places) or 0
            raise self.blame(row, None, f"an earlier row has them too. {fix}")

    def as_policies(self, table: PolicyTable, arms: Keys, notices: Notices) -> Policies:
        """`table` under its names, with a note on any spellings that were merged."""
        for keys, kind in ((self.policies, "name"), (self.contexts, "name"), (arms, "arm")):
            if keys.spellings:
                one, other = map(quoted, keys.spellings[0][:2])
                notices.note(
                    f"{self.layout.table.name}: names that differ only in case or spaces, such as "
                    f"{one} and {other}, were read as one {kind}."
                )
        names = self.policies.names.to_list()
        contexts = None if self.layout.context is None else self.contexts.names.alias("context")
        return Policies(names, arms.names.to_list(), table, arms.spellings, contexts)


def load_rows(layout: Layout, order: Literal["C", "F"] = "C") -> Rows:
    """Reads the columns of `layout`. `order` is NumPy's; F suits values that will be transposed."""
    roles = [list(filter(None, [layout.policy])), list(filter(None, [layout.context])), layout.arms]
    with limits.within_memory(layout.table.name):
        loaded = load_columns(
            layout.table,
            roles,
            layout.numbers,
            held=layout.grid.held if layout.grid else None,
            # Beside contexts, floats are mostly ids that pandas or a model has converted.
            # Elsewhere they are mostly settings, as in policies named 0.5 and 1.0.
            whole_floats=layout.context is not None,
            order=order,
        )
    policies, contexts, arms = loaded.keys
    rows = Rows(
        layout=layout,
        policies=policies,
        contexts=contexts,
        arms=arms,
        row_numbers=loaded.row_numbers,
        values=loaded.values,
    )
    return _without_blank_rows(rows)


def _without_blank_rows(rows: Rows) -> Rows:
    layout = rows.layout
    count = len(rows.row_numbers)
    roles = {"contexts": layout.context, "policies": layout.policy, "arms": layout.arms}
    codes = {role: getattr(rows, role).codes.reshape(-1, count) for role in roles}
    kept = np.zeros(count, dtype=bool)
    for role, columns in roles.items():
        if columns:
            kept |= (codes[role] != BLANK).any(axis=0)
        if kept.all():
            return rows
    kept |= ~np.isnan(rows.values).all(axis=1)
    if kept.all():
        return rows
    if not kept.any():
        raise layout.table.no_rows()
    keys = {role: Keys(getattr(rows, role).names, codes[role][:, kept].ravel()) for role in roles}
    values = kept_in_place(rows.values, rows=kept)
    return Rows(layout=layout, row_numbers=rows.row_numbers[kept], values=values, **keys)
