"""Asking a user's function for rewards, and never losing those that it gave."""

import os
import tempfile
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.atomic import write_bytes
from cklpe.method.arrays import Floats
from cklpe.practice.batches.rounds import Rounds
from cklpe.tables.plans.batch_folders import BatchFolder
from cklpe.tables.plans.plan import Plan

Collect = Callable[[pl.DataFrame], Iterable[float]]


class PaidBatches:
    """The plans and their rewards, in memory and in the folder if there is one."""

    def __init__(self, folder: BatchFolder | None) -> None:
        self._folder = folder
        self.plans: list[Plan] = []
        self._rewards: dict[int, Floats] = {}  # by number, for batches that are held in memory
        self._stray: list[Any] = []  # returned values that fit no row

    def load(self) -> None:
        assert self._folder
        self.plans = self._folder.plans()
        last = len(self.plans)
        if last and np.isnan(self._folder.rewards(last)).any():
            self._rewards[last] = self._folder.rewards(last, self.plans[-1])

    def add(self, plan: Plan) -> None:
        if self._folder:
            self._folder.add(len(self.plans) + 1, plan)
        self.plans.append(plan)
        self._rewards[len(self.plans)] = np.full(plan.budget, np.nan)

    def logs(self) -> list[Any]:
        """The earlier batches' files, then those in memory as one frame."""
        numbers = range(1, len(self.plans) + 1)
        held = [
            self.plans[n - 1].schedule.with_columns(reward=self._rewards[n])
            for n in numbers
            if n in self._rewards
        ]
        files = [
            self._folder.schedule(n) for n in numbers if n not in self._rewards and self._folder
        ]
        return files + ([pl.concat(held, how="diagonal")] if held else [])

    def complete(self, collect: Collect) -> Floats:
        """Asks for the last batch's blank rewards. Gives all its rewards, if they are in memory."""
        number = len(self.plans)
        plan = self.plans[-1]
        rewards = self._rewards.get(number, np.zeros(0))
        rows = np.flatnonzero(np.isnan(rewards))
        if not len(rows):
            return rewards
        values: list[Any] = []
        try:
            returned = collect(plan.schedule[rows])
            if not isinstance(returned, Iterable) or isinstance(
                returned, str | dict | pl.DataFrame
            ):
                raise InputError(
                    f"collect returned a {type(returned).__name__}. "
                    "Return a reward for each row of the schedule."
                )
            values.extend(returned)  # which keeps what a generator yields before it raises
            if len(values) != len(rows):
                self._stray = values
                values = []
                raise InputError(
                    f"collect returned {len(self._stray):,} rewards for {len(rows):,} rows. "
                    "Return one for each row, in order."
                )
        finally:
            rewards[rows[: len(values)]] = _as_numbers(values[: len(rows)])
            if self._folder and values:
                self._folder.fill(number, plan, rewards)
        if np.isnan(rewards).any():
            self._stray = values
            place = int(np.isnan(rewards[rows]).argmax())
            raise InputError(
                f"collect returned {values[place]!r} for row {place} of the schedule. "
                "Return finite numbers."
            )
        return rewards

    def rescue(self, rounds: Rounds) -> os.PathLike[str] | None:
        """The folder that holds all that was paid for, if anything was."""
        paid = (
            len(self.plans) > 1
            or self._stray
            or any(np.isfinite(r).any() for r in self._rewards.values())
        )
        if paid and not self._folder:
            self._folder = BatchFolder(tempfile.mkdtemp(prefix="cklpe-"))
            rounds.resume(self._folder)
            for number, plan in enumerate(self.plans, start=1):
                self._folder.add(number, plan)
                self._folder.fill(number, plan, self._rewards[number])
        if self._folder and self._stray:
            path = self._folder.schedule(len(self.plans)).with_name("returned.txt")
            earlier = path.read_bytes() if path.exists() else b""
            write_bytes(
                path,
                earlier + "".join(f"{value}\n" for value in self._stray).encode(errors="replace"),
            )
        return self._folder.path if paid and self._folder else None


def _as_numbers(values: list[Any]) -> Floats:
    """NaN for anything but a finite number."""

    def as_number(value: Any) -> float:
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            return np.nan

    numbers = np.array([as_number(value) for value in values], dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.nan)
