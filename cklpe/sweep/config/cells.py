"""Turning a command line into checked cells, before any work starts."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from cklpe.errors import InputError, suggest, without_passwords
from cklpe.method.design.allocation import ALLOCATIONS
from cklpe.method.design.clustering import CLUSTERINGS
from cklpe.method.design.one_shot import DESIGNS
from cklpe.method.estimate.estimators import ESTIMATORS
from cklpe.simulation.engines.sequential_by_arm import SEQUENTIAL
from cklpe.simulation.pipeline import RESULTS_VERSION
from cklpe.simulation.plugins.function import Plugin, PluginError
from cklpe.simulation.problems import FIXED_ARMS, GENERATORS
from cklpe.simulation.settings import Component, Settings
from cklpe.sweep.config.built_problem import BuiltProblem
from cklpe.sweep.config.combinations import why_impossible
from cklpe.sweep.config.composer import Composer
from cklpe.sweep.config.costs import driver_bytes, refuse_unless_fits, task_bytes
from cklpe.sweep.config.files_problem import load_files_problem
from cklpe.sweep.config.grid import compose_grid
from cklpe.sweep.config.labels import label_cells
from cklpe.sweep.config.plugin_finder import PluginFinder
from cklpe.sweep.config.schema import (
    PROBLEM_SETTINGS,
    SWEEP_KEYS,
    RayConfig,
    StudyConfig,
    TrackingConfig,
    flatten,
)
from cklpe.sweep.config.trained_problem import load_trained_problem
from cklpe.sweep.execution.head import chosen_address
from cklpe.sweep.execution.limits import usable_bytes

_TRAINED = ("digits", "classification")
# Keys that came after format 1. At these values, stored results keep their names.
_ADDED_DEFAULTS = (("choose_contexts", False), ("problem.contexts", None), ("stopping", "none"))
_IMPLEMENTED = {
    "problem": [*GENERATORS, "files", *_TRAINED],
    "clustering": list(CLUSTERINGS),
    "design": [*DESIGNS, *SEQUENTIAL],
    "estimator": list(ESTIMATORS),
    "allocation": list(ALLOCATIONS),
    "stopping": ["none", "anytime"],
}


@dataclass(frozen=True, eq=False)
class SweepCell:
    """One point of a sweep's grid: a method on a problem."""

    problem_label: str
    method_label: str
    config: dict[str, Any]
    settings: Settings
    built: BuiltProblem | None  # None where the problem is generated from the settings

    @property
    def name(self) -> str:
        return f"{self.problem_label} {self.method_label}"

    @property
    def params(self) -> dict[str, Any]:
        return _params(self.config)

    @property
    def config_yaml(self) -> str:
        return without_passwords(yaml.safe_dump(self.config, sort_keys=False, allow_unicode=True))

    @property
    def task_bytes(self) -> int:
        return task_bytes(self.settings, len(self.config["budgets"]))

    @property
    def results_key(self) -> str:
        """Names all that decides the result of one seed at one budget."""
        contents = self.built and self.built.digest
        return _digest(RESULTS_VERSION, _library_series(), self.settings.identity, contents)

    @property
    def key(self) -> str:
        """Names the whole cell: its seeds and budgets too."""
        params = {key: v for key, v in self.params.items() if (key, v) not in _ADDED_DEFAULTS}
        return _digest(self.results_key, params)

    @property
    def problem_key(self) -> str:
        """Equal for cells that see the same instance."""
        settings = self.settings
        size = settings.policies, settings.arms, settings.instance_seed
        return self.built.digest if self.built else _digest(asdict(settings.problem), size)

    @property
    def impossible(self) -> str | None:
        """Why this cell cannot exist, and what would make it."""
        return why_impossible(self.settings, self.built.problem if self.built else None)


@dataclass(frozen=True)
class Sweep:
    cells: list[SweepCell]
    output_dir: str | None
    ray: RayConfig
    tracking: TrackingConfig
    study: StudyConfig
    notes: list[str]


@cache
def _library_series() -> list[list[str]]:
    """A new minor version of these may draw or cluster differently from the same seed."""
    return [version(name).split(".")[:2] for name in ("numpy", "scikit-learn", "kmedoids")]


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def _params(config: dict[str, Any]) -> dict[str, Any]:
    return flatten({key: value for key, value in config.items() if key not in SWEEP_KEYS})


def _component(group: dict[str, Any], *not_options: str) -> Component:
    if "_target_" in group:
        return Component(group["name"])  # its options are in its `Plugin`
    options = {key: value for key, value in group.items() if key not in ("name", *not_options)}
    return Component(group["name"], options)


