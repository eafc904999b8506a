"""Hydra's own settings: the few that have a meaning here, and a refusal for each of the others."""

from collections.abc import Iterator
from typing import Any

from omegaconf import DictConfig, OmegaConf

from cklpe.errors import InputError

MODE = "hydra.mode"
PARAMS = "hydra.sweeper.params"
RUN_DIR = "hydra.run.dir"
SWEEP_DIR = "hydra.sweep.dir"
# Hydra fills these in while it composes.
_RECORDS = ("runtime", "overrides", "searchpath", "job.override_dirname", "job.config_name")
_INSTEAD = {
    "launcher": "Ray runs the cells: use ray.address or ray.cpus.",
    "sweeper": f"A sweep is a grid: write -m key=a,b, or {PARAMS} in an experiment file.",
    "searchpath": "Use --config-dir, once for each folder.",
}


def refusal(key: str) -> InputError:
    part = key.replace("/", ".").removeprefix("hydra.").partition(".")[0]
    usual = "Hydra only composes the configs: use output_dir, ray.* and tracking.*."
    return InputError(f"{key} has no effect here. {_INSTEAD.get(part, usual)}")


def _changes(key: str, value: Any, plain: Any) -> Iterator[tuple[str, Any]]:
    if value == plain or key.removeprefix("hydra.") in _RECORDS:
        return
    if isinstance(value, dict) and key != PARAMS:
        for name, inner in value.items():
            yield from _changes(f"{key}.{name}", inner, (plain or {}).get(name))
    else:
        yield key, value


def changed_settings(hydra: DictConfig, plain: DictConfig) -> dict[str, Any]:
    """What config files have set under `hydra`, where `plain` is that node without them."""
    both = (OmegaConf.to_container(node, enum_to_str=True) for node in (hydra, plain))
    changes = dict(_changes("hydra", *both))
    for key in changes:
        if key not in (MODE, PARAMS, RUN_DIR, SWEEP_DIR):
            raise refusal(key)
    return changes


def is_multirun(settings: dict[str, Any]) -> bool:
    mode = settings.get(MODE) or "RUN"
    if mode not in ("RUN", "MULTIRUN"):
        raise InputError(f"{MODE}={mode} is not valid. Give RUN or MULTIRUN.")
    return mode == "MULTIRUN"


def output_dir(settings: dict[str, Any], multirun: bool) -> str | None:
    """Either of Hydra's two folders serves as `output_dir`; of both, the one that it would use."""
    first, second = (SWEEP_DIR, RUN_DIR) if multirun else (RUN_DIR, SWEEP_DIR)
    return settings.get(first) or settings.get(second)
