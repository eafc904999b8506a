"""Where each reward goes at once, until its batch's schedule is written anew.

The file is JSON Lines. The first line has the version, the plan, and the schedule's keys and
rewards at the start. Each further line has some row numbers, from 0, and their rewards.
"""

import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.atomic import write_bytes, write_error
from cklpe.method.arrays import Floats
from cklpe.tables.plans.sheets import (
    Sheet,
    are_shuffled,
    clashes,
    codes_of,
    places_among,
    samples_of,
)

FORMAT_VERSION = 1
JOURNAL_FILE = "journal.jsonl"
_LONGEST_LINE = 42  # brackets, a row number of 8 digits and a double of 24 characters
_SECONDS_BETWEEN_SYNCS = 1.0  # a sync takes milliseconds, and a write microseconds


class Journal:
    """Room for all the blank rewards is taken at the start, so a full disk shows before paying."""

    def __init__(self, path: Path, plan: str, keys: pl.DataFrame, rewards: Floats) -> None:
        self.path = path
        start = {
            "format_version": FORMAT_VERSION,
            "plan": plan,
            "keys": keys.to_dict(as_series=False),
            "rewards": pl.Series(rewards, nan_to_null=True).to_list(),
        }
        header = f"{json.dumps(start)}\n".encode()
        write_bytes(path, header + b" " * (_LONGEST_LINE * int(np.isnan(rewards).sum())))
        self._start = len(header)
        self._end = self._start
        self._synced = time.monotonic()

    def add(self, rows: Sequence[int], rewards: Sequence[float]) -> None:
        line = f"{json.dumps([rows, rewards])}\n".encode()
        try:
            # Opened each time, since writes to a file that was deleted meanwhile would succeed.
            with self.path.open("rb+") as file:
                file.seek(self._end)
                file.write(line)
                if time.monotonic() > self._synced + _SECONDS_BETWEEN_SYNCS:
                    file.flush()
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            raise write_error(self.path, error) from None
        self._end += len(line)

    def clear(self) -> None:
        try:
            os.truncate(self.path, self._start)
        except OSError as error:
            raise write_error(self.path, error) from None
        self._end = self._start


@dataclass(frozen=True)
class Entries:
    """What a journal holds of a schedule's R rows. Rewards are (R,), with NaN for none."""

    keys: pl.DataFrame
    earlier: Floats
    added: Floats

    @classmethod
    def read(cls, path: Path, plan: str) -> "Entries":
        first, _, rest = path.read_bytes().partition(b"\n")
        try:
            start = json.loads(first)
            if start["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer cklpe. Upgrade to open it.")
            if start["plan"] != plan:
                raise InputError(f"{path} belongs to another batch. Move it there, or away.")
            earlier = np.array(start["rewards"], dtype=float)
            keys = pl.DataFrame(start["keys"], dict.fromkeys(start["keys"], pl.String))
            added = np.full(len(earlier), np.nan)
            *lines, last = rest.split(b"\n")
            entries = [json.loads(line) for line in lines]
            with suppress(ValueError):  # unused room, or a line that was cut short
                entries.append(json.loads(last))
            for rows, rewards in entries:
                added[rows] = rewards
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, RecursionError, pl.exceptions.PolarsError):
            raise InputError(
                f"{path} is damaged. Its lines hold row numbers, from 0, and their rewards. Enter "
                "those in the schedule, then remove it."
            ) from None
        return cls(keys, earlier, added)

    def entered_in(self, sheet: Sheet) -> Floats | None:
        """The sheet's rewards with these, be they in it already or not. None if they clash."""
        if sheet.keys.equals(self.keys) and not clashes(sheet.rewards, self.added).any():
            return np.where(sheet.filled, sheet.rewards, self.added)
        # The rows were moved, so that they can only be told by their keys.
        new = ~np.isnan(self.added)
        together = np.where(new, self.added, self.earlier)
        if are_shuffled(sheet.samples, samples_of(self.keys, together)):
            return sheet.rewards
        blank = np.flatnonzero(~sheet.filled)
        places = places_among(codes_of(self.keys)[new], sheet.codes[blank])
        untouched = are_shuffled(sheet.samples, samples_of(self.keys, self.earlier))
        if not untouched or (places < 0).any():
            return None
        rewards = sheet.rewards.copy()
        rewards[blank[places]] = self.added[new]
        return rewards
