"""Hydra's override grammar: from `key=a,b` to the values that a key takes."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override
from hydra.errors import HydraException

from cklpe.errors import InputError
from cklpe.sweep.config.hydra_keys import MODE, RUN_DIR, SWEEP_DIR, refusal

# Free text, which may hold spaces, brackets or any script, and must not turn into a number.
TEXT_KEYS = (
    RUN_DIR,
    SWEEP_DIR,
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

ParameterGrid = dict[str, list[Any]]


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


def as_typed(text: str) -> Any:
    """What `text` would mean on the command line; an environment variable is always text."""
    try:
        values = _values(_parser().parse_override(f"key={text}"))
    except (HydraException, ValueError):
        return text
    return values[0] if len(values) == 1 and not isinstance(values[0], str) else text


def _split(text: str) -> list[str]:
    """Split at each comma that is neither escaped nor inside brackets."""
    parts = [""]
    depth = 0
    for piece in re.findall(r"\\,|.", text, re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        if piece == "," and depth <= 0:
            parts.append("")
        else:
            parts[-1] += "," if piece == r"\," and depth <= 0 else piece
    return parts if depth <= 0 else text.split(",")


def _free_text(text: str) -> list[str | None] | None:
    """The values in `text`, unparsed. None if quotes or a function call for Hydra's parser."""
    choice = re.fullmatch(r"choice\((.*)\)", text)
    parts = [part.strip() for part in _split(choice[1])] if choice else _split(text)
    if any(re.match(r"""['"]|(glob|range|interval|sort|shuffle|tag)\(.*\)$""", p) for p in parts):
        return None
    return [None if part == "null" else part for part in parts]


@dataclass
class OverrideReader:
    options_of: Callable[[str], list[str]]  # a config group's; none for any other key
    added: set[str] = field(default_factory=set)  # the keys that came with + or ++

    def grid(self, words: list[str]) -> ParameterGrid:
        grid: ParameterGrid = {}
        for word in words:
            key, equals, text = word.lstrip("+").partition("=")
            if key.startswith("~"):
                raise InputError(
                    f"{key}: a key cannot be deleted here. Leave it out for its default, or write "
                    f"{key[1:]}=null where it is optional."
                )
            if not equals or not key:
                raise InputError(f"Cannot read {word!r}. Write key=value; --help lists the keys.")
            if re.match(r"hydra\b", key) and key not in (MODE, RUN_DIR, SWEEP_DIR):
                raise refusal(key)
            if word.startswith("+"):
                self.added.add(key)
            grid[key] = (key in TEXT_KEYS and _free_text(text)) or self._parsed(key, text)
            if not grid[key]:
                raise InputError(f"{word} has no values. Give at least one.")
        return grid

    def _parsed(self, key: str, text: str) -> list[Any]:
        word = f"{key}={text}"
        try:
            override = _parser().parse_override(word)
            pattern = override.value()
            if isinstance(pattern, Glob):
                options = self.options_of(key)
                if not options:
                    raise InputError(f"{word}: {key} is no config group. List its values.")
                return pattern.filter([name for name in options if "/" not in name])
            if override.is_sweep_override() and not override.is_discrete_sweep():
                raise InputError(f"{word}: a sweep needs a list of values, as in {key}=1,10.")
            values = _values(override)
        except HydraException:
            raise InputError(
                f"Cannot read {word!r}. Write key=value, key=a,b or key=[a,b], and quote a value "
                "that has spaces."
            ) from None
        return [str(v) if key in TEXT_KEYS and v is not None else v for v in values]
