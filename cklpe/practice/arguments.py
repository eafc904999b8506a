"""Checks of the arguments that `design` and `select` share."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import polars as pl

from cklpe.errors import InputError, suggest
from cklpe.files.sources import is_records
from cklpe.method.design.one_shot import DESIGNS
from cklpe.tables.plans.plan import Plan, read_plan

DESIGN_NAMES = (*DESIGNS, "adaptive")


class PandasFrame(Protocol):
    @property
    def iloc(self) -> Any: ...


class ArrowTable(Protocol):
    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


# A table: its path, or the data itself.
Source = (
    str
    | os.PathLike[str]
    | pl.DataFrame
    | pl.LazyFrame
    | PandasFrame
    | ArrowTable
    | np.ndarray
    | Mapping[Any, Any]
    | Sequence[Any]
)

# A plan or its folder, or several.
Plans = Plan | str | os.PathLike[str] | Sequence[Plan | str | os.PathLike[str]] | None


def check_choice(name: str, value: Any, known: Iterable[str]) -> None:
    if value not in (options := list(known)):
        raise InputError(f"{name} {value!r} is not known. {suggest(str(value), options)}")


def check_between(name: str, value: Any, low: float, high: float = math.inf) -> None:
    if not isinstance(value, numbers.Real) or not low < float(value) < high:
        limits = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} is {value!r}. Give a number {limits}.")


def whole_number(name: str, value: Any, least: int) -> int:
    is_number = isinstance(value, numbers.Real)
    if not is_number or not least <= value < 1e18 or value % 1:
        raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    return int(value)


def as_range(given: Any) -> tuple[float, float]:
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -1e50 < low < high < 1e50:
        raise InputError(f"reward_range is {given!r}. Give the lowest reward, then the highest.")
    return low, high


def as_list(given: Any) -> list[Any]:
    """One log or plan, several, or none."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def as_plans(given: Plans) -> list[Plan]:
    return [plan if isinstance(plan, Plan) else read_plan(plan) for plan in as_list(given)]


def as_logs(given: Any) -> list[Any]:
    """As `as_list`, but a list of records is one log."""
    return [given] if is_records(given) else as_list(given)
