"""What each policy chooses in every context, given one policy at a time, as one table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import quoted
from cklpe.method.arrays import Floats
from cklpe.method.policies import Picks, PolicyTable, Probabilities
from cklpe.notices import Notices
from cklpe.tables.probabilities import check_size_by_context, to_probabilities

_MOST_FRACTIONAL_ARMS = 100
_SHAPES = "Give one arm per context, or a row of probabilities per context."


class Parts(NamedTuple):
    """The first fields of `Policies`."""

    names: list[str]
    arms: list[str]
    table: PolicyTable
    merged: list[list[str]]
    contexts: pl.Series | None


class Choices(NamedTuple):
    arms: list[str] | None  # None for columns that have no titles
    values: np.ndarray  # (X,) positions in `arms`, or (X, K) probabilities


def positions(count: int) -> pl.Series:
    """The names of contexts that have none."""
    return pl.int_range(count, eager=True).cast(pl.String).alias("context")


def in_numeric_order(arms: list[str]) -> list[str]:
    """Sorted if all are whole numbers, so that arm 3 of 0 to 9 is also the fourth column."""
    whole = all(arm.removeprefix("-").isdecimal() and len(arm) < 20 for arm in arms)
    return sorted(arms, key=int) if whole else arms


def arm_name(label: Any) -> str:
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label)) if is_whole else str(label).strip()


def as_choices(given: Any, name: str) -> Choices:
    """From arms, a matrix, or a frame or dict with a column per arm. `name` starts any error."""
    titles = None
    try:
        if isinstance(given, Mapping):
            titles, given = list(given), np.column_stack(np.broadcast_arrays(*given.values()))
        elif hasattr(given, "columns"):
            untitled = list(given.columns) == list(range(len(given.columns)))
            titles, given = None if untitled else list(given.columns), given.to_numpy()
        array = np.asarray(given)
    except (TypeError, ValueError):
        raise InputError(f"{name}: its rows or columns differ in length. {_SHAPES}") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name}: found the shape {array.shape}. {_SHAPES}")
    if array.ndim == 1 or array.shape[1] == 1:
        is_sure = titles is not None and array.dtype.kind in "iuf" and (array == 1).all()
        if not is_sure:
            return _picks(array.ravel(), name)
    arms = None if titles is None else [arm_name(title) for title in titles]
    try:
        return Choices(arms, array if array.dtype.kind in "biuf" else array.astype(float))
    except (TypeError, ValueError):
        raise InputError(f"{name}: its columns must hold probabilities. {_SHAPES}") from None


def _picks(array: np.ndarray, name: str) -> Choices:
    if array.dtype.kind == "O":
        cells = pl.Series([_text(cell) for cell in array], dtype=pl.String)
    elif array.dtype.kind in "biufU":
        cells = pl.Series(array.astype(float) if array.dtype.kind == "f" else array)
    else:
        raise InputError(f"{name}: an arm must be text or a number, not {array.dtype}.")
    cells = cells.fill_nan(None) if cells.dtype.is_float() else cells
    cells = cells.str.strip_chars().replace("", None) if cells.dtype == pl.String else cells
    if cells.has_nulls():
        row = cells.is_null().arg_true()[0]
        raise InputError(f"{name}, row {row} (counting from 0): the arm is blank. Fill it in.")
    distinct = cells.unique().sort()
    many = len(distinct) > min(_MOST_FRACTIONAL_ARMS, len(cells) / 2)
    if cells.dtype.is_float() and many and (distinct != distinct.round()).any():
        raise InputError(
            f"{name}: numbers such as {cells[0]:g} look like scores, not arms. {_SHAPES} "
            "If they are arms, give them as text."
        )
    labels = distinct.to_numpy().astype(array.dtype) if cells.dtype.is_float() else distinct
    codes = cells.rank("dense").to_numpy().astype(np.int32) - 1
    return Choices([arm_name(label) for label in labels], codes)


def _text(cell: Any) -> str | None:
    blank = cell is None or (not isinstance(cell, str) and str(cell) in ("nan", "<NA>", "NaT"))
    return None if blank else arm_name(cell)


def combine(
    choices: Mapping[str, Choices], contexts: pl.Series, label: str, notices: Notices
) -> Parts:
    """The policies over the union of their arms."""
    for name, (_, values) in choices.items():
        if len(values) != len(contexts):
            raise InputError(
                f"{label}, policy {quoted(name)}: it has {len(values):,} rows for "
                f"{len(contexts):,} contexts. {_SHAPES}"
            )
    titles = _titles(choices, label, notices)
    arms = in_numeric_order(list(dict.fromkeys(arm for own in titles for arm in own)))
    place = {arm: place for place, arm in enumerate(arms)}
    columns = [np.array([place[arm] for arm in own], dtype=np.int32) for own in titles]
    if all(own.values.ndim == 1 for own in choices.values()):
        check_size_by_context(label, len(choices), len(contexts))
        picks = [at[own.values] for at, own in zip(columns, choices.values(), strict=True)]
        return Parts(list(choices), arms, Picks(np.stack(picks), len(arms)), [], contexts)
    check_size_by_context(label, len(choices), len(contexts), len(arms))
    table = np.zeros((len(choices), len(contexts), len(arms)))
    for rows, at, (name, own) in zip(table, columns, choices.items(), strict=True):
        if own.values.ndim == 1:
            rows[np.arange(len(contexts)), at[own.values]] = 1.0
        elif len(set(at)) < len(at):
            raise InputError(f"{label}, policy {quoted(name)}: an arm has two columns. Keep one.")
        else:
            rows[:, slice(None) if np.array_equal(at, range(len(arms))) else at] = own.values
    return checked(list(choices), contexts, arms, table, label, notices)


def _titles(choices: Mapping[str, Choices], label: str, notices: Notices) -> list[list[str]]:
    """Each policy's arms. Untitled columns are numbered, unless the others name as many arms."""
    titled = [own for own in choices.values() if own.arms is not None]
    ordered = [arm for own in titled if own.values.ndim == 2 for arm in own.arms or ()]
    picked = in_numeric_order(sorted({arm for own in titled for arm in own.arms or ()}))
    named = list(dict.fromkeys(ordered + picked))
    titles = []
    for name, own in choices.items():
        arms = own.arms or [str(place) for place in range(own.values.shape[1])]
        if own.arms is None and len(named) == len(arms) and set(named) != set(arms):
            arms = named
            notices.note(
                f"{label}: the columns of {quoted(name)} have no titles, and were taken to be the "
                f"arms {', '.join(map(quoted, named[:10]))}{', ...' if named[10:] else ''} in that "
                "order. To be sure, give a dict or frame with a column per arm."
            )
        titles.append(arms)
    widths = {own.values.shape[1]: name for name, own in choices.items() if own.arms is None}
    if len(widths) > 1:
        (few, one), (many, other) = min(widths.items()), max(widths.items())
        raise InputError(
            f"{label}: {quoted(one)} has {few} columns and {quoted(other)} has {many}. "
            "Give every policy a column for every arm."
        )
    return titles


def checked(
    names: list[str],
    contexts: pl.Series,
    arms: list[str],
    values: Floats,
    label: str,
    notices: Notices,
) -> Parts:
    """From (N, X, K) numbers, which are copied only if they must be rescaled."""

    def blame(row: int, arm: int | None, problem: str) -> InputError:
        policy, context = divmod(row, len(contexts))
        place = f"{label}, policy {quoted(names[policy])}, context {quoted(contexts[context])}"
        return InputError(
            f"{place}{'' if arm is None else f', arm {quoted(arms[arm])}'}: {problem}"
        )

    matrix = to_probabilities(values.reshape(-1, len(arms)), label, blame, notices)
    return Parts(names, arms, Probabilities(matrix.reshape(values.shape)), [], contexts)
