"""Which column of a log plays which role, as far as the user or the file's format says."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.grades import scale_of
from cklpe.files.marks import Whole, points_mark_thousands
from cklpe.files.names import NameIndex, fold
from cklpe.files.numbers import WITH_POINTS, loose_numbers
from cklpe.files.sources import as_path, open_table
from cklpe.files.table import Table, is_text
from cklpe.files.vowpal import VowpalTable
from cklpe.notices import Notices
from cklpe.tables.log.actions import arm_naming

OPTIONAL_ROLES = ("propensity", "count", "trials", "weight", "unit")
# In a schedule that picks contexts: a context's share, over its chance of being picked.
CONTEXT_WEIGHT = "context_weight"


@dataclass(frozen=True)
class LogOptions:
    """What the user said. None leaves a matter to the checks; "" means no such column."""

    arm: str = "arm"
    reward: str = "reward"
    propensity: str | None = None
    count: str | None = None
    trials: str | None = None
    weight: str | None = None
    unit: str | None = None
    minimize: bool | None = None
    blank_reward: str | None = None
    randomized: bool = False  # whether chance alone decided the arm


@dataclass(frozen=True)
class LogSource:
    """A log that is open but not yet read."""

    table: Table
    columns: Mapping[str, str]  # role to the table's column
    negated: bool = False  # the format logs costs, and the rewards are their negatives
    guessed: frozenset[str] = frozenset()  # roles that the checks filled in
    followed: str | None = None  # the behavior policy of rows that name none, if it is known
    features: tuple[str, ...] = ()  # columns
    policy_columns: tuple[str, ...] = ()
    rows_as_units: int = 0  # if each row is a unit: a number that no other log has

    @property
    def has_units(self) -> bool:
        return "unit" in self.columns or bool(self.rows_as_units)

    @property
    def unused(self) -> list[str]:
        """The columns without a role."""
        used = {*self.columns.values(), *self.features, *self.policy_columns}
        if isinstance(self.table, VowpalTable):
            used.update(self.table.arm_columns)
        return [column for column in self.table.columns if column not in used]

    @property
    def numeric(self) -> list[str]:
        """The columns whose roles call for numbers."""
        return self.of_roles(("reward", "propensity", "count", "trials", "weight"))

    @property
    def whole(self) -> Whole:
        trials = self.columns.get("trials")
        return Whole(self.columns.get("count"), trials, trials and self.columns["reward"])

    @property
    def is_graded(self) -> bool:
        """Whether the rewards are words such as PASS and FAIL, which say what is better."""
        column = self.columns["reward"]
        cells = self.table.sample([column])[column]
        return is_text(cells.dtype) and bool(scale_of(cells))

    @property
    def chose_contexts(self) -> bool:
        """Whether its weights are those of a schedule that picked the contexts."""
        return {"weight", "context"} <= {*self.columns} and self.title("weight") == CONTEXT_WEIGHT

    def title(self, role: str) -> str:
        return self.table.title(self.columns[role])

    def of_roles(self, roles: Sequence[str]) -> list[str]:
        """The columns that have any of `roles`."""
        return [self.columns[role] for role in roles if role in self.columns]

    def numbers_in(self, rows: pl.DataFrame, role: str) -> pl.Series:
        """A role's cells in some of the table's rows, with null for whatever is no number."""
        cells = rows[self.columns[role]]
        in_doubt = any(self.whole) and is_text(cells.dtype) and role != "propensity"
        in_doubt = in_doubt and cells.cast(pl.String).str.contains(WITH_POINTS).any()
        if in_doubt and points_mark_thousands(self.table, rows, self.numeric, self.whole):
            return loose_numbers(cells, "comma")
        return loose_numbers(cells)

    def unused_named(self, title: str) -> str | None:
        titled = (c for c in self.unused if fold(self.table.title(c)) == fold(title))
        return next(titled, None)

    def with_role(self, role: str, column: str) -> "LogSource":
        return replace(self, columns={**self.columns, role: column})

    def without(self, role: str) -> "LogSource":
        return replace(self, columns={key: c for key, c in self.columns.items() if key != role})

    def with_guess(self, role: str, column: str) -> "LogSource":
        return replace(self.with_role(role, column), guessed=self.guessed | {role})

    def reserving(self, features: list[str], policy_columns: list[str]) -> "LogSource":
        """With the columns of these titles put to those uses."""

        def columns(titles: list[str], flag: str) -> tuple[str, ...]:
            found = self.named_by(titles, flag)
            if self.columns["reward"] in found:
                reward = self.title("reward")
                raise InputError(f"{flag} names the reward, {reward!r}. Leave it out.")
            return tuple(found)

        return replace(
            self,
            features=columns(features, "--features"),
            policy_columns=columns(policy_columns, "--policy-columns"),
        )

    def named_by(self, titles: list[str], flag: str) -> list[str]:
        return [self.table.require(title, f"{flag} names columns of the log.") for title in titles]

    def error(self, row: int, role: str, problem: str) -> InputError:
        if role in self.guessed:
            problem += f" If this column means something else, give --{role}-column ''."
        return self.table.error(row, self.columns.get(role), problem)


def open_log(
    given: Any,
    label: str,
    options: LogOptions,
    arms: NameIndex,
    notices: Notices,
    *,
    arm_stand_in: str | None = None,
    alone: bool = False,
) -> LogSource:
    """`arm_stand_in` is the title of a column that serves where the arm does not matter.

    A log that was given `alone` may in truth be the policies, with their log forgotten.
    """
    if isinstance(given, np.ndarray):
        given = _array_columns(given, options, label)
    table = open_table(given, label, (options.arm, options.reward, "propensity"), notices)
    declared = table.declared
    if isinstance(table, VowpalTable) and options.arm == "arm" and not arm_stand_in:
        declared = declared | {"arm": declared[arm_naming(table, None if alone else arms)]}
        if declared != table.declared:
            notices.note(f"{table.name}: arms are named by {table.title(declared['arm'])!r}.")
    columns = {}
    for role in ("arm", "reward"):
        title = getattr(options, role)
        stand_in = declared.get("cost" if role == "reward" else role)
        if role == "arm" and arm_stand_in:
            stand_in = table.require(arm_stand_in, "--policy-columns names columns of the log.")
        if title == role and stand_in is not None and table.find(title) is None:
            columns[role] = stand_in
        else:
            fix = _fix_for_missing(table, role, arms)
            fix += " If this is the table of policies, give a LOG after it." if alone else ""
            columns[role] = table.require(title, fix)
    negated = options.reward == "reward" and columns["reward"] == declared.get("cost")
    if negated and not options.minimize:
        notices.note(
            f"{table.name} logs costs, so a reward is minus the cost. With --minimize, values are "
            "shown as costs."
        )
    for role in OPTIONAL_ROLES:
        title = getattr(options, role)
        if title:
            columns[role] = table.require(title, f"Name the right one with --{role}-column.")
        elif title is None:
            usual = {"propensity": "propensity", "weight": CONTEXT_WEIGHT}.get(role)
            found = declared.get(role) or (table.find(usual) if usual else None)
            if found and found not in columns.values():
                columns[role] = found
    for role, column in columns.items():
        first = next(other for other in columns if columns[other] == column)
        if first != role:
            raise InputError(
                f"{table.name}: {table.title(column)!r} cannot be both the {first} and the {role}. "
                "They must be different columns."
            )
    behavior = table.find("behavior") or table.find("behaviour")
    if behavior and behavior not in columns.values():
        columns["behavior"] = behavior
    return LogSource(table, columns, negated and not options.minimize)


def is_log_file(given: Any, options: LogOptions) -> bool:
    """Whether it is the path of a table with a column of arms and one of rewards."""
    try:
        path = as_path(given)
        if path is None:
            return False
        table = open_table(path, "", (options.arm, options.reward), Notices())
        return None not in (table.find(options.arm), table.find(options.reward))
    except InputError:
        return False


def _fix_for_missing(table: Table, role: str, arms: NameIndex) -> str:
    if sum(arms.find(title) is not None for title in table.header if title) > 1:
        return (
            "It has a column per arm, but a log has a row per arm played and its reward. Reshape "
            "it to the columns `arm, reward`."
        )
    return f"Name the right one with --{role}-column."


def _array_columns(array: np.ndarray, options: LogOptions, label: str) -> dict[str, np.ndarray]:
    if array.dtype.names:
        return {name: array[name] for name in array.dtype.names}
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise InputError(f"{label}: an array needs the columns arm, reward and maybe propensity.")
    titles = options.arm, options.reward, options.propensity or "propensity"
    return dict(zip(titles, array.T, strict=False))
