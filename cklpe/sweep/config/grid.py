"""From a command line to the resolved config of each point of its grid."""

import itertools
import math
import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cklpe.errors import InputError, suggest
from cklpe.sweep.config import hydra_keys
from cklpe.sweep.config.composer import Composed, Composer
from cklpe.sweep.config.instances import instance_grids
from cklpe.sweep.config.overrides import OverrideReader, ParameterGrid
from cklpe.sweep.config.points import GridPoint, PointConfigs
from cklpe.sweep.config.schema import RULES, SWEEP_KEYS, flatten

_MOST_CELLS = 10_000


def _study_grids(
    study: Any, reader: OverrideReader, given: ParameterGrid
) -> Iterator[ParameterGrid]:
    """The study's problems crossed with its methods; what the command line gives wins."""
    problems = instance_grids(Path(study["instances"])) if study["instances"] else []
    problems += [reader.grid(shlex.split(line)) for line in study["problems"]]
    methods = [reader.grid(shlex.split(line)) for line in study["methods"]]
    for problem in [{}] if "problem" in given or not problems else problems:
        for method in methods or [{}]:
            yield problem | method | given


def _check_sweeps(given: ParameterGrid, multirun: bool) -> None:
    for key, values in given.items():
        if len(values) == 1:
            continue
        if key == "budgets" and not isinstance(values[0], list):
            raise InputError("budgets takes a list. Write it as budgets=[100,1000].")
        if key.split(".")[0] in (*SWEEP_KEYS, "experiment", "hydra"):
            raise InputError(f"{key} is the same for a whole sweep. Give one value, in quotes.")
        if not multirun:
            raise InputError(f"{key} has several values. Add -m to run them as a sweep.")


def _first(grid: ParameterGrid) -> GridPoint:
    return {key: values[0] for key, values in grid.items()}


def _with_hydra_keys(
    given: ParameterGrid, composed: Composed, reader: OverrideReader, multirun: bool
) -> ParameterGrid:
    """`given`, with what Hydra's own settings add to it and without those settings."""
    in_files = composed.hydra
    typed = {key: value for key, value in _first(given).items() if key.startswith("hydra.")}
    multirun = hydra_keys.is_multirun(in_files | typed) or multirun
    params = in_files.get(hydra_keys.PARAMS) or {}
    if params and not multirun:
        raise InputError(f"{hydra_keys.PARAMS} describes a sweep. Add -m, or hydra.mode: MULTIRUN.")
    grid = reader.grid([f"{key}={value}" for key, value in params.items()]) | given
    _check_sweeps(grid, multirun)
    folder = hydra_keys.output_dir(typed, multirun)
    if folder and "output_dir" in grid:
        raise InputError("hydra.run.dir and hydra.sweep.dir stand for output_dir. Give only one.")
    plain: Any = OmegaConf.to_container(composed.config)
    if not folder and plain["output_dir"] is None:
        folder = hydra_keys.output_dir(in_files, multirun)
    if folder:
        grid.setdefault("output_dir", [folder])
    return {key: values for key, values in grid.items() if key not in typed}


def _refuse_varying(settings: list[dict[str, Any]]) -> None:
    for other in settings:
        for key in sorted(other.keys() | settings[0].keys()):
            if other.get(key) != settings[0].get(key):
                raise InputError(
                    f"{key} is the same for a whole sweep, but differs between its "
                    "cells. Give it one value."
                )


def _configs(composer: Composer, words: list[str], multirun: bool) -> list[dict[str, Any]]:
    reader = OverrideReader(composer.options)
    given = reader.grid(words)
    configs = PointConfigs(composer, reader.added)
    first = composer.at(_first(given))
    given = _with_hydra_keys(given, first, reader, multirun)
    study = OmegaConf.to_container(configs.unresolved(_first(given)).study, resolve=True)
    grids = list(_study_grids(study, reader, given))
    size = sum(math.prod(map(len, grid.values())) for grid in grids)
    if size > _MOST_CELLS:
        raise InputError(f"The grid has {size:,} cells. Split it into sweeps of {_MOST_CELLS:,}.")
    points = [
        dict(zip(grid, values, strict=True))
        for grid in grids
        for values in itertools.product(*grid.values())
    ]
    known = dict.fromkeys(key for point in points for key in configs.keys(point))
    for key in itertools.chain(*grids):
        # A study may set options of a choice that the command line has replaced.
        if key not in known and (key in given or key not in RULES):
            raise InputError(f"{key} is not a key of this config. {suggest(key, known)}")
    resolved = [configs.resolved(point) for point in points]
    _refuse_varying([first.hydra, *(composer.at(point).hydra for point in points)])
    wide = [key for key in SWEEP_KEYS if key != "study"]
    _refuse_varying([flatten({key: config[key] for key in wide}) for config in resolved])
    return resolved


def _explained(error: Exception) -> InputError:
    text = str(error).strip() or str(error.__cause__)
    if found := re.search(r"Could not (?:find|override) '(hydra/\w+)", text):
        return hydra_keys.refusal(found[1])
    if found := re.search(r"Key '(\w+)' not in 'Config'", text):
        return InputError(
            f"{found[1]} is not a key of this config. If it is a config group of yours, start its "
            "files with the line `# @package _global_`, and set only keys that --help lists."
        )
    if isinstance(error, yaml.YAMLError):
        return InputError(f"A config file is not valid YAML: {' '.join(text.split())}")
    key = getattr(error, "full_key", None)
    where = f" at {key}" if key else ""
    return InputError(f"The config is not valid{where}: {text.splitlines()[0]}")


def compose_grid(composer: Composer, words: list[str], *, multirun: bool) -> list[dict[str, Any]]:
    """The resolved and checked config of every point in the grid that `words` describe."""
    try:
        return _configs(composer, words, multirun)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explained(error) from None
    except RecursionError:
        raise InputError(
            "A config file includes itself through its defaults. If it extends a built-in file of "
            "the same name, rename it."
        ) from None
