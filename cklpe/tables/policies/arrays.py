"""Policies as arrays: (N, K), (N, X, K), or a dict with an array for each policy."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.content import Content
from cklpe.files.names import fold, quoted
from cklpe.method.policies import Probabilities
from cklpe.notices import Notices, Topic
from cklpe.tables.policies.choices import as_choices, checked, combine, policy_names
from cklpe.tables.policies.keys import numbered
from cklpe.tables.policies.named import LABEL, Policies
from cklpe.tables.policies.probabilities import check_size

MAGIC = b"\x93NUMPY"


def read_npy(content: Content, notices: Notices) -> Policies:
    """The file is mapped to check its size, then read: a copy of the map takes twice the room."""
    stored = content.on_disk()

    def load(mode: Literal["r"] | None) -> np.ndarray:
        try:
            with np.errstate(over="raise"):  # a header may claim any shape
                return np.load(str(stored.path), mmap_mode=mode, allow_pickle=False)
        except MemoryError:
            raise
        except Exception:  # NumPy parses the header as Python, which fails in many ways
            raise InputError(
                f"{content.name} is damaged or holds objects. Save an array of numbers."
            ) from None

    _of_policies(load("r"), content.name)
    return read_array(load(None), content.name, notices, is_ours=True)


def _of_policies(source: Any, name: str) -> np.ndarray:
    """As an array of (N, K) or (N, X, K) numbers, within the limit."""
    try:
        array = np.atleast_2d(source)
    except ValueError:
        array = np.empty(0)
    if array.ndim > 3 or array.size == 0 or array.dtype.kind not in "biuf":
        raise InputError(
            f"{name} must be numbers, with a row per policy and a column per arm, or of the "
            "shape (policies, contexts, arms)."
        )
    contexts = array.shape[1] if array.ndim == 3 else 1
    check_size(name, policies=len(array), contexts=contexts, arms=array.shape[-1])
    return array


def read_array(source: Any, name: str, notices: Notices, *, is_ours: bool = False) -> Policies:
    """A user's (N, X, K) array of floats is used as it is, as it may be very large."""
    array = _of_policies(source, name)
    by_context = array.ndim == 3
    copy = not (by_context or is_ours)
    array = array if by_context else array[:, None]
    count, contexts, arms = array.shape
    kinds = "policies, contexts" if by_context else "policies"
    notices.note(f"{name}: an array has no names, so {kinds} and arms are numbered from 0.")
    policies = Policies(
        names=numbered(count).to_list(),
        arms=numbered(arms).to_list(),
        table=Probabilities(np.array(array, dtype=float, order="C", copy=copy or None)),
        contexts=numbered(contexts).alias("context") if by_context else None,
        numbered=by_context,
    )
    return checked(policies, name, notices)


def holds_matrices(source: Any) -> bool:
    """Whether `source` is a dict in which some policy has a row of numbers per context."""

    def is_matrix(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return bool(value) and isinstance(value[0], list | tuple | np.ndarray)
        return len(getattr(value, "shape", ())) > 1

    if not isinstance(source, Mapping):
        return False
    found = {fold(str(key)): is_matrix(value) for key, value in source.items()}
    return any(found.values()) and found.get("policy", True)  # a table may have a nested column


def read_named_arrays(
    source: Mapping[Any, Any], notices: Notices, contexts: pl.Series | None = None
) -> Policies:
    """Each value is a policy's (X, K) probabilities, or the X arms that it picks.

    The `contexts` are numbered, unless their names are given.
    """
    choices = {
        name: as_choices(given, f"{LABEL}, policy {quoted(name)}")
        for name, given in zip(policy_names(source), source.values(), strict=True)
    }
    order = "Contexts are matched by the index."
    if contexts is None:
        order = "Contexts are numbered from 0."
        contexts = numbered(len(next(iter(choices.values())).values)).alias("context")
    policies = combine(choices, contexts, notices)
    flat = all(own.values.ndim == 1 for own in choices.values())
    held = "the arm that it picks in each context" if flat else "a row for each context"
    notices.note(
        f"{LABEL}: each key was read as a policy, with {held}. {order}", Topic.ARRAY_LAYOUT
    )
    return replace(policies, numbered=True)
