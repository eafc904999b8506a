"""Tables of rewards for `problem=files`: Gaussian, Bernoulli or observed."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.marks import Whole
from cklpe.files.numbers import read_numbers, require
from cklpe.files.sources import open_loaded_table
from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.method.policies import Picks
from cklpe.notices import Notices
from cklpe.tables.context_index import ContextIndex
from cklpe.tables.policies import Policies

RewardKind = Literal["gaussian", "bernoulli", "observed"]

_TITLES = ("arm", "mean", "std", "p", "reward", "count")
_KINDS: dict[str, RewardKind] = {"mean": "gaussian", "p": "bernoulli", "reward": "observed"}
_FORMS = "Give `arm, mean, std`, or `arm, p`, or `arm, reward` with an optional `count`."


@dataclass(frozen=True)
class RewardTable:
    """Rows in the order of the policies' arms; several per arm if `kind` is observed.

    With contexts, an arm is context · K + arm.
    """

    kind: RewardKind
    arms: Ints
    values: Floats  # (rows, 2): mean and std; p and 1; reward and count
    arm_names: list[str]  # the policies', then any that policies which pick one arm never pick


@limits.within_memory("The table of rewards")
def read_rewards(source: Any, policies: Policies, notices: Notices) -> RewardTable:
    table = open_loaded_table(source, "the rewards", _TITLES, notices)
    arm = table.require("arm", _FORMS)
    found = [title for title in _KINDS if table.find(title) is not None]
    if len(found) != 1:
        problem = f"both {found[0]!r} and {found[1]!r}" if found else "no column of rewards"
        raise InputError(f"{table.name} has {problem}. {_FORMS}")
    kind = _KINDS[found[0]]
    first = table.require(found[0], _FORMS)
    second = table.find("count") if kind == "observed" else None
    if kind == "gaussian":
        second = table.require("std", "Use a std of 0 for deterministic rewards.")
    numeric = [first] if second is None else [first, second]
    context = _context_column(table, policies, notices)
    frame = table.load([arm, *numeric, *filter(None, [context])])
    probabilities = [first] if kind == "bernoulli" else []
    whole = Whole(counts=second if kind == "observed" else None)
    values = read_numbers(
        table, frame, numeric, probabilities=probabilities, whole=whole, notices=notices
    )
    names = table.names(frame, arm)
    if isinstance(policies.table, Picks):
        distinct = names.unique(maintain_order=True)
        policies = policies.with_arms([a for a in distinct if policies.arm_index.find(a) is None])
    arms = policies.locate_arms(table, arm, names, frame[ROW], notices)
    if context is not None:
        arms = arms + len(policies.arms) * _locate_contexts(table, frame, context, policies)

    if second is None:
        values = np.column_stack([values[:, 0], np.ones(len(values))])
    else:
        require(table, frame, second, values[:, 1] >= 0, "it cannot be negative.")
    if kind == "bernoulli":
        valid = (values[:, 0] >= 0) & (values[:, 0] <= 1)
        require(table, frame, first, valid, "p is a probability between 0 and 1.")
    if kind == "observed":
        arms, values = arms[values[:, 1] > 0], values[values[:, 1] > 0]
    else:
        once = pl.Series(arms).is_first_distinct().to_numpy()
        where = " in that context" if context else ""
        hint = ", or give problem.contexts=PATH" if table.find("context") and not context else ""
        require(table, frame, arm, once, f"that arm already has a row{where}. Keep one{hint}.")
    _require_every_arm(table, policies, arms)
    order = np.argsort(arms, kind="stable")
    return RewardTable(kind, arms[order], values[order], policies.arms)


def _context_column(table: Table, policies: Policies, notices: Notices) -> str | None:
    if policies.contexts is not None:
        return table.require("context", "With contexts, give the rewards of each context and arm.")
    if table.find("context") is not None:
        notices.note(f"{table.name}: the policies have no contexts, so `context` was not used.")
    return None


def _locate_contexts(table: Table, frame: pl.DataFrame, column: str, policies: Policies) -> Ints:
    assert policies.contexts is not None
    index = ContextIndex(policies.contexts)
    names = table.names(frame, column)
    places = index.find(names)
    if places.min() < 0:
        row = int(places.argmin())
        raise table.error(frame[ROW][row], column, index.explain_miss(names[row]))
    return places


def _require_every_arm(table: Table, policies: Policies, arms: Ints) -> None:
    _, contexts, arm_count = policies.table.shape
    missing = np.flatnonzero(np.bincount(arms, minlength=contexts * arm_count) == 0)
    if len(missing):
        context, arm = divmod(int(missing[0]), arm_count)
        where = each = ""
        if policies.contexts is not None:
            where = f" in the context {policies.contexts[context]!r}"
            each = ", in every context"
        raise InputError(
            f"{table.name} has no reward for the arm {policies.arms[arm]!r}{where}"
            f"{f' and {len(missing) - 1} more' if len(missing) > 1 else ''}. "
            f"Add a row for every arm of the policies{each}."
        )
