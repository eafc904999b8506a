"""A plan and its folder: `plan.json`, and `schedule.csv` for the rewards."""

import hashlib
import io
import itertools
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.atomic import write_bytes, write_error
from cklpe.files.names import escape_formula
from cklpe.method.arrays import Floats, Ints
from cklpe.method.design.allocation import scheduled_counts
from cklpe.tables.context_plans import InContexts, candidates_as_array

FORMAT_VERSION = 2  # adds contexts; a plan without them is still written as version 1
POLICY_FILE, POLICY_TEXT_FILE = "logging_policy.parquet", "logging_policy.csv"
PLAN_FILE, SCHEDULE_FILE = "plan.json", "schedule.csv"
_FILES = SCHEDULE_FILE, PLAN_FILE, POLICY_FILE, POLICY_TEXT_FILE
_ARRAYS = {"clusters": np.int64, "behaviors": np.float64, "samples": np.int64}


@dataclass(frozen=True, eq=False)
class Plan:
    """What to collect. N policies in M clusters, K arms.

    With contexts, the clusters' behavior policies are mixed into one, which `logging_policy` gives
    in full; `behaviors` then has just its share of each arm over all contexts.
    """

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
    in_contexts: InContexts | None = field(default=None, repr=False)

    @property
    def budget(self) -> int:
        return int(self.samples.sum())

    @cached_property
    def logging_policy(self) -> pl.DataFrame:
        """The table for a service: [context,] arm, probability and behavior, without zeros."""
        if self.in_contexts:
            return self.in_contexts.table(self.arms).with_columns(
                behavior=pl.lit(self.behavior_names[0])
            )
        behaviors, arms = np.nonzero(self.behaviors)
        return pl.DataFrame(
            {
                "arm": pl.Series(self.arms).gather(arms),
                "probability": self.behaviors[behaviors, arms],
                "behavior": pl.Series(self.behavior_names).gather(behaviors),
            }
        )

    def probabilities(self, candidates: ArrayLike | Mapping[str, ArrayLike]) -> Floats:
        """The logging policy's probabilities of `arms` in any context, even a new one.

        Args:
            candidates: What each of `policies` does there, in order or by name: the arm that it
                picks, or its (K,) probabilities. (N, X, K) gives X contexts at once.
        """
        if not self.in_contexts or self.in_contexts.chosen:
            raise InputError(
                "This plan has no rule for contexts that arrive by themselves. Use its schedule."
            )
        table = np.moveaxis(candidates_as_array(candidates, self.policies, self.arms), 0, -2)
        parts = [
            self.in_contexts.rule(table[..., self.clusters == j, :])
            for j in range(len(self.samples))
        ]
        return np.tensordot(self.samples / self.budget, parts, axes=1)

    @cached_property
    def schedule(self) -> pl.DataFrame:
        """A row per sample, shuffled: [context,] arm, a blank reward, propensity, behavior."""
        fix = "Lower the budget, or collect in several batches."
        limits.refuse_past(limits.SCHEDULE_ROWS, self.budget, "Rows of the schedule", fix)
        rng = np.random.default_rng(self.seed)
        if self.in_contexts:
            return self.in_contexts.schedule(rng, self.budget, self.arms, self.behavior_names[0])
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
        existing = [name for name in _FILES if (folder / name).exists()]
        if existing and not overwrite:
            raise InputError(
                f"{folder / existing[0]} already exists. Choose another folder, or replace the "
                "plan with --force (overwrite=True)."
            )
        contents = {SCHEDULE_FILE: as_csv(self.schedule)}
        stored = {"format_version": 1, "schedule_sha256": _sha256(contents[SCHEDULE_FILE])}
        for name in _STORED:
            stored[name] = getattr(self, name).tolist() if name in _ARRAYS else getattr(self, name)
        if self.in_contexts:
            stored |= {
                "format_version": FORMAT_VERSION,
                "in_contexts": self.in_contexts.to_stored(),
            }
            self.logging_policy.write_parquet(exact := io.BytesIO())
            contents |= {
                POLICY_FILE: exact.getvalue(),
                POLICY_TEXT_FILE: as_csv(self.logging_policy),
            }
        if SCHEDULE_FILE in existing:
            _set_aside_if_edited(folder, existing)
        for name in {*existing} - {*contents, PLAN_FILE}:
            (folder / name).unlink(missing_ok=True)
        # The plan's file comes last, and so marks a folder that is complete.
        for name, content in (
            contents | {PLAN_FILE: json.dumps(stored, ensure_ascii=False).encode()}
        ).items():
            write_bytes(folder / name, content)


_STORED = [item.name for item in fields(Plan) if item.name != "in_contexts"]


def as_csv(frame: pl.DataFrame) -> bytes:
    """With no byte-order mark, which scripts would find in the first title.

    What Excel garbles for want of one is recognised when the schedule is read.
    """
    for column in {"context", "arm"} & {*frame.columns}:
        names = frame[column].unique()
        safe = {name: escape_formula(name) for name in names.filter(names.str.contains(r"^\W"))}
        frame = frame.with_columns(pl.col(column).replace(safe)) if safe else frame
    frame.write_csv(content := io.BytesIO())
    return content.getvalue()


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
            plan = Plan(**{name: stored[name] for name in _STORED} | arrays)
            if "in_contexts" in stored:
                table = pl.read_parquet(path.with_name(POLICY_FILE), glob=False)
                plan = replace(
                    plan,
                    in_contexts=InContexts.from_stored(stored["in_contexts"], table, plan.arms),
                )
            if _is_consistent(plan):
                return plan
    except (
        OSError,
        ValueError,
        KeyError,
        TypeError,
        OverflowError,
        RecursionError,
        pl.exceptions.PolarsError,
    ):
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
        and set(plan.clusters.tolist()) == set(range(len(plan.samples)))
        and len(plan.behaviors) == (1 if plan.in_contexts else len(plan.samples))
        and plan.behaviors.min() >= 0
        and np.allclose(plan.behaviors.sum(axis=1), 1)
    )
