"""What each policy chooses in every context, given one policy at a time, as one table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.frames import as_arrow_table
from cklpe.files.names import listed, quoted
from cklpe.files.table import trimmed
from cklpe.method.policies import Picks, Probabilities
from cklpe.notices import Notices, Topic
from cklpe.tables.policies.keys import in_numeric_order
from cklpe.tables.policies.named import LABEL, Policies
from cklpe.tables.policies.probabilities import check_size, to_probabilities

_MOST_FRACTIONAL_ARMS = 100
_SHAPES = "Give one arm per context, or a row of probabilities per context."
_TITLE_THEM = "To be sure, give the model itself, or a dict or frame with a column per arm."


class Choices(NamedTuple):
    """What one policy does in each of X contexts."""

    arms: list[str] | None  # None for columns that have no titles
    values: np.ndarray  # (X,) positions in `arms`, or (X, K) probabilities


def policy_names(source: Mapping[Any, Any]) -> list[str]:
    names = [str(key).strip() for key in source]
    if len(set(names)) < len(names) or "" in names:
        raise InputError(f"{LABEL}: a policy's name is blank or repeated. Give each its own.")
    return names


def arm_name(label: Any) -> str:
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label)) if is_whole else str(label).strip()


def as_choices(given: Any, name: str) -> Choices:
    """From arms, a matrix, or a frame or dict with a column per arm. `name` starts any error."""
    titles = None
    if (arrow := as_arrow_table(given)) is not None:
        given = arrow.to_pandas()
    try:
        if isinstance(given, Mapping):
            titles = list(given)
            given = np.column_stack(np.broadcast_arrays(*given.values()))
        elif hasattr(given, "columns"):
            untitled = list(given.columns) == list(range(len(given.columns)))
            titles = None if untitled else list(given.columns)
            given = given.to_numpy()
        array = np.asarray(given)
    except (TypeError, ValueError):
        raise InputError(f"{name}: its rows or columns differ in length. {_SHAPES}") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{name}: found the shape {array.shape}. {_SHAPES}")
    if array.ndim == 1 or array.shape[1] == 1:
        # One column holds picks, unless it is an arm's title over probabilities of 1.
        is_one_arm = titles is not None and array.dtype.kind in "iuf" and (array == 1).all()
        if not is_one_arm:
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
    cells = trimmed(cells) if cells.dtype == pl.String else cells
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


def combine(choices: Mapping[str, Choices], contexts: pl.Series, notices: Notices) -> Policies:
    """The policies over the union of their arms."""
    for name, own in choices.items():
        if len(own.values) != len(contexts):
            raise InputError(
                f"{LABEL}, policy {quoted(name)}: it has {len(own.values):,} rows for "
                f"{len(contexts):,} contexts. {_SHAPES}"
            )
    names = list(choices)
    titles = _titles(choices, notices)
    arms = in_numeric_order(list(dict.fromkeys(arm for own in titles.values() for arm in own)))
    place = {arm: place for place, arm in enumerate(arms)}
    # For each policy, where its own arms stand among all.
    columns = {name: np.array([place[arm] for arm in titles[name]], np.int32) for name in names}
    if all(own.values.ndim == 1 for own in choices.values()):
        check_size(LABEL, policies=len(names), contexts=len(contexts))
        picks = np.stack([columns[name][own.values] for name, own in choices.items()])
        return Policies(names, arms, Picks(picks, len(arms)), contexts=contexts)

    check_size(LABEL, policies=len(names), contexts=len(contexts), arms=len(arms))
    values = np.zeros((len(names), len(contexts), len(arms)))
    for rows, (name, own) in zip(values, choices.items(), strict=True):
        if own.values.ndim == 1:
            rows[np.arange(len(contexts)), columns[name][own.values]] = 1.0
        elif len(set(titles[name])) < len(titles[name]):
            raise InputError(f"{LABEL}, policy {quoted(name)}: an arm has two columns. Keep one.")
        else:
            rows[:, slice(None) if titles[name] == arms else columns[name]] = own.values
    return checked(Policies(names, arms, Probabilities(values), contexts=contexts), LABEL, notices)


def _titles(choices: Mapping[str, Choices], notices: Notices) -> dict[str, list[str]]:
    """Each policy's arms. Untitled columns are numbered, unless the others name as many arms."""
    widths = {own.values.shape[1]: name for name, own in choices.items() if own.arms is None}
    if len(widths) > 1:
        few, many = min(widths), max(widths)
        raise InputError(
            f"{LABEL}: {quoted(widths[few])} has {few} columns and {quoted(widths[many])} has "
            f"{many}. Give every policy a column for every arm."
        )
    # Titled columns show the order that the user has in mind, so they come before picked arms.
    titled = [arm for own in choices.values() if own.values.ndim == 2 for arm in own.arms or ()]
    everything = sorted({arm for own in choices.values() for arm in own.arms or ()})
    named = list(dict.fromkeys(titled + in_numeric_order(everything)))
    titles = {}
    for name, own in choices.items():
        arms = own.arms or [str(place) for place in range(own.values.shape[1])]
        if own.arms is None and len(named) == len(arms) and set(named) != set(arms):
            arms = named
            notices.warn(f"{_untitled(name, arms)}. {_TITLE_THEM}")
        elif own.arms is None and arms != sorted(arms):
            text = "A model that was fitted on arms as text has '10' before '2'."
            notices.warn(f"{_untitled(name, arms)}. {text} {_TITLE_THEM}", Topic.COLUMN_ORDER)
        titles[name] = arms
    return titles


def _untitled(name: str, arms: list[str]) -> str:
    return (
        f"{LABEL}: the columns of {quoted(name)} have no titles, and were taken to be the arms "
        f"{listed(arms)} in that order"
    )


def checked(policies: Policies, label: str, notices: Notices) -> Policies:
    """`policies` with rows that sum to 1. The numbers are copied only if they must be rescaled."""
    values = policies.table.dense()

    def blame(row: int, arm: int | None, problem: str) -> InputError:
        policy, context = divmod(row, values.shape[1])
        place = f"{label}, policy {quoted(policies.names[policy])}"
        if policies.contexts is not None:
            place += f", context {quoted(policies.contexts[context])}"
        if arm is not None:
            place += f", arm {quoted(policies.arms[arm])}"
        return InputError(f"{place}: {problem}")

    matrix = to_probabilities(values.reshape(-1, len(policies.arms)), label, blame, notices)
    return replace(policies, table=Probabilities(matrix.reshape(values.shape)))
