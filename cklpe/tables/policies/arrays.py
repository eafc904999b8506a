"""Policies as arrays: (N, K), (N, X, K), or a dict with an array for each policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files.content import Content
from cklpe.files.names import fold, quoted
from cklpe.method.policies import Probabilities
from cklpe.notices import Notices, Topic
from cklpe.tables.choices import Parts, as_choices, checked, combine, positions
from cklpe.tables.probabilities import check_size, check_size_by_context, to_probabilities


def read_npy(content: Content, notices: Notices) -> Parts:
    stored = content.on_disk()
    try:
        with np.errstate(over="raise"):  # a header may claim any shape
            array = np.load(str(stored.path), mmap_mode="r", allow_pickle=False)
    except Exception:  # NumPy parses the header as Python, which fails in many ways
        raise InputError(
            f"{content.name} is damaged or holds objects. Save an array of numbers."
        ) from None
    return read_array(array, content.name, notices, copy=True)


def read_array(source: Any, name: str, notices: Notices, *, copy: bool | None = None) -> Parts:
    try:
        array = np.atleast_2d(source)
    except ValueError:
        array = np.empty(0)
    if array.ndim > 3 or array.size == 0 or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be numbers, with a row per policy and a column per arm, or of the "
            "shape (policies, contexts, arms)."
        )
    if array.ndim == 3:
        check_size_by_context(name, *array.shape)
    else:
        check_size(name, *array.shape)
    names, arms = ([str(place) for place in range(array.shape[axis])] for axis in (0, -1))
    kinds = "policies, contexts" if array.ndim == 3 else "policies"
    notices.note(f"{name}: an array has no names, so {kinds} and arms are numbered from 0.")
    if array.ndim == 3:
        values = np.array(array, dtype=float, order="C", copy=copy)
        return checked(names, positions(array.shape[1]), arms, values, name, notices)

    def blame(policy: int, arm: int | None, problem: str) -> InputError:
        column = "" if arm is None else f", column {arm}"
        return InputError(f"{name}, row {policy}{column} (counting from 0): {problem}")

    matrix = to_probabilities(np.array(array, dtype=float, order="C"), name, blame, notices)
    return Parts(names, arms, Probabilities(matrix[:, None]), [], None)


def holds_matrices(source: Any) -> bool:
    """Whether `source` is a dict in which some policy has a row of numbers per context."""

    def is_matrix(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return bool(value) and isinstance(value[0], list | tuple | np.ndarray)
        return len(getattr(value, "shape", ())) > 1

    if not isinstance(source, Mapping):
        return False
    found = {_title(key): is_matrix(value) for key, value in source.items()}
    return any(found.values()) and found.get("policy", True)  # a table may have a nested column


def may_hold_picks(source: Any, context_title: str) -> bool:
    """Whether `source` is a dict of only text or only whole numbers, with no title of a table."""
    titles = {"policy", "arm", "context", fold(context_title)}
    if not isinstance(source, Mapping) or not source or titles & set(map(_title, source)):
        return False
    try:
        arrays = [np.asarray(column) for column in source.values()]
    except ValueError:
        return False
    kinds = {array.dtype.kind if array.ndim == 1 else "" for array in arrays}
    return kinds <= set("iu") or kinds <= set("UO")


def _title(key: Any) -> str:
    return fold(str(key))


def read_named_arrays(source: Mapping[Any, Any], label: str, notices: Notices) -> Parts:
    """Each value is a policy's (X, K) probabilities, or the X arms that it picks."""
    choices = {
        name: as_choices(given, f"{label}, policy {quoted(name)}")
        for name, given in zip(policy_names(source, label), source.values(), strict=True)
    }
    first = next(iter(choices.values())).values
    parts = combine(choices, positions(len(first)), label, notices)
    flat = all(own.values.ndim == 1 for own in choices.values())
    notices.note(
        f"{label}: each key was read as a policy, with "
        f"{'the arm that it picks in each context' if flat else 'a row for each context'}. "
        "Contexts are numbered from 0.",
        Topic.ARRAY_LAYOUT,
    )
    return parts


def policy_names(source: Mapping[Any, Any], label: str) -> list[str]:
    names = [str(key).strip() for key in source]
    if len(set(names)) < len(names) or "" in names:
        raise InputError(f"{label}: a policy's name is blank or repeated. Give each its own.")
    return names
