"""From a config group with a `_target_` to a user's function, checked before any work starts."""

import inspect
import json
import sys
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from cklpe.errors import InputError, suggest
from cklpe.simulation.pipeline import instance_rng
from cklpe.simulation.plugins import adapters
from cklpe.simulation.plugins.function import Plugin, PluginError
from cklpe.simulation.plugins.user_modules import UserModules, forget_user_modules
from cklpe.simulation.problems import Problem
from cklpe.sweep.config.built_problem import BuiltProblem, digest_of
from cklpe.sweep.config.local_code import code_folders, gather
from cklpe.sweep.config.schema import GROUPS, PROBLEM_SETTINGS

# `_partial_` and `_convert_` ask Hydra for what happens here anyway.
_NOT_OPTIONS = ("name", "_target_", "_code_", "_partial_", "_convert_")


def _importable(name: str) -> bool:
    try:
        return find_spec(name) is not None
    except (ImportError, ValueError):
        return False


def _installed_version(module: str) -> str:
    """A digest of an imported module's text and of its library's version."""
    file = getattr(sys.modules[module], "__file__", None)
    release = getattr(sys.modules[module.partition(".")[0]], "__version__", None)
    return digest_of((str(release), file and Path(file).read_bytes()))[:16]


def _options(group: str, values: dict[str, Any]) -> dict[str, Any]:
    ours = (*_NOT_OPTIONS, *(PROBLEM_SETTINGS if group == "problem" else ()))
    options = {key: value for key, value in values.items() if key not in ours}
    for key, value in options.items():
        if key in ("_args_", "_recursive_") or (isinstance(value, dict) and "_target_" in value):
            raise InputError(
                f"{group}.{key} is not supported, as no objects are built from a config. Give the "
                "function plain values by keyword."
            )
    return options


def _check_signature(group: str, plugin: Plugin) -> None:
    function = plugin.load()
    arguments = adapters.ARGUMENTS[group]
    if not callable(function) or inspect.isclass(function):
        raise InputError(f"{group}._target_={plugin.target} is not a function. Name one.")
    try:
        inspect.signature(function).bind(*arguments, **plugin.options)
    except TypeError as error:
        call = ", ".join([*arguments, *(f"{key}=..." for key in plugin.options)])
        raise InputError(
            f"{plugin.place} cannot be called as the {group}, with ({call}): {error}. Change its "
            "parameters, or the keys beside its _target_."
        ) from None
    except ValueError:
        pass  # a compiled function may not tell its parameters


class PluginFinder:
    """Reads each file once, so that all cells of a sweep run the same code."""

    def __init__(self, config_dirs: Sequence[Path]) -> None:
        forget_user_modules()
        self._folders = code_folders(config_dirs)
        self._found: dict[str, Plugin] = {}
        self._problems: dict[str, BuiltProblem | PluginError] = {}

    def _locate(self, group: str, target: str) -> Plugin:
        """Split `target` into a module and an attribute. A user's file wins over a library."""
        parts = target.split(".")
        if len(parts) < 2 or not all(map(str.isidentifier, parts)) or parts[-1] == "py":
            raise InputError(
                f"{group}._target_={target} is not valid. Write MODULE.FUNCTION, as in "
                "mine.tempered for the function tempered in mine.py."
            )
        splits = [(".".join(parts[:n]), ".".join(parts[n:])) for n in range(len(parts) - 1, 0, -1)]
        for module, attribute in splits:
            code = gather(module, self._folders)
            if code.sources:
                return Plugin(module, attribute, {}, code, code.digest)
        for module, attribute in splits:
            if _importable(module):
                return Plugin(module, attribute, {}, UserModules({}), "")
        raise InputError(
            f"{group}._target_={target}: there is no {'/'.join(parts[:-1])}.py. Put it beside "
            "the config folder, in it, or in the working folder."
        )

    def _find(self, group: str, target: str) -> Plugin:
        plugin = self._locate(group, target)
        try:
            replace(plugin, attribute="__name__").load()  # the module alone, for its own errors
            module = plugin.code.module(plugin.module)
            first = plugin.attribute.split(".")[0]
            if not hasattr(module, first):
                known = [n for n, value in vars(module).items() if callable(value) and n[0] != "_"]
                raise InputError(
                    f"{group}._target_={target}: {getattr(module, '__file__', plugin.module)} has "
                    f"no {first}. {suggest(first, known) if known else 'Define it there.'}"
                )
            plugin.load()
        except PluginError as error:
            raise InputError(f"Cannot import {group}._target_={target}: {error}") from None
        return replace(plugin, version=plugin.version or _installed_version(plugin.module))

    def of(self, config: dict[str, Any]) -> dict[str, Plugin]:
        """The user's functions, by group. Writes their versions into `config`, for MLflow."""
        plugins = {}
        for group in (group for group in GROUPS if "_target_" in config[group]):
            if group not in adapters.ARGUMENTS:
                kinds = ", ".join(adapters.ARGUMENTS)
                raise InputError(f"{group} takes no _target_. These groups do: {kinds}.")
            target = str(config[group]["_target_"])
            if target not in self._found:
                self._found[target] = self._find(group, target)
            plugins[group] = replace(self._found[target], options=_options(group, config[group]))
            _check_signature(group, plugins[group])
            config[group]["_code_"] = plugins[group].version
        return plugins

    def problem(self, plugin: Plugin, config: dict[str, Any]) -> BuiltProblem | PluginError:
        """Built here, as it fixes its own sizes and may read files that no worker can see."""
        seed = config["problem"]["seed"]
        sizes = config["policies"], config["arms"]
        key = json.dumps([plugin.target, plugin.options, seed, sizes], default=repr)
        if key not in self._problems:
            try:
                self._problems[key] = _built(adapters.problem(plugin, instance_rng(seed), *sizes))
            except PluginError as error:
                self._problems[key] = error
        return self._problems[key]


def _built(problem: Problem) -> BuiltProblem:
    rewards = problem.rewards
    contexts = problem.by_context
    header = type(rewards).__name__, problem.shape, problem.contexts is None
    arrays = problem.policies, rewards.means, rewards.variances, contexts.shares, contexts.features
    return BuiltProblem(problem, digest_of(header, *arrays), [])
