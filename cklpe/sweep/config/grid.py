"""Composing one resolved config per point of a grid, with Hydra."""

import copy
import itertools
import math
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cklpe.errors import InputError, suggest
from cklpe.resources import resource_folder
from cklpe.sweep.config.instances import instance_grids
from cklpe.sweep.config.overrides import Grid, parse_overrides
from cklpe.sweep.config.schema import GROUPS, SWEEP_KEYS, Config, check_value, flatten

_MOST_CELLS = 10_000
_CHOICE_KEYS = (*GROUPS, "experiment")

ConfigStore.instance().store(name="schema", node=Config)


class _Composer:
    """Hydra composes each choice of groups once, as that is slow; values are then set on a copy."""

    def __init__(self, config_dir: Path | None) -> None:
        if config_dir and not config_dir.is_dir():
            raise InputError(f"--config-dir {config_dir} is not a folder. Check the path.")
        self._folders = [resource_folder("conf"), *([config_dir.resolve()] if config_dir else [])]
        self._composed: dict[tuple[str, ...], DictConfig] = {}

    def _groups(self, point: dict[str, Any]) -> DictConfig:
        choices = tuple(f"{key}={point[key]}" for key in _CHOICE_KEYS if key in point)
        if choices not in self._composed:
            for key in set(_CHOICE_KEYS) & set(point):
                files = (path for folder in self._folders for path in folder.glob(f"{key}/*.yaml"))
                known = sorted(path.stem for path in files)
                if point[key] not in known:
                    hint = suggest(str(point[key]), known)
                    raise InputError(f"{key}={point[key]} is not known. {hint}")
            search = [f"hydra.searchpath=['file://{folder}']" for folder in self._folders[1:]]
            with initialize_config_dir(str(self._folders[0]), version_base="1.3"):
                self._composed[choices] = compose("config", [*choices, *search])
        return self._composed[choices]

    def keys(self, point: dict[str, Any]) -> list[str]:
        return [*flatten(self._groups(point)), "experiment"]

    def resolved(self, point: dict[str, Any]) -> dict[str, Any]:
        """The config at `point`, leaving out options that its choice of groups does not have."""
        config = copy.deepcopy(self._groups(point))
        for key in set(self.keys(point)).intersection(point).difference(_CHOICE_KEYS):
            if "${" not in str(point[key]):
                check_value(key, point[key])
            OmegaConf.update(config, key, point[key])
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        for key, value in flatten(plain).items():
            check_value(key, value)
        return plain


def _study_grids(study: dict[str, Any], given: Grid) -> Iterator[Grid]:
    """The study's problems crossed with its methods; what the command line gives wins."""
    problems = instance_grids(Path(study["instances"])) if study["instances"] else []
    problems += [parse_overrides(shlex.split(line)) for line in study["problems"]]
    methods = [parse_overrides(shlex.split(line)) for line in study["methods"]]
    for problem in [{}] if "problem" in given or not problems else problems:
        for method in methods or [{}]:
            yield problem | method | given


def _check_sweeps(given: Grid, multirun: bool) -> None:
    for key, values in given.items():
        if len(values) == 1:
            continue
        if key == "budgets" and not isinstance(values[0], list):
            raise InputError("budgets takes a list. Write it as budgets=[100,1000].")
        if key.split(".")[0] in (*SWEEP_KEYS, "experiment"):
            raise InputError(f"{key} is the same for a whole sweep. Give one value, in quotes.")
        if not multirun:
            raise InputError(f"{key} has several values. Add -m to run them as a sweep.")


def compose_grid(
    words: list[str], *, multirun: bool, config_dir: Path | None = None
) -> list[dict[str, Any]]:
    """The resolved and checked config of every point in the grid that `words` describe."""
    given = parse_overrides(words)
    _check_sweeps(given, multirun)
    composer = _Composer(config_dir)
    try:
        sweep_wide = {
            key: values[0]
            for key, values in given.items()
            if key.split(".")[0] in (*SWEEP_KEYS, "experiment")
        }
        grids = list(_study_grids(composer.resolved(sweep_wide)["study"], given))
        size = sum(math.prod(map(len, grid.values())) for grid in grids)
        if size > _MOST_CELLS:
            raise InputError(
                f"The grid has {size:,} cells. Split it into sweeps of {_MOST_CELLS:,}."
            )
        points = [
            dict(zip(grid, values, strict=True))
            for grid in grids
            for values in itertools.product(*grid.values())
        ]
        known = {key: None for point in points for key in composer.keys(point)}
        for key in {key: None for grid in grids for key in grid if key not in known}:
            raise InputError(f"{key} is not a key of this config. {suggest(key, known)}")
        return [composer.resolved(point) for point in points]
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(f"The config is not valid: {str(error).splitlines()[0]}") from None
