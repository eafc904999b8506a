"""Open Bandit Pipeline's `bandit_feedback` and `action_dist`, as a log and its policies."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import quoted
from cklpe.method.policies import Picks, Probabilities
from cklpe.notices import Notices, Topic
from cklpe.tables.objects.labels import RowLabels, index_of
from cklpe.tables.objects.rows import GivenRows
from cklpe.tables.policies import Policies, read_policies
from cklpe.tables.policies.arrays import holds_matrices, read_named_arrays
from cklpe.tables.policies.keys import numbered
from cklpe.tables.policies.models import is_models, policies_from_models
from cklpe.tables.policies.probabilities import check_size

_LABEL = "bandit_feedback"
_OWN_TITLES = ("context", "arm", "reward", "propensity", "position")
_FIXED_BY_OBP = (Topic.ARRAY_LAYOUT, Topic.COLUMN_ORDER)  # and so in no need of explaining

Feedback = Mapping[str, Any]


def is_bandit_feedback(log: Any) -> bool:
    """Whether `log` has obp's keys, and something that a dict of columns cannot have."""
    if not isinstance(log, Mapping) or not {"action", "reward"} <= log.keys():
        return False
    return (
        any(isinstance(log.get(key), int | np.integer) for key in ("n_rounds", "n_actions"))
        or any(key in log and log[key] is None for key in ("position", "context", "pscore"))
        or len(getattr(log.get("context"), "shape", ())) == 2
    )


def from_bandit_feedback(
    policies: Any, feedback: Feedback, notices: Notices
) -> tuple[Policies, pl.DataFrame, list[str]]:
    """Policies with a context per round, the log, and the titles of its feature columns."""
    action = _whole_numbers(feedback, "action", feedback.get("n_actions"))
    log = {"context": np.arange(len(action)), "arm": action, "reward": _column(feedback, "reward")}
    if feedback.get("pscore") is not None:
        log["propensity"] = _column(feedback, "pscore")
    features = _features(feedback)
    rounds = numbered(len(action)).alias("context")
    reading = Notices()
    if not is_models(policies):
        found = _read(policies, feedback, reading)
    elif features.width:
        rows = _given_rows(feedback["context"], features)
        at_logged = partial(at_positions, feedback=feedback)
        found = policies_from_models(policies, rows, rounds, reading, at_logged)
    else:
        raise InputError(f"{_LABEL} has no `context` for the models to look at. Add it.")
    notices.extend(notice for notice in reading if notice.topic not in _FIXED_BY_OBP)
    if found.contexts is None:
        found = found.repeated_over(rounds)
    elif len(found.contexts) != len(rounds):
        raise InputError(
            f"The policies have {len(found.contexts):,} contexts, but {_LABEL} has "
            f"{len(rounds):,} rounds. Give the policies a row for each round."
        )
    found = _over_all_actions(found, feedback.get("n_actions"), int(action.max()))
    columns = features.get_columns()
    if feedback.get("position") is not None:
        columns.append(pl.Series("position", _whole_numbers(feedback, "position", None)))
    frame = pl.DataFrame(log, nan_to_null=True).with_columns(columns)
    return replace(found, numbered=False), frame, [column.name for column in columns]


def _over_all_actions(policies: Policies, count: int | None, highest_logged: int) -> Policies:
    """With the arms 0, 1, ... in order, which is how obp's arrays have them."""
    for arm in policies.arms:
        if not arm.isdecimal() or str(int(arm)) != arm or int(arm) >= (count or np.inf):
            raise InputError(
                f"The policies have the arm {quoted(arm)}, but {_LABEL} numbers its actions from "
                f"0{f' to {count - 1}' if count else ''}. Use those numbers."
            )
    count = count or max(highest_logged, *map(int, policies.arms)) + 1
    check_size(_LABEL, policies=len(policies.names), arms=count)
    arms = [str(arm) for arm in range(count)]
    wider = policies.with_arms(arms)
    if wider.arms == arms:
        return wider
    numbers = np.array(wider.arms, dtype=np.int32)
    if isinstance(wider.table, Picks):
        return replace(wider, arms=arms, table=Picks(numbers[wider.table.picks], count))
    values = wider.table.values.take(np.argsort(numbers), axis=2)
    return replace(wider, arms=arms, table=Probabilities(values))


