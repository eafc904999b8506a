"""A plan and its folder: `plan.json`, and `schedule.csv` for the rewards."""

import hashlib
import io
import itertools
import json
import os
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.atomic import write_bytes, write_error
from cklpe.files.names import escape_formula
from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import scheduled_counts

FORMAT_VERSION = 1
PLAN_FILE, SCHEDULE_FILE = "plan.json", "schedule.csv"
_ARRAYS = {"clusters": np.int64, "behaviors": np.float64, "samples": np.int64}


@dataclass(frozen=True, eq=False)
class Plan:
    """What to collect. N policies in M clusters, K arms."""

    design: str
    policies: list[str] = field(repr=False)
    arms: list[str] = field(repr=False)
    clusters: Ints = field(repr=False)  # (N,): each policy's row in `behaviors`
    behavior_names: list[str] = field(repr=False)  # as in the schedule
    behaviors: Floats = field(repr=False)  # (M, K)
    samples: Ints  # (M,)
    largest_weight: float
    epsilon: float  # the regret that the samples should keep to, with probability 1 - delta
    delta: float
    noise_sd: float  # the noise that `epsilon` assumes
    seed: int
    notes: list[str] = field(repr=False)

    @property
    def budget(self) -> int:
        return int(self.samples.sum())

    @cached_property
    def schedule(self) -> pl.DataFrame:
        """A row per sample in random order: arm, a blank reward, propensity and behavior."""
        fix = "Lower the budget, or collect in several batches."
        limits.refuse_past(limits.SCHEDULE_ROWS, self.budget, "Rows of the schedule", fix)
        rng = np.random.default_rng(self.seed)
        pairs = zip(self.samples, self.behaviors, strict=True)
        counts = np.concatenate([scheduled_counts(rng, samples, row) for samples, row in pairs])
        places = rng.permutation(np.repeat(np.arange(len(counts)), counts))
        behaviors, arms = np.divmod(places, len(self.arms))
        return pl.DataFrame(
            {
                "arm": pl.Series(self.arms).gather(arms),
                "reward": pl.repeat(None, len(places), dtype=pl.Float64, eager=True),
                "propensity": self.behaviors.ravel()[places],
                "behavior": pl.Series(self.behavior_names).gather(behaviors),
            }
        )

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the plan. With `overwrite`, an edited schedule is moved to `replaced-N/` first."""
        folder = Path(folder).expanduser()
        existing = [name for name in (SCHEDULE_FILE, PLAN_FILE) if (folder / name).exists()]
        if existing and not overwrite:
            raise InputError(
                f"{folder / existing[0]} already exists. Choose another folder, or replace the "
                "plan with --force (overwrite=True)."
            )
        safe_names = {arm: escape_formula(arm) for arm in self.arms}
        schedule = io.BytesIO()
        # No byte-order mark: scripts would find it in the first title. What Excel garbles for
        # want of one is recognised when the schedule is read.
        self.schedule.with_columns(pl.col("arm").replace(safe_names)).write_csv(schedule)
        stored = {"format_version": FORMAT_VERSION, "schedule_sha256": _sha256(schedule.getvalue())}
        for item in fields(self):
            value = getattr(self, item.name)
            stored[item.name] = value.tolist() if item.name in _ARRAYS else value
        if SCHEDULE_FILE in existing:
            _set_aside_if_edited(folder, existing)
        write_bytes(folder / SCHEDULE_FILE, schedule.getvalue())
        write_bytes(folder / PLAN_FILE, json.dumps(stored, ensure_ascii=False).encode())


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _set_aside_if_edited(folder: Path, names: list[str]) -> None:
    try:
        digest = _sha256((folder / SCHEDULE_FILE).read_bytes())
        if PLAN_FILE in names and digest.encode() in (folder / PLAN_FILE).read_bytes():
            return
        places = (folder / f"replaced-{number}" for number in itertools.count(1))
        aside = next(place for place in places if not place.exists())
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
        newer = stored["format_version"] > FORMAT_VERSION
        if not newer:
            arrays = {name: np.array(stored[name], dtype) for name, dtype in _ARRAYS.items()}
            plan = Plan(**{item.name: stored[item.name] for item in fields(Plan)} | arrays)
            if _is_consistent(plan):
                return plan
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError):
        newer = False
    if newer:
        raise InputError(f"{path} was written by a newer cklpe. Upgrade to open it.")
    raise InputError(
        f"{path} is not a plan, or is damaged. Restore it, or leave out --plan: the schedule "
        "carries its own propensities."
    )


def _is_consistent(plan: Plan) -> bool:
    return (
        all(isinstance(names, list) for names in (plan.policies, plan.arms, plan.behavior_names))
        and all(isinstance(name, str) for name in plan.policies + plan.arms + plan.behavior_names)
        and plan.behaviors.shape == (len(plan.behavior_names), len(plan.arms))
        and plan.clusters.shape == (len(plan.policies),)
        and set(plan.clusters.tolist()) == set(range(len(plan.behaviors)))
        and plan.behaviors.min() >= 0
        and np.allclose(plan.behaviors.sum(axis=1), 1)
    )
