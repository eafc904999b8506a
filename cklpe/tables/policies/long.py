"""Policies as a long table: `policy, arm, probability`."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold, is_total, quoted
from cklpe.files.numbers import read_numbers
from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.notices import Notices
from cklpe.tables.probabilities import check_size, to_probabilities

LONG_TITLES = ("policy", "arm", "probability")


class _Coded(NamedTuple):
    names: list[str]  # in order of appearance
    codes: Ints  # each row's position among them
    merged: list[list[str]]  # the spellings of each name that has several


def read_long(
    table: Table, notices: Notices
) -> tuple[list[str], list[str], Floats, list[list[str]]]:
    """The policies, the arms, their (N, K) matrix, and arms merged across letter cases."""
    fix = "A long table has the columns `policy, arm, probability`."
    policy, arm, probability = (table.require(title, fix) for title in LONG_TITLES)
    frame = table.load([policy, arm, probability])
    values = read_numbers(table, frame, [probability], probabilities=[probability])[:, 0]
    _refuse_totals_row(table, frame, [policy, arm], values)
    policy_names, arm_names = (table.names(frame, c) for c in (policy, arm))

    policies = _coded(policy_names, merge=False)
    sums = np.bincount(policies.codes, values)
    if not (np.isclose(sums, 1, atol=0.05) | np.isclose(sums, 100, atol=5)).all():
        policies = _coded(policy_names, merge=True)
    arms = _coded(arm_names, merge=True)
    if arms.merged and _are_different(policies, arms, apart := _coded(arm_names, merge=False)):
        arms = apart
    if (repeated := _repeated(policies, arms)).any():
        row = int(repeated.arg_true()[0])
        problem = f"{quoted(policy_names[row])} already has a probability for "
        problem += f"{quoted(arm_names[row])}. Keep one row per policy and arm."
        raise table.error(frame[ROW][row], arm, problem)
    check_size(table.name, len(policies.names), len(arms.names))
    matrix = np.zeros((len(policies.names), len(arms.names)))
    matrix[policies.codes, arms.codes] = values

    def blame(faulty: int, place: int | None, problem: str) -> InputError:
        rows = (policies.codes == faulty) & (True if place is None else arms.codes == place)
        problem = f"policy {quoted(policies.names[faulty])}: {problem}"
        return table.error(frame[ROW][int(rows.argmax())], probability, problem)

    cased = [group for group in arms.merged if not fold(group[0]).lstrip("-").isdigit()]
    if cased:
        notices.note(
            f"{table.name}: names that differ only in case or spaces, such as "
            f"{quoted(cased[0][0])} and {quoted(cased[0][1])}, were read as one arm."
        )
    return policies.names, arms.names, to_probabilities(matrix, table.name, blame, notices), cased


def _refuse_totals_row(
    table: Table, frame: pl.DataFrame, columns: list[str], values: Floats
) -> None:
    """The first row named as a total, if it sums the rows above and cannot be a policy's own."""
    policy = frame[columns[0]]
    for column in (c for c in columns if frame[c].dtype == pl.String):
        totals = [name for name in frame[column].drop_nulls().unique() if is_total(name)]
        row = frame[column].is_in(totals).arg_true()[0] if totals else 0
        if row and values[row] > 0.95 and np.isclose(values[:row].sum(), values[row], rtol=0.01):
            is_subtotal = policy[row] == policy[row - 1]
            if is_subtotal or None in frame.row(row):
                problem = "this looks like a totals row. Remove it."
                raise table.error(frame[ROW][row], column, problem)


def merge_key(name: str) -> str:
    """Equal for `7` and `7.0`, and for `Café` and `CAFÉ`, but not for `1.1` and `1.10`, nor for
    ids such as `aB3x` and `Ab3X`, whose case no typist would choose."""
    form = fold(name)
    if form.lstrip("-").replace(".", "", 1).isdigit():
        return name if "." in form else form
    typed = all(word.islower() or word.isupper() or word.istitle() for word in name.split())
    is_id = not typed and any(map(str.isdigit, name)) and " " not in name
    return name if is_id else form


def _coded(names: pl.Series, *, merge: bool) -> _Coded:
    distinct = names.unique(maintain_order=True).to_list()
    groups: dict[str, list[str]] = defaultdict(list)
    for name in distinct:
        groups[merge_key(name) if merge else name].append(name)
    places = {name: place for place, group in enumerate(groups.values()) for name in group}
    codes = names.replace_strict(places, return_dtype=pl.Int64).to_numpy()
    return _Coded([g[0] for g in groups.values()], codes, [g for g in groups.values() if g[1:]])


def _repeated(policies: _Coded, arms: _Coded) -> pl.Series:
    return ~pl.Series(policies.codes * len(arms.names) + arms.codes).is_first_distinct()


def _are_different(policies: _Coded, merged: _Coded, apart: _Coded) -> bool:
    """Whether spellings are arms of their own: a policy lists two, or two policies that each play
    one arm differ in nothing else."""
    if _repeated(policies, merged).any():
        return True
    alone = (np.bincount(policies.codes) == 1)[policies.codes]
    return len(set(merged.codes[alone])) < len(set(apart.codes[alone]))