def at_positions(array: Any, feedback: Feedback) -> np.ndarray:
    """(rounds, actions): each round of a (rounds, actions, positions) array at its position."""
    values = np.asarray(array)
    rounds = _rounds(feedback)
    actions = feedback.get("n_actions")
    if values.ndim not in (2, 3) or not _fits(values.shape, feedback):
        raise InputError(
            f"An array has the shape {values.shape}, but {_LABEL} calls for (rounds, actions, "
            f"positions), that is ({rounds}, {actions or 'actions'}, positions)."
        )
    if values.ndim == 2:
        return values
    if feedback.get("position") is not None:
        return values[np.arange(rounds), :, _whole_numbers(feedback, "position", values.shape[2])]
    if values.shape[2] != 1:
        raise InputError(
            f"An array has {values.shape[2]} positions, but {_LABEL} has no `position`. Add it."
        )
    return values[:, :, 0]


def _fits(shape: tuple[int, ...], feedback: Feedback) -> bool:
    """Whether `shape` starts with (rounds, actions)."""
    if len(shape) < 2 or shape[0] != _rounds(feedback):
        return False
    count = feedback.get("n_actions")
    return bool(shape[1] == count if count else shape[1] > np.max(feedback["action"]))


def _read(policies: Any, feedback: Feedback, notices: Notices) -> Policies:
    """Policies from one `action_dist` or several, or else in any of the usual forms."""
    if isinstance(policies, np.ndarray) and policies.ndim > 1:
        if _is_action_dist(policies, feedback):
            policies = [policies]
        elif policies.ndim == 3 and not _fits(policies.shape[1:], feedback):
            at_positions(policies, feedback)  # raises the error that gives the right shape
    is_list = isinstance(policies, list | tuple) and all(np.ndim(p) > 1 for p in policies)
    if is_list or getattr(policies, "ndim", 0) == 4:
        policies = dict(enumerate(policies))
    if not holds_matrices(policies):
        return read_policies(policies, notices)
    by_round = {
        name: own if np.ndim(own) < 2 or hasattr(own, "columns") else at_positions(own, feedback)
        for name, own in policies.items()
    }
    return read_named_arrays(by_round, notices)


def _is_action_dist(array: np.ndarray, feedback: Feedback) -> bool:
    """Whether `array` is (rounds, actions, positions) rather than (policies, rounds, actions)."""
    if array.ndim > 3 or not _fits(array.shape, feedback):
        return False
    could_be_policies = array.ndim == 3 and _fits(array.shape[1:], feedback)
    return not could_be_policies or np.allclose(array.sum(axis=1), 1, atol=1e-3)


def _rounds(feedback: Feedback) -> int:
    return int(feedback.get("n_rounds") or np.size(feedback["action"]))


def _column(feedback: Feedback, key: str) -> np.ndarray:
    values = np.asarray(feedback[key])
    if values.shape != (_rounds(feedback),) or not values.size or values.dtype.kind not in "biuf":
        raise InputError(
            f"{_LABEL}: `{key}` must hold a number for each of the {_rounds(feedback):,} rounds, "
            f"but has the shape {values.shape} and the type {values.dtype}."
        )
    return values


def _whole_numbers(feedback: Feedback, key: str, count: int | None) -> np.ndarray:
    values = _column(feedback, key)
    valid = (values >= 0) & (values < (count or np.inf)) & (values == np.floor(values))
    if not valid.all():
        row = int(valid.argmin())
        span = f" to {count - 1}" if count else ""
        raise InputError(
            f"{_LABEL}: `{key}` is {values[row]} in round {row}, but must be a whole number "
            f"from 0{span}."
        )
    return values.astype(np.int64)


def _features(feedback: Feedback) -> pl.DataFrame:
    """Titled x0, x1, ..., unless `context` is a frame."""
    context = feedback.get("context")
    if context is None:
        return pl.DataFrame()
    values = np.asarray(context)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or len(values) != _rounds(feedback):
        raise InputError(
            f"{_LABEL}: `context` must have a row for each of the {_rounds(feedback):,} rounds, "
            f"but has the shape {values.shape}."
        )
    titles = [str(title) for title in getattr(context, "columns", ())]
    if not titles or set(titles) & set(_OWN_TITLES) or len(set(titles)) < len(titles):
        titles = [f"x{place}" for place in range(values.shape[1])]
    return pl.DataFrame(
        pl.Series(title, cells.tolist() if cells.dtype == object else cells, strict=False)
        for title, cells in zip(titles, values.T, strict=True)
    )


def _given_rows(context: Any, features: pl.DataFrame) -> GivenRows:
    labels = RowLabels(len(features), index_of(context), titles=features.columns)
    if hasattr(context, "columns"):
        return GivenRows.of_frames([context], features.columns, labels)
    return GivenRows(features, labels)
