"""The folder of `cklpe next` and `find_best`: a plan per batch, each either whole or absent."""

import json
import os
import re
import shutil
import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.atomic import remove_after_writes, write_bytes, write_error
from cklpe.method.arrays import Floats
from cklpe.notices import Notices
from cklpe.tables.plans.copies import fullest_of
from cklpe.tables.plans.journal import JOURNAL_FILE, Entries, Journal
from cklpe.tables.plans.plan import (
    PLAN_FILE,
    POLICY_FILE,
    POLICY_TEXT_FILE,
    SCHEDULE_FILE,
    Plan,
    as_csv,
    is_edited,
    place_aside,
    read_plan,
)
from cklpe.tables.plans.sheets import KeyNames, Sheet

FORMAT_VERSION = 1
SETTINGS_FILE = "batches.json"
COUNT = "batches"  # the setting by which a deleted last batch shows; older folders lack it
STRAY_FILE = "returned.txt"
_OURS = {PLAN_FILE, POLICY_FILE, POLICY_TEXT_FILE, JOURNAL_FILE, STRAY_FILE}
_BATCH = re.compile(r"batch-(\d+)")
_NAMESAKE = re.compile(r"batch-(\d+)\D.*")  # such as `batch-001 copy` and `batch-001.xlsx`
_ASIDE = re.compile(r"replaced-\d+")


