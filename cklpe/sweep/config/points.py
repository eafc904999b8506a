"""The config at one point of a grid: its groups, with the point's values set on a copy."""

import copy
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from cklpe.errors import InputError, suggest
from cklpe.sweep.config.composer import Composer, plugin_name
from cklpe.sweep.config.overrides import TEXT_KEYS, as_typed
from cklpe.sweep.config.schema import GROUPS, PROBLEM_SETTINGS, RULES, check_value, flatten

GridPoint = dict[str, Any]
_INSTANCE_DEFAULTS = {"seed": 0, "resample": False}


def _is_users(key: str, plugin_groups: set[str]) -> bool:
    """Whether `key` is an option of a user's function, to which no rule of ours applies."""
    group, _, option = key.partition(".")
    return group in plugin_groups and not (group == "problem" and option in PROBLEM_SETTINGS)


def _check(plain: dict[str, Any], plugin_groups: set[str]) -> None:
    """Refuse bad keys and values. Text that stands for a number is replaced by that number."""
    for key, value in flatten(plain).items():
        if _is_users(key, plugin_groups):
            continue
        group, _, option = key.partition(".")
        if group in GROUPS and option and key not in RULES:
            hint = suggest(key, [known for known in RULES if known.startswith(group)] or [group])
            raise InputError(f"{key} is not a key of this config. {hint}")
        if key in RULES and isinstance(value, str) and not RULES[key].accepts(value):
            value = as_typed(value)
            section = plain[group] if option else plain
            section[option or key] = value
        check_value(key, value)


class PointConfigs:
    def __init__(self, composer: Composer, added: set[str]) -> None:
        self._composer = composer
        self._added = added
        self._clock = OmegaConf.create()  # keeps what `${now:...}` gave, for all cells alike

    def _plugin_groups(self, point: GridPoint) -> set[str]:
        """The groups in which `point` names a user's function."""
        config = self._composer.at(point).config
        named = {group for group in GROUPS if f"{group}._target_" in point.keys() & self._added}
        return named | {group for group in GROUPS if "_target_" in config[group]}

    def keys(self, point: GridPoint) -> list[str]:
        """Those that `point` can set. A + adds an option to a user's function, and no other key."""
        plugin_groups = self._plugin_groups(point)
        plain: Any = OmegaConf.to_container(self._composer.at(point).config)
        keys = [*flatten(plain), *(key for key in self._added if _is_users(key, plugin_groups))]
        keys += [f"problem.{key}" for key in _INSTANCE_DEFAULTS if "problem" in plugin_groups]
        return [*keys, "experiment", *filter(self._composer.options, point)]

    def unresolved(self, point: GridPoint) -> DictConfig:
        """Leaves out the options that the point's choice of groups does not have."""
        config = copy.deepcopy(self._composer.at(point).config)
        plugin_groups = self._plugin_groups(point)
        known = self.keys(point)
        for key, value in point.items():
            if key in known and not self._composer.options(key):
                if not _is_users(key, plugin_groups) and "${" not in str(value):
                    check_value(key, value)
                elif _is_users(key, plugin_groups) and key in TEXT_KEYS and value:
                    value = as_typed(value)  # it was read as the built-in key of that name
                OmegaConf.update(config, key, value, force_add=key.split(".")[0] in plugin_groups)
        for group in plugin_groups:
            node = config[group]
            with open_dict(node):
                node.name = plugin_name(group, node, self._composer.at(point).choices[group])
                if group == "problem":
                    for key, value in _INSTANCE_DEFAULTS.items():
                        node.setdefault(key, value)
        return config

    def resolved(self, point: GridPoint) -> dict[str, Any]:
        """Plain, checked values, with every `${...}` filled in."""
        config = self.unresolved(point)
        OmegaConf.copy_cache(self._clock, config)
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        OmegaConf.copy_cache(config, self._clock)
        # The order of keys is that of the words in a cell's name, and of the summary's columns.
        plain["problem"] |= {key: plain["problem"].pop(key) for key in ("label", "r_star")}
        _check(plain, self._plugin_groups(point))
        return plain