def _context_count(problem: dict[str, Any], built: BuiltProblem | None) -> int:
    """0 without contexts, as the names of stored results tell that from one context."""
    if built:
        return built.problem.shape[1] if built.problem.contexts else 0
    return problem["segments"] if problem["name"] == "segments" else 0


def _settings(
    config: dict[str, Any], built: BuiltProblem | None, plugins: dict[str, Plugin]
) -> Settings:
    for group, names in _IMPLEMENTED.items():
        name = config[group].get("name")
        if group not in plugins and name not in names:
            raise InputError(f"{group} {name!r} is not implemented. {suggest(str(name), names)}")
    problem = config["problem"]
    unused = () if problem.get("contexts") else ("contexts",)  # see `_ADDED_DEFAULTS`
    named_counts = {"auto": None, "all": config["policies"]}
    return Settings(
        problem=_component(problem, *PROBLEM_SETTINGS, *unused),
        # A problem that the driver could not build is left to the tasks, which fail its cells.
        resample=problem.get("resample", False) or ("problem" in plugins and not built),
        instance_seed=problem.get("seed", 0),
        r_star=problem["r_star"],
        clusters=named_counts.get(config["clusters"], config["clusters"]),
        clustering=_component(config["clustering"]),
        design=_component(config["design"]),
        estimator=config["estimator"]["name"],
        allocation=config["allocation"]["name"],
        contexts=_context_count(problem, built),
        choose_contexts=config["choose_contexts"],
        features="estimator" in plugins or config["estimator"].get("features", True),
        stopping=None if config["stopping"]["name"] == "none" else _component(config["stopping"]),
        plugins=plugins,
        **{key: config[key] for key in ("policies", "arms", "repeats", "seed", "epsilon", "delta")},
    )


def _cells(configs: list[dict[str, Any]], finder: PluginFinder) -> list[SweepCell]:
    """The distinct cells. Each config gets the sizes that its problem dictates."""
    # For this sweep alone, as a file may be edited before the next.
    load_files = cache(load_files_problem)
    load_trained = cache(load_trained_problem)
    distinct: dict[str, tuple[dict[str, Any], Settings, BuiltProblem | None]] = {}
    for config in configs:
        problem = config["problem"]
        name = problem.get("name")
        config["budgets"] = sorted(set(config["budgets"]))
        config["arms"] = FIXED_ARMS.get(name, config["arms"])
        built = None
        if name == "files":
            built = load_files(problem["policies"], problem["rewards"], problem.get("contexts"))
        elif name in _TRAINED:
            options = _component(problem, "label", "r_star").options
            built = load_trained(config["policies"], **options)
        plugins = finder.of(config)
        if "problem" in plugins:
            outcome = finder.problem(plugins["problem"], config)
            if isinstance(outcome, PluginError):
                plugins["problem"] = replace(plugins["problem"], failure=str(outcome))
            else:
                built = outcome
        if built:
            config["policies"], _, config["arms"] = built.problem.shape
        distinct.setdefault(_digest(config), (config, _settings(config, built, plugins), built))
    labels = label_cells([_params(config) for config, _, _ in distinct.values()])
    labelled = zip(labels, distinct.values(), strict=True)
    return [SweepCell(problem, method, *rest) for (problem, method), rest in labelled]


def plan_sweep(words: list[str], *, multirun: bool, config_dirs: Sequence[Path] = ()) -> Sweep:
    """The sweep that the overrides in `words` describe. Starts nothing."""
    composer = Composer(config_dirs)
    configs = compose_grid(composer, words, multirun=multirun)
    cells = _cells(configs, PluginFinder(composer.own_folders))
    if all(cell.impossible for cell in cells):
        raise InputError(str(cells[0].impossible))

    first = configs[0]
    ray = RayConfig(**first["ray"])
    joins = chosen_address(ray.address) is not None
    if joins and ray.cpus:
        raise InputError("ray.cpus sizes a local Ray. Leave it out when joining a cluster.")
    memory = usable_bytes()
    for cell in cells:
        if not cell.impossible:
            needed = driver_bytes(cell.settings) if joins else cell.task_bytes
            refuse_unless_fits(cell.name, needed, memory, "this machine")

    notes = list(dict.fromkeys(note for cell in cells if cell.built for note in cell.built.notes))
    notes += sorted(composer.notes)
    if len(cells) < len(configs):
        notes.append(f"{len(configs) - len(cells)} points of the grid repeat others and run once.")
    tracking = TrackingConfig(**first["tracking"])
    study = StudyConfig(**first["study"])
    return Sweep(cells, first["output_dir"], ray, tracking, study, notes)
