"""A plan, and its folder: `plan.json`, and `schedule.csv` for the rewards."""

import hashlib
import io
import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.atomic import write_bytes, write_error
from cklpe.files.names import escape_formula
from cklpe.method.arrays import Floats, Ints
from cklpe.method.behavior import Behavior
from cklpe.method.design.one_shot import from_recipe
from cklpe.tables.plans.collection import Collection
from cklpe.tables.plans.contexts import InContexts, candidates_as_array

# A plan is written in the lowest version that holds it. 2 adds contexts, and 3 the recipes of the
# loop's batches.
FORMAT_VERSION = 3
PLAN_FILE = "plan.json"
SCHEDULE_FILE = "schedule.csv"
POLICY_FILE = "logging_policy.parquet"
POLICY_TEXT_FILE = "logging_policy.csv"
_FILES = SCHEDULE_FILE, PLAN_FILE, POLICY_FILE, POLICY_TEXT_FILE
_ARRAYS = {"clusters": np.int64, "behaviors": np.float64, "samples": np.int64}
_DAMAGE = (OSError, ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError)


@dataclass(frozen=True, eq=False)
class Plan:
    """What to collect for N policies in M clusters, on K arms. `design` makes one.

    With contexts, the clusters' behavior policies are mixed into one, which `logging_policy` gives
    in full; `behaviors` then has just its share of each arm over all contexts.

    Attributes:
        design: The design's name.
        policies: Their names.
        arms: Their names.
        clusters: (N,) Each policy's cluster, from 0.
        behavior_names: As in the schedule's column `behavior`.
        behaviors: (M, K) The behavior policies.
        samples: (M,) The samples for each cluster.
        largest_weight: The largest importance weight of any policy.
        epsilon: The regret that the samples should keep to, with probability 1 − `delta`.
        delta: The accepted chance of a larger regret.
        noise_sd: The standard deviation of a reward that `epsilon` assumes.
        seed: Of the schedule.
        notes: How the input was read.
        in_contexts: What only a plan with contexts has; otherwise None.

    Example:
        >>> import cklpe
        >>> plan = cklpe.design([[0.9, 0.1], [0.1, 0.9]], budget=100)
        >>> plan.logging_policy["probability"].to_list()
        [0.5, 0.5]
        >>> plan.schedule.columns
        ['arm', 'reward', 'propensity', 'behavior']
        >>> plan.save("plan")
    """

    design: str
    policies: list[str] = field(repr=False)
    arms: list[str] = field(repr=False)
    clusters: Ints = field(repr=False)
    behavior_names: list[str] = field(repr=False)
    behaviors: Floats = field(repr=False)
    samples: Ints
    largest_weight: float
    epsilon: float
    delta: float
    noise_sd: float
    seed: int
    notes: list[str] = field(repr=False)
    in_contexts: InContexts | None = field(default=None, repr=False)

    @property
    def budget(self) -> int:
        """The number of samples."""
        return int(self.samples.sum())

    @cached_property
    def logging_policy(self) -> pl.DataFrame:
        """The table for a service: [context,] arm, probability and behavior, without zeros."""
        return collection_of(self).logging_policy()

    @cached_property
    def schedule(self) -> pl.DataFrame:
        """A row per sample, shuffled: [context,] arm, a blank reward, propensity and behavior."""
        fix = "Lower the budget, or collect in several batches."
        limits.refuse_past(limits.SCHEDULE_ROWS, self.budget, "Rows of the schedule", fix)
        return collection_of(self).schedule(self.seed)

    def _repr_html_(self) -> str:
        from cklpe.report.plan_page import plan_in_notebook

        return plan_in_notebook(self)

    def probabilities(self, candidates: ArrayLike | Mapping[str, ArrayLike]) -> Floats:
        """The logging policy's probabilities of `arms` in any context, even a new one.

        Args:
            candidates: What each of `policies` does there, in order or by name: the arm that it
                picks, or its (K,) probabilities. (N, X, K) gives X contexts at once.

        Example:
            >>> import cklpe
            >>> rules = {"context": ["new", "loyal"], "a": ["gift", "none"], "b": ["gift", "gift"]}
            >>> plan = cklpe.design(rules, budget=100)
            >>> dict(zip(plan.arms, plan.probabilities(["none", "none"]).tolist()))
            {'gift': 0.0, 'none': 1.0}
        """
        if not self.in_contexts or self.in_contexts.chosen:
            raise InputError(
                "This plan has no rule for contexts that arrive by themselves. Use its schedule."
            )
        table = np.moveaxis(candidates_as_array(candidates, self.policies, self.arms), 0, -2)
        rule = from_recipe(self.in_contexts.recipe)
        parts = [rule(table[..., self.clusters == j, :]) for j in range(len(self.samples))]
        return np.tensordot(self.samples / self.budget, parts, axes=1)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the plan to a folder, which `select` takes as its `plan`.

        Args:
            folder: It is made if need be.
            overwrite: Whether to replace a plan there. An edited schedule is moved to
                `replaced-N/` first.
        """
        folder = Path(folder).expanduser()
        existing = [name for name in _FILES if (folder / name).exists()]
        if existing and not overwrite:
            raise InputError(
                f"{folder / existing[0]} already exists. Choose another folder, or replace the "
                "plan with --force (overwrite=True)."
            )
        contents = _contents(self)
        if SCHEDULE_FILE in existing:
            _set_aside_if_edited(folder, existing)
        for name in {*existing} - {*contents}:
            (folder / name).unlink(missing_ok=True)
        for name, content in contents.items():
            write_bytes(folder / name, content)


_STORED = [item.name for item in fields(Plan) if item.name != "in_contexts"]


def collection_of(plan: Plan) -> Collection:
    """The one form in which the rest of the code sees a plan."""
    if part := plan.in_contexts:
        sizes = np.array([plan.budget])
        names = plan.behavior_names
        return Collection(
            plan.arms, part.contexts, part.shares, names, [part.joint], sizes, part.chosen
        )
    # Arms of no chance stay listed, since the draws of a stored plan's schedule depend on that.
    behaviors = [Behavior(np.arange(len(row)), row, len(row)) for row in plan.behaviors]
    return Collection(
        plan.arms, None, np.ones(1), plan.behavior_names, behaviors, plan.samples, False
    )


def _contents(plan: Plan) -> dict[str, bytes]:
    """The folder's files. The plan's comes last, and so marks a folder that is complete."""
    contents = {SCHEDULE_FILE: as_csv(plan.schedule)}
    stored = {"format_version": 1, "schedule_sha256": _sha256(contents[SCHEDULE_FILE])}
    for name in _STORED:
        stored[name] = getattr(plan, name).tolist() if name in _ARRAYS else getattr(plan, name)
    if part := plan.in_contexts:
        of_the_loop = part.recipe["design"] == "opening" or "arm_factors" in part.recipe
        stored |= {"format_version": 3 if of_the_loop else 2, "in_contexts": part.to_stored()}
        exact = io.BytesIO()
        plan.logging_policy.write_parquet(exact)
        contents |= {POLICY_FILE: exact.getvalue(), POLICY_TEXT_FILE: as_csv(plan.logging_policy)}
    return contents | {PLAN_FILE: json.dumps(stored, ensure_ascii=False).encode()}


def as_csv(frame: pl.DataFrame) -> bytes:
    """With no byte-order mark, which scripts would find in the first title.

    What Excel garbles for want of one is recognised when the schedule is read.
    """
    for column in {"context", "arm"} & {*frame.columns}:
        names = frame[column].unique()
        safe = {name: escape_formula(name) for name in names.filter(names.str.contains(r"^\W"))}
        frame = frame.with_columns(pl.col(column).replace(safe)) if safe else frame
    content = io.BytesIO()
    frame.write_csv(content)
    return content.getvalue()


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_edited(folder: Path) -> bool:
    """Whether the folder's schedule is other than its plan wrote it."""
    digest = _sha256((folder / SCHEDULE_FILE).read_bytes())
    plan = folder / PLAN_FILE
    return not (plan.exists() and digest.encode() in plan.read_bytes())


