"""Hydra's part of a config: finding the files of its groups and merging them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from omegaconf import DictConfig, OmegaConf, open_dict

from cklpe.errors import InputError, suggest
from cklpe.resources import resource_folder
from cklpe.sweep.config.hydra_keys import changed_settings
from cklpe.sweep.config.schema import GROUPS, Config

_OURS = resource_folder("conf")
_LISTED = (*GROUPS, "experiment")  # in the defaults of config.yaml
# Under a name of its own, since a user's folder is searched first and may hold a config.yaml.
_PRIMARY = "cklpe_primary"

ConfigStore.instance().store(name="schema", node=Config)
ConfigStore.instance().store(name=_PRIMARY, node=OmegaConf.load(_OURS / "config.yaml"))


@dataclass(frozen=True)
class Composed:
    config: DictConfig
    choices: dict[str, Any]  # the option that each group took
    hydra: dict[str, Any]  # the `hydra.*` keys that its files set


@cache
def _plain_hydra() -> DictConfig:
    with initialize_config_dir(str(_OURS), version_base="1.3"):
        return compose(return_hydra_config=True).hydra


def _is_built_in(group: str, name: Any) -> bool:
    return (_OURS / group / f"{name}.yaml").is_file()


def plugin_name(group: str, values: Any, choice: str) -> str:
    """A user's function's name: never a built-in's, whose results and theory it would be given."""
    target = str(values["_target_"])
    names = values.get("name"), choice, target.rpartition(".")[2]
    return next((str(n) for n in names if n and not _is_built_in(group, n)), target)


class Composer:
    """Composes each choice of groups once, as that is slow. A user's files come before ours."""

    def __init__(self, config_dirs: Sequence[Path]) -> None:
        for folder in config_dirs:
            if not folder.is_dir():
                raise InputError(f"--config-dir {folder} is not a folder. Check the path.")
        self.own_folders = [f.resolve() for f in config_dirs if f.resolve() != _OURS]
        self._folders = [*self.own_folders, _OURS]
        self._composed: dict[tuple[tuple[str, str], ...], Composed] = {}
        self.notes = {
            f"{path} is not read. Put its values in experiment/NAME.yaml, and add +experiment=NAME."
            for folder in self.own_folders
            for path in folder.glob("config.yaml")
        }

    @cached_property
    def _options(self) -> dict[str, set[str]]:
        """By group. An option in a subfolder is also one of the groups around it."""
        options: dict[str, set[str]] = {}
        for folder in self._folders:
            for path in folder.glob("[!.]*/**/*.yaml"):
                parts = path.relative_to(folder).with_suffix("").parts
                for cut in range(1, len(parts)):
                    options.setdefault("/".join(parts[:cut]), set()).add("/".join(parts[cut:]))
        return options

    def options(self, key: str) -> list[str]:
        """The names that the config group `key` can take; none for any other key."""
        is_value = key in Config.__annotations__ and key not in GROUPS
        return [] if is_value else sorted(self._options.get(key, ()))

    def at(self, point: dict[str, Any]) -> Composed:
        """The groups that `point` chooses, without its other values."""
        chosen = {key: value for key, value in point.items() if self.options(key)}
        name = tuple(sorted((key, str(value)) for key, value in chosen.items()))
        if name not in self._composed:
            self._composed[name] = self._with(chosen)
        return self._composed[name]

    def _with(self, chosen: dict[str, Any]) -> Composed:
        for key, value in chosen.items():
            if str(value) not in self.options(key):
                hint = suggest(str(value), self.options(key))
                raise InputError(f"{key}={value} is not known. {hint}")
        listed = {key: value for key, value in chosen.items() if key in _LISTED}
        # Hydra wants a + before exactly those groups that no defaults list names.
        known = _LISTED if listed == chosen else self.at(listed).choices
        words = [f"{k}='{v}'" if k in known else f"+{k}='{v}'" for k, v in chosen.items()]
        config = self._compose(words)
        choices = dict(config.hydra.runtime.choices)
        hydra = changed_settings(config.hydra, _plain_hydra()) if self.own_folders else {}
        with open_dict(config):
            del config["hydra"]
            for group in GROUPS:
                if not OmegaConf.is_dict(config[group]):
                    raise InputError(
                        f"{group} is a config group, and a file sets it to a value. "
                        f"Write `- override /{group}: NAME` in that file's defaults."
                    )
        for group, option in choices.items():
            places = (folder / group / f"{option}.yaml" for folder in self._folders)
            files = [path for path in places if path.is_file()]
            if len(files) > 1 and _is_built_in(group, option):
                self.notes.add(f"{files[0]} takes the place of the built-in {group}={option}.")
        return Composed(config, choices, hydra)

    def _compose(self, overrides: list[str]) -> DictConfig:
        first, *others = self._folders
        quoted = ("'file://" + folder.as_posix().replace("'", r"\'") + "'" for folder in others)
        with initialize_config_dir(str(first), version_base="1.3"):
            search = f"hydra.searchpath=[{','.join(quoted)}]"
            return compose(_PRIMARY, [*overrides, search], return_hydra_config=True)
