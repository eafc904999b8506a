"""Hydra's override grammar: from `key=a,b` to the values that a key takes."""

from functools import cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from cklpe.errors import InputError

# Free text, which may hold spaces, brackets or any script, and must not turn into a number.
_TEXT_KEYS = (
    "output_dir",
    "problem.contexts",
    "problem.label",
    "problem.label_column",
    "problem.policies",
    "problem.rewards",
    "problem.table",
    "ray.address",
    "study.instances",
    "tracking.experiment",
    "tracking.uri",
)

Grid = dict[str, list[Any]]


@cache
def _parser() -> OverridesParser:
    return OverridesParser.create()


def _whole_if_it_is(value: Any) -> Any:
    """So that `budgets=[1e3,1e8]` works."""
    if isinstance(value, list):
        return [_whole_if_it_is(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _values(override: Override) -> list[Any]:
    if not override.is_sweep_override():
        return [_whole_if_it_is(override.value())]
    texts = override.sweep_string_iterator()
    return [_values(_parser().parse_override(f"key={text}"))[0] for text in texts]


def parse_overrides(words: list[str]) -> Grid:
    grid: Grid = {}
    for word in words:
        key, equals, text = word.lstrip("+").partition("=")
        if not equals or not key or key.startswith("~"):
            raise InputError(f"Cannot read {word!r}. Write key=value; --help lists the keys.")
        if key.startswith("hydra"):
            raise InputError(f"{key} has no effect here. Use output_dir, ray.* and tracking.*.")
        if key in _TEXT_KEYS and text[:1] not in ("'", '"'):
            grid[key] = [None if part == "null" else part for part in text.split(",")]
            continue
        try:
            override = _parser().parse_override(f"{key}={text}")
            if override.is_sweep_override() and not override.is_discrete_sweep():
                raise InputError(f"{word}: a sweep needs a list of values, as in {key}=1,10.")
            grid[key] = _values(override)
        except HydraException:
            raise InputError(
                f"Cannot read {word!r}. Write key=value, key=a,b or key=[a,b], and quote a value "
                "that has spaces."
            ) from None
        if not grid[key]:
            raise InputError(f"{word} has no values. Give at least one.")
    return grid
