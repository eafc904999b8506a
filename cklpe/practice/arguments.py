"""Checks of the arguments that `design` and `select` share."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

from cklpe.errors import InputError, suggest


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


def as_list(given: Any) -> list[Any]:
    """One log or plan, several, or none."""
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]