def place_aside(folder: Path) -> Path:
    places = (folder / f"replaced-{number}" for number in itertools.count(1))
    return next(place for place in places if not place.exists())


def _set_aside_if_edited(folder: Path, names: list[str]) -> None:
    try:
        if is_edited(folder):
            aside = place_aside(folder)
            aside.mkdir()
            for name in names:
                (folder / name).rename(aside / name)
    except OSError as error:
        raise write_error(folder, error) from None


def read_plan(place: str | os.PathLike[str]) -> Plan:
    path = Path(place).expanduser()
    path = path / PLAN_FILE if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path} does not exist. Give the folder that `cklpe design` wrote.")
    try:
        stored = json.loads(path.read_bytes())
        plan = None if stored["format_version"] > FORMAT_VERSION else _from_stored(stored, path)
    except (*_DAMAGE, pl.exceptions.PolarsError):
        raise InputError(
            f"{path} is not a plan, or is damaged. Restore it, or leave out --plan: the schedule "
            "carries its own propensities."
        ) from None
    if plan is None:
        raise InputError(f"{path} was written by a newer cklpe. Upgrade to open it.")
    return plan


def _from_stored(stored: dict[str, Any], path: Path) -> Plan:
    values = {name: stored[name] for name in _STORED}
    values |= {name: np.array(stored[name], dtype) for name, dtype in _ARRAYS.items()}
    if "in_contexts" in stored:
        table = pl.read_parquet(path.with_name(POLICY_FILE), glob=False)
        values["in_contexts"] = InContexts.from_stored(stored["in_contexts"], table, stored["arms"])
    plan = Plan(**values)
    if not _is_consistent(plan):
        raise ValueError("its parts do not fit together")
    return plan


def _is_consistent(plan: Plan) -> bool:
    return (
        all(isinstance(names, list) for names in (plan.policies, plan.arms, plan.behavior_names))
        and all(isinstance(name, str) for name in plan.policies + plan.arms + plan.behavior_names)
        and plan.behaviors.shape == (len(plan.behavior_names), len(plan.arms))
        and plan.clusters.shape == (len(plan.policies),)
        and set(plan.clusters.tolist()) == set(range(len(plan.samples)))
        and len(plan.behaviors) == len(collection_of(plan).sizes)
        and plan.behaviors.min() >= 0
        and np.allclose(plan.behaviors.sum(axis=1), 1)
    )
