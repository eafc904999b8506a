"""Tables of rewards for `problem=files`: Gaussian, Bernoulli or observed."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.numbers import read_numbers, require
from cklpe.files.sources import open_table
from cklpe.files.table import ROW
from cklpe.method.arrays import Floats, Ints
from cklpe.tables.policies import Policies

_FORMS = "Give `arm, mean, std`, or `arm, p`, or `arm, reward` with an optional `count`."


@dataclass(frozen=True)
class RewardTable:
    """Rows in the order of the policies' arms; several per arm if `kind` is observed."""

    kind: Literal["gaussian", "bernoulli", "observed"]
    arms: Ints
    values: Floats  # (rows, 2): mean and std; p and 1; reward and count


def read_rewards(source: Any, policies: Policies, notes: list[str]) -> RewardTable:
    table = open_table(source, "the rewards", ("arm", "mean", "std", "p", "reward", "count"), notes)
    arm = table.require("arm", _FORMS)
    found = [title for title in ("mean", "p", "reward") if table.find(title) is not None]
    if len(found) != 1:
        problem = f"both {found[0]!r} and {found[1]!r}" if found else "no column of rewards"
        raise InputError(f"{table.name} has {problem}. {_FORMS}")
    first = table.require(found[0], _FORMS)
    second = {"reward": table.find("count"), "p": None}.get(found[0])
    if found[0] == "mean":
        second = table.require("std", "Use a std of 0 for deterministic rewards.")
    numeric = [first] if second is None else [first, second]
    frame = table.load([arm, *numeric])
    values = read_numbers(table, frame, numeric, probabilities=[first] if found == ["p"] else [])
    arms = policies.locate_arms(table, arm, table.names(frame, arm), frame[ROW], notes)

    if second is None:
        values = np.column_stack([values[:, 0], np.ones(len(values))])
    else:
        require(table, frame, second, values[:, 1] >= 0, "it cannot be negative.")
    if found == ["p"]:
        valid = (values[:, 0] >= 0) & (values[:, 0] <= 1)
        require(table, frame, first, valid, "p is a probability between 0 and 1.")
    if found == ["reward"]:
        arms, values = arms[values[:, 1] > 0], values[values[:, 1] > 0]
    else:
        once = pl.Series(arms).is_first_distinct().to_numpy()
        require(table, frame, arm, once, "that arm already has a row. Keep one.")
    missing = np.setdiff1d(np.arange(len(policies.arms)), arms)
    if len(missing):
        raise InputError(
            f"{table.name} has no reward for the arm {policies.arms[missing[0]]!r}"
            f"{f' and {len(missing) - 1} more' if len(missing) > 1 else ''}. "
            "Add a row for every arm of the policies."
        )
    order = np.argsort(arms, kind="stable")
    kinds: dict = {"mean": "gaussian", "p": "bernoulli", "reward": "observed"}
    return RewardTable(kinds[found[0]], arms[order], values[order])