class BatchFolder:
    def __init__(self, path: Any) -> None:
        self.path = Path(path).expanduser()

    @contextmanager
    def locked(self) -> Iterator[None]:
        from filelock import FileLock, Timeout

        if (self.path / "plan.json").exists():
            raise InputError(
                f"{self.path} holds a plan of `cklpe design`. Give a folder of its own."
            )
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another cklpe is at work in {self.path}. Wait for it to end."
            ) from None
        except OSError as error:
            raise write_error(self.path, error) from None
        try:
            yield
        finally:
            lock.release()

    def settings(self) -> dict[str, Any]:
        path = self.path / SETTINGS_FILE
        if not path.exists():
            return {}
        try:
            stored = json.loads(path.read_bytes())
            newer = stored.pop("format_version") > FORMAT_VERSION
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{path} is damaged. Remove it, and give all the options again."
            ) from None
        if newer:
            raise InputError(f"{path} was written by a newer cklpe. Upgrade to open it.")
        return stored

    def remember(self, settings: dict[str, Any]) -> None:
        stored = self.settings()
        if stored | settings != stored:
            content = json.dumps({"format_version": FORMAT_VERSION} | stored | settings, indent=1)
            write_bytes(self.path / SETTINGS_FILE, content.encode())

    def schedule(self, number: int) -> Path:
        return self.path / f"batch-{number:03}" / SCHEDULE_FILE

    def holds(self, number: int) -> bool:
        schedule = self.schedule(number)
        return os.path.isfile(schedule) and os.path.isfile(schedule.with_name(PLAN_FILE))

    def plans(self) -> list[Plan]:
        numbers = sorted(
            int(found[1]) for path in self.path.iterdir() if (found := _BATCH.fullmatch(path.name))
        )
        for number in range(1, len(numbers) + 1):
            schedule = self.schedule(number)
            if not schedule.is_file():
                others = "".join(
                    f" If {path.name} took its place, save that under this name."
                    for path in _foreign_files(schedule.parent)[:1]
                )
                raise InputError(f"{schedule} is missing. Restore it: every batch counts.{others}")
        return [read_plan(self.schedule(number).parent) for number in numbers]

    def read(self, notices: Notices) -> "Stored":
        """All the batches, with the rewards from any journal and from any file beside them."""
        plans = self.plans()
        planned = self.settings().get(COUNT)
        deleted = isinstance(planned, int) and planned > len(plans)
        if plans and not deleted:
            self.remember({COUNT: len(plans)})
        namesakes: dict[int, list[Path]] = defaultdict(list)
        for path in sorted(self.path.iterdir()):
            if found := _NAMESAKE.fullmatch(path.name):
                namesakes[int(found[1])] += _foreign_files(path) if path.is_dir() else [path]
        sheets = []
        unread = []
        for number, plan in enumerate(plans, start=1):
            self.close_journal(number, plan)
            path = self.schedule(number)
            names = key_names(plan)
            beside = _foreign_files(path.parent) + namesakes[number]
            fullest = fullest_of(
                Sheet.read(path, names),
                [other for other in beside if other != path],
                names,
                notices,
            )
            sheet = fullest.sheet
            if np.isnan(fullest.rewards).sum() < np.isnan(sheet.rewards).sum():
                self.fill(number, sheet, fullest.rewards)
                sheet = Sheet.read(path, names)
            if not sheet.filled.all() and (stray := path.with_name(STRAY_FILE)).exists():
                notices.note(f"{stray} has values that fitted no row. They do not count.")
            sheets.append(sheet)
            unread = fullest.unread
        gone = self.schedule(len(plans) + 1).parent if deleted else None
        return Stored(plans, sheets, unread, gone)

    def add(self, number: int, plan: Plan) -> None:
        if number > 1 and not self.holds(number - 1):
            raise InputError(f"{self.schedule(number - 1).parent} has gone. Restore it.")
        scratch = self.path / ".batch.part"
        target = self.schedule(number).parent
        shutil.rmtree(scratch, ignore_errors=True)  # of a run that was killed; it holds no reward
        plan.save(scratch)
        try:
            scratch.rename(target)
        except OSError as error:
            raise write_error(target, error) from None
        self.remember({COUNT: number})

    def fill(self, number: int, sheet: Sheet, rewards: Floats) -> None:
        """Makes `sheet` the schedule, with `rewards`. A file that would lose by it is set aside."""
        path = self.schedule(number)
        content = sheet.as_csv(rewards)
        earlier = path.read_bytes()
        if is_edited(path.parent) and earlier != sheet.as_csv(sheet.rewards):
            write_bytes(place_aside(path.parent) / SCHEDULE_FILE, earlier)
        write_bytes(path, content)

    def journal(self, number: int) -> Path:
        return self.schedule(number).with_name(JOURNAL_FILE)

    def open_journal(self, number: int, plan: Plan, rows: pl.DataFrame) -> Journal:
        """Starts the journal of batch `number`, whose schedule now has these `rows`."""
        keys = rows.select(list(key_names(plan)))
        return Journal(self.journal(number), _identity(plan), keys, rows["reward"].to_numpy())

    def close_journal(self, number: int, plan: Plan) -> None:
        """Moves the rewards of any journal into the schedule. It may be killed at any point."""
        path = self.journal(number)
        if not path.exists():
            return
        entries = Entries.read(path, _identity(plan))
        clash = None
        if not np.isnan(entries.added).all():
            sheet = Sheet.read(self.schedule(number), key_names(plan))
            rewards = entries.entered_in(sheet)
            if rewards is not None:
                self.fill(number, sheet, rewards)
            else:
                clash = path.with_name(f"collected-{uuid.uuid4().hex[:6]}.csv")
                added = pl.Series(entries.added, nan_to_null=True)
                write_bytes(clash, as_csv(entries.keys.with_columns(reward=added)))
        remove_after_writes(path)
        if clash:
            raise InputError(
                f"{self.schedule(number)} was given other rewards than those that collect gave, "
                f"which are now in {clash}. Put all that was collected in the schedule, and move "
                "the other file out of the folder."
            )


@dataclass(frozen=True)
class Stored:
    plans: list[Plan]
    sheets: list[Sheet]  # for each plan, the file that has its rewards
    unread: list[Path]  # tables beside the last schedule that may hold rewards for its blanks
    deleted: Path | None  # a further batch that the folder once had


def key_names(plan: Plan) -> KeyNames:
    contexts = {"context": plan.in_contexts.contexts} if plan.in_contexts else {}
    return contexts | {"arm": plan.arms}


def _identity(plan: Plan) -> str:
    return f"{plan.behavior_names[0]} {plan.seed}"


def _foreign_files(folder: Path) -> list[Path]:
    """Any schedule in `folder`, and all that cklpe did not put there."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in paths if not (path.name in _OURS or _ASIDE.fullmatch(path.name))]
