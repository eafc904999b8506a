"""The batches of one call of `find_best`, and never losing what was paid for in them."""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError, describe
from cklpe.files.atomic import append_bytes, write_bytes
from cklpe.method.arrays import Floats
from cklpe.practice.batches.receipt import Collect, Receipt, as_text
from cklpe.practice.batches.returned import Aligner
from cklpe.practice.batches.rounds import Rounds
from cklpe.tables.plans.batch_folders import (
    COUNT,
    SETTINGS_FILE,
    STRAY_FILE,
    BatchFolder,
    key_names,
)
from cklpe.tables.plans.plan import Plan, as_csv, collection_of
from cklpe.tables.plans.sheets import Sheet


class PaidBatches:
    """The plans and their rewards, in memory and in the folder if there is one."""

    def __init__(self, rounds: Rounds, collect: Collect, folder: BatchFolder | None) -> None:
        self._rounds = rounds
        self._collect = collect
        self._folder = folder
        self._aligner = Aligner(rounds.notices)
        self.plans: list[Plan] = []
        self._files: list[Path] = []  # of the batches that earlier runs began
        self._receipts: dict[int, Receipt] = {}  # by number, of those that were asked for

    def resume(self) -> None:
        """Takes over the folder's batches, and asks for the last one's blank rewards."""
        assert self._folder
        stored = self._rounds.open(self._folder)
        if stored.deleted:
            settings = self._folder.path / SETTINGS_FILE
            raise InputError(
                f"{stored.deleted} was deleted. Restore it: every batch counts. To pay for it "
                f'anew, set "{COUNT}" to {len(stored.plans)} in {settings}.'
            )
        self.plans = stored.plans
        self._files = [sheet.path for sheet in stored.sheets]
        if not stored.sheets or stored.sheets[-1].filled.all():
            return
        sheet = stored.sheets[-1]
        number = len(self.plans)
        schedule = self._folder.schedule(number)
        if stored.unread:
            raise InputError(
                f"{stored.unread[0]} may hold rewards, but cannot be read as a schedule. Save them "
                f"over {schedule}, or move it out of the folder."
            )
        rows = _rows_of(sheet, self.plans[-1])
        if sheet.path != schedule:
            self._folder.fill(number, sheet, sheet.rewards)
            self._files[-1] = schedule
        self._ask(rows)

    def add(self, plan: Plan) -> Floats:
        """The rewards of a further batch."""
        if self._folder:
            self._folder.add(len(self.plans) + 1, plan)
        self.plans.append(plan)
        return self._ask(plan.schedule)

    def logs(self) -> list[Any]:
        """The earlier runs' files, then this one's batches as one frame."""
        held = [receipt.rows for n, receipt in self._receipts.items() if n > len(self._files)]
        return self._files + ([pl.concat(held, how="diagonal")] if held else [])

    def _ask(self, rows: pl.DataFrame) -> Floats:
        number = len(self.plans)
        plan = self.plans[-1]
        receipt = self._receipts[number] = Receipt(rows, key_names(plan))
        journal = self._folder.open_journal(number, plan, rows) if self._folder else None
        receipt.ask(self._collect, self._aligner, journal)
        if self._folder:
            self._folder.close_journal(number, plan)
        return receipt.rewards

    def rescue(self, error: BaseException) -> None:
        """Puts what was paid for on `error`, with a note on where else it is."""
        if not self._receipts:
            return
        rows = [receipt.rows.drop_nulls("reward") for receipt in self._receipts.values()]
        paid = pl.concat(rows, how="diagonal")
        stray = self._last_receipt.stray
        vars(error).update(paid_rewards=paid, stray_rewards=stray)
        whereabouts = self._secure_in_folder()
        if paid.is_empty() and stray is None and len(self.plans) == 1:
            return
        error.add_note(whereabouts or self._secure_elsewhere())

    @property
    def _last_receipt(self) -> Receipt:
        return self._receipts[max(self._receipts)]

    def _secure_in_folder(self) -> str | None:
        """Writes what is pending to the folder. Gives the note for the user; None on failure."""
        folder = self._folder
        number = max(self._receipts)
        if not folder or not all(folder.holds(n + 1) for n in range(number)):
            return None
        try:
            if self._last_receipt.unwritten:
                self._last_receipt.write_again()
        except InputError:
            return None
        try:
            folder.close_journal(number, self.plans[number - 1])
        except (InputError, OSError) as error:
            return (
                f"The schedule still lacks the rewards that collect gave. {error} They are also in "
                f"this exception's paid_rewards. {self._way_on(folder)}"
            )
        return f"The rewards so far are kept. {self._way_on(folder)}"

    def _secure_elsewhere(self) -> str:
        place = None
        try:
            place = tempfile.mkdtemp(prefix="cklpe-")
            folder = BatchFolder(place)
            self._copy_to(folder)
        except (InputError, OSError) as error:
            if place:
                shutil.rmtree(place, ignore_errors=True)
            return (
                f"The rewards could not be written ({describe(error)}). They are only in this "
                "exception's paid_rewards, and any that fit no row in its stray_rewards. Save them."
            )
        if not self._folder:
            return f"The rewards so far are kept. {self._way_on(folder)}"
        return (
            f"Not all rewards reached {self._folder.path}. They are in this exception's "
            f"paid_rewards, and in another folder. {self._way_on(folder)}"
        )

    def _copy_to(self, folder: BatchFolder) -> None:
        self._rounds.resume(folder)
        for number, plan in enumerate(self.plans, start=1):
            folder.add(number, plan)
            if receipt := self._receipts.get(number):
                write_bytes(folder.schedule(number), as_csv(receipt.rows))
            elif number <= len(self._files):
                shutil.copyfile(self._files[number - 1], folder.schedule(number))
        if (stray := self._last_receipt.stray) is not None:
            append_bytes(folder.schedule(len(self.plans)).with_name(STRAY_FILE), as_text(stray))

    def _way_on(self, folder: BatchFolder) -> str:
        way_on = f"To go on, call find_best with out={str(folder.path)!r}."
        if self._last_receipt.stray is None:
            return way_on
        path = folder.schedule(len(self.plans)).with_name(STRAY_FILE)
        return (
            f"What collect gave is in {path}. Enter any rewards that the schedule lacks. {way_on}"
        )


def _rows_of(sheet: Sheet, plan: Plan) -> pl.DataFrame:
    """In the file's order. A stored plan's chances are rounded, so its draws may come out anew."""
    rows = collection_of(plan).schedule_of(sheet.keys)
    unplanned = ~sheet.filled & ~np.greater(rows["propensity"].to_numpy(), 0)
    if unplanned.any():
        raise sheet.table.error(
            int(sheet.lines[unplanned.argmax()]),
            None,
            "the plan has no such row, and its reward is blank. Correct it, or remove it.",
        )
    return rows.with_columns(reward=pl.Series(sheet.rewards, nan_to_null=True))
