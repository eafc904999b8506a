"""The config's types, and the values that each key accepts. Defaults live in conf/."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from omegaconf import MISSING

from cklpe.errors import InputError
from cklpe.simulation.problems import NOISES

LARGEST_BUDGET = 10**13
GROUPS = ("problem", "clustering", "design", "estimator", "allocation", "stopping")
# Keys of a problem that are cklpe's to read, and no options of its function.
PROBLEM_SETTINGS = ("label", "r_star", "seed", "resample")
# Keys that say where a sweep runs, not what it computes.
SWEEP_KEYS = ("output_dir", "ray", "tracking", "study")


@dataclass
class RayConfig:
    address: str | None = MISSING
    cpus: int | None = MISSING
    shard_size: int | None = MISSING


@dataclass
class TrackingConfig:
    uri: str | None = MISSING
    experiment: str = MISSING


@dataclass
class StudyConfig:
    """A study crosses its `problems` with its `methods`; each entry is a line of overrides."""

    description: str = ""
    problems: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    baseline: dict[str, Any] = field(default_factory=dict)
    instances: str | None = MISSING


@dataclass
class Config:
    problem: Any = MISSING
    clustering: Any = MISSING
    design: Any = MISSING
    estimator: Any = MISSING
    allocation: Any = MISSING
    stopping: Any = MISSING
    policies: int = MISSING
    arms: int = MISSING
    clusters: int | str = MISSING
    choose_contexts: bool = MISSING
    budgets: list[int] = MISSING
    seeds: int = MISSING
    repeats: int = MISSING
    seed: int = MISSING
    epsilon: float = MISSING
    delta: float = MISSING
    search_limit: int = MISSING
    output_dir: str | None = MISSING
    ray: RayConfig = field(default_factory=RayConfig)
    tracking: TrackingConfig = field(default_factory=TrackingConfig)
    study: StudyConfig = field(default_factory=StudyConfig)


class Rule(NamedTuple):
    accepts: Callable[[Any], bool]
    wanted: str  # completes "Give ..."


def _whole(least: int, most: int = LARGEST_BUDGET) -> Rule:
    upper = "" if most == LARGEST_BUDGET else f" and at most {most:,}"
    wanted = f"a whole number, {least} or more{upper}"
    return Rule(lambda v: type(v) is int and least <= v <= most, wanted)


def _number(test: Callable[[float], bool], text: str) -> Rule:
    return Rule(lambda v: type(v) in (int, float) and math.isfinite(v) and test(v), text)


def _one_of(*words: str) -> Rule:
    return Rule(lambda v: v in words, " or ".join(words))


def _optional(rule: Rule) -> Rule:
    return Rule(lambda v: v is None or rule.accepts(v), rule.wanted)


def _text(text: str, pattern: str = r".+") -> Rule:
    return Rule(lambda v: isinstance(v, str) and re.fullmatch(pattern, v) is not None, text)


_FLAG = Rule(lambda v: isinstance(v, bool), "true or false")
_POSITIVE = _number(lambda v: v > 0, "a number above 0")
_SPREAD = _number(lambda v: 0 <= v <= 100, "a number from 0 to 100")
_SHARE = _number(lambda v: 0 < v < 1, "a number between 0 and 1, both excluded")
TRACKING_URI = _text(
    "sqlite:///FILE, the http(s):// address of an MLflow server, or a database URI",
    r"sqlite:///[^:?][^?]*|(https?|(postgresql|mysql|mssql)(\+\w+)?)://.+|databricks.*",
)

RULES: dict[str, Rule] = {
    "policies": _whole(1),
    "arms": _whole(2),
    "clusters": Rule(
        lambda v: v in ("all", "auto") or _whole(1).accepts(v),
        "a whole number, 1 or more, or auto or all",
    ),
    "budgets": Rule(
        lambda v: isinstance(v, list) and 0 < len(v) <= 200 and all(map(_whole(1).accepts, v)),
        "a list of up to 200 whole numbers from 1 to 1e13, such as [100,1000]",
    ),
    "choose_contexts": _FLAG,
    "seeds": _whole(1, 10**6),
    "repeats": _whole(1, 10**6),
    "seed": _whole(0),
    "epsilon": _POSITIVE,
    "delta": _SHARE,
    "search_limit": _whole(0),
    "output_dir": _optional(_text("a path")),
    "problem.label": _optional(_text("a name")),
    "problem.r_star": _optional(_POSITIVE),
    "problem.seed": _whole(0),
    "problem.resample": _FLAG,
    "problem.bonus": _one_of("per_group", "per_policy"),
    "problem.noise": _one_of(*NOISES),
    "problem.click_rate": _SHARE,
    "problem.logit_std": _SPREAD,
    "problem.shared_logit_std": _SPREAD,
    "problem.policies": _text("the path of a table of policies"),
    "problem.rewards": _text("the path of a table of rewards"),
    "problem.contexts": _optional(_text("the path of a table of contexts")),
    "problem.segments": _whole(1),
    "problem.table": _text("the path of a table of features and labels"),
    "problem.label_column": _text("the title of a column"),
    "problem.items": _whole(1),
    "problem.exploration": _number(lambda v: 0 <= v <= 1, "a number from 0 to 1"),
    "estimator.features": _FLAG,
    "clustering.starts": _whole(1, 1000),
    "design.uniform_share": _optional(_SHARE),
    "design.fallback_share": _SHARE,
    "design.batches": _whole(1, 1000),
    "stopping.runs": _whole(1, 10**6),
    "stopping.limit": _whole(1, 10**12),
    "ray.address": _optional(_text("HOST:PORT, ray://HOST:PORT or auto")),
    "ray.cpus": _optional(_whole(1, 4096)),
    "ray.shard_size": _optional(_whole(1)),
    "tracking.uri": _optional(TRACKING_URI),
    "tracking.experiment": _text("a name of up to 250 characters", r".{1,250}"),
}


def check_value(key: str, value: Any) -> None:
    if key in RULES and not RULES[key].accepts(value):
        shown = "null" if value is None else value
        raise InputError(f"{key}={shown} is not valid. Give {RULES[key].wanted}.")


def _leaves(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return {key: value}
    return {k: v for sub, inner in value.items() for k, v in _leaves(f"{key}.{sub}", inner).items()}


def flatten(config: Mapping[str, Any]) -> dict[str, Any]:
    """Values by their command-line keys: `design` for a group's name, `design.batches` inside."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, Mapping):
            for sub, inner in value.items():
                name = key if sub == "name" else f"{key}.{sub}"
                flat |= _leaves(name, inner) if key in GROUPS else {name: inner}
        else:
            flat[key] = value
    return flat
