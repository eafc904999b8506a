"""`cklpe next`: the verdict on the batches filled in so far, or the next batch to fill in."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cklpe.practice.rounds import Goal, Rounds
from cklpe.practice.select import Selection
from cklpe.tables.batch_folders import BatchFolder
from cklpe.tables.plans import Plan


@dataclass(frozen=True)
class Step:
    selection: Selection | None  # None before any reward is in
    notes: list[str]
    schedule: Path | None = None  # to fill in; None at the end
    plan: Plan | None = None
    blanks: int = 0  # in a schedule that was there already


def step(policies: Any, path: Any, goal: Goal, contexts: Any = None) -> Step:
    rounds, folder = Rounds(policies, contexts, goal), BatchFolder(path)
    with folder.locked():
        rounds.resume(folder)
        plans = folder.plans()
        last = folder.rewards(len(plans)) if plans else np.zeros(0)
        blanks = int(np.isnan(last).sum())
        # Only a flag on this very run says that the last batch is finished despite its blanks.
        untouched = blanks == len(last) > 0
        waiting = untouched or (blanks > 0 and goal.blank_reward is None)
        used = len(plans) - (untouched or (waiting and rounds.goal.blank_reward == "zero"))
        logs = [folder.schedule(number) for number in range(1, used + 1)]
        look = rounds.look(logs, plans[:used]) if used else None
        selection = look.selection if look else None
        if look and (look.selection.done or (look.settled and not waiting)):
            return Step(selection, rounds.notices.texts())
        if waiting:
            return Step(
                selection, rounds.notices.texts(), folder.schedule(len(plans)), plans[-1], blanks
            )
        if look and goal.budget and look.selection.samples >= goal.budget:
            return Step(selection, rounds.notices.texts())
        plan = rounds.plan(look, plans)
        folder.add(len(plans) + 1, plan)
        return Step(selection, plan.notes, folder.schedule(len(plans) + 1), plan)
