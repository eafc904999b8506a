"""The folder of `cklpe next` and `find_best`: a plan per batch, each either whole or absent."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.atomic import write_bytes, write_error
from cklpe.files.batches import batches
from cklpe.files.names import NameIndex
from cklpe.files.sources import open_table
from cklpe.files.table import trimmed
from cklpe.method.arrays import Floats
from cklpe.notices import Notices
from cklpe.tables.plans.plan import SCHEDULE_FILE, Plan, as_csv, read_plan

FORMAT_VERSION = 1
SETTINGS_FILE = "batches.json"
_BATCH = re.compile(r"batch-(\d+)")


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
        if settings != self.settings():
            content = json.dumps({"format_version": FORMAT_VERSION} | settings, indent=1)
            write_bytes(self.path / SETTINGS_FILE, content.encode())

    def schedule(self, number: int) -> Path:
        return self.path / f"batch-{number:03}" / SCHEDULE_FILE

    def plans(self) -> list[Plan]:
        numbers = sorted(
            int(found[1]) for path in self.path.iterdir() if (found := _BATCH.fullmatch(path.name))
        )
        for number in range(1, len(numbers) + 1):
            if not self.schedule(number).is_file():
                raise InputError(
                    f"{self.schedule(number)} is missing. Restore it: every batch counts."
                )
        return [read_plan(self.schedule(number).parent) for number in numbers]

    def add(self, number: int, plan: Plan) -> None:
        scratch = self.path / ".batch.part"
        target = self.schedule(number).parent
        shutil.rmtree(scratch, ignore_errors=True)  # of a run that was killed; it holds no reward
        plan.save(scratch)
        try:
            scratch.rename(target)
        except OSError as error:
            raise write_error(target, error) from None

    def rewards(self, number: int, plan: Plan | None = None) -> Floats:
        """NaN where blank. With `plan`, the rows must still be those of its schedule."""
        table = open_table(self.schedule(number), "", ("arm", "reward"), Notices())
        arm, reward = (
            table.require(title, "Keep the schedule's columns.") for title in ("arm", "reward")
        )
        frame = pl.concat(batches(table, names=[arm], numbers=[reward]))
        frame = frame.with_columns(trimmed(frame[arm])).drop_nulls(arm)
        if plan:
            index = NameIndex(plan.arms)
            planned = plan.schedule["arm"].to_list()
            if [index.find(name) for name in frame[arm]] != [index.find(name) for name in planned]:
                raise InputError(
                    f"{table.name} no longer has its plan's rows in order. Fill in the rest of its "
                    "rewards, then go on."
                )
        return np.array(frame[reward])

    def fill(self, number: int, plan: Plan, rewards: Floats) -> None:
        filled = plan.schedule.with_columns(reward=pl.Series(rewards).fill_nan(None))
        write_bytes(self.schedule(number), as_csv(filled))
