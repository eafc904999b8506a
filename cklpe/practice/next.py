"""`cklpe next`: the verdict on the batches filled in so far, or the next batch to fill in."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cklpe.method import loop
from cklpe.practice.batches.rounds import LoopOptions, Rounds
from cklpe.practice.selection import Selection
from cklpe.tables.plans.batch_folders import BatchFolder
from cklpe.tables.plans.plan import Plan


@dataclass(frozen=True)
class Step:
    selection: Selection | None  # None before any reward is in
    notes: list[str]
    schedule: Path | None = None  # to fill in; None at the end
    plan: Plan | None = None
    blanks: int = 0  # in a schedule that was there already


def step(policies: Any, path: Any, options: LoopOptions, contexts: Any = None) -> Step:
    rounds = Rounds(policies, contexts, options)
    folder = BatchFolder(path)
    with folder.locked():
        stored = rounds.open(folder)
        if stored.deleted:
            rounds.notices.warn(
                f"{stored.deleted} was deleted. If any of it was collected, restore it: the "
                "guarantee needs every batch to count."
            )
        notes = rounds.notices.texts()
        plans = stored.plans
        last = stored.sheets[-1].rewards if plans else np.zeros(0)
        blanks = int(np.isnan(last).sum())
        untouched = blanks == len(last) > 0
        # Only a flag on this very run says that the last batch is finished despite its blanks.
        waiting = untouched or (blanks > 0 and options.blank_reward is None)
        last_is_unusable = untouched or (waiting and rounds.options.blank_reward == "zero")
        used = plans[:-1] if last_is_unusable else plans
        logs = [sheet.path for sheet in stored.sheets[: len(used)]]
        review = rounds.review(logs, used) if used else None
        selection = review.selection if review else None
        if review and (review.selection.done or (review.settled and not waiting)):
            return Step(selection, notes)
        if waiting:
            return Step(selection, notes, stored.sheets[-1].path, plans[-1], blanks)
        if review is None:
            batch = loop.aim(rounds.without_samples(), None, rounds.goal)
        elif review.look.samples < rounds.goal.budget:
            batch = loop.aim(review.look.data, review.look, rounds.goal)
        else:
            return Step(selection, notes)
        plan = rounds.plan(batch, len(plans))
        folder.add(len(plans) + 1, plan)
        return Step(selection, plan.notes, folder.schedule(len(plans) + 1), plan)
