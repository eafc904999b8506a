"""The files beside a schedule, in which a person may have entered its rewards instead."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cklpe.errors import InputError
from cklpe.method.arrays import Floats
from cklpe.notices import Notices
from cklpe.tables.plans.sheets import KeyNames, Sheet, are_among, are_shuffled, clashes

_OF_THE_SYSTEM = re.compile(r"\..*|~\$.*|thumbs\.db|desktop\.ini|.*:zone\.identifier", re.I)
_BACKUP = re.compile(r"~$|(?<![a-z])(?:bak|backup|old|orig)(?![a-z])", re.I)
_MAY_HOLD_REWARDS = re.compile(
    r"schedule|reward|\.(?:[ct]sv|xls[xmb]?|f?ods|numbers|gsheet|gnumeric|parquet)\b", re.I
)


@dataclass
class Fullest:
    """The file with the most of a batch's rewards, and what the others add to it."""

    sheet: Sheet
    rewards: Floats
    unread: list[Path] = field(default_factory=list)  # tables that may hold further ones


def fullest_of(
    schedule: Sheet, beside: Iterable[Path], names: KeyNames, notices: Notices
) -> Fullest:
    """Beside a schedule without blanks, only a copy that contradicts it matters."""
    fullest = Fullest(schedule, schedule.rewards)
    complete = schedule.filled.all()
    for path in beside:
        if _OF_THE_SYSTEM.fullmatch(path.name) or (complete and _is_backup(path)):
            continue
        try:
            copy = _read_copy(path, schedule, names)
        except InputError as error:
            if not complete:
                notices.warn(
                    f"{path} was not read. If it holds rewards, save them over {schedule.path}, "
                    f"and do not collect them again. The cause: {error}"
                )
                fullest.unread += [path] if _MAY_HOLD_REWARDS.search(path.name) else []
            continue
        if not copy.filled.any():
            continue
        if complete and not are_shuffled(copy.codes, schedule.codes):
            notices.note(f"{path} was left out, since {schedule.path} is filled in.")
        else:
            _take_in(copy, fullest, notices)
    if fullest.sheet is not schedule:
        notices.note(f"The rewards of {schedule.path} were read from {fullest.sheet.path}.")
    return fullest


def _is_backup(path: Path) -> bool:
    return bool(_BACKUP.search(f"{path.parent.name}/{path.name}"))


def _read_copy(path: Path, schedule: Sheet, names: KeyNames) -> Sheet:
    copy = Sheet.read(path, names)
    if not copy.filled.any() and copy.own_columns.keys() - schedule.own_columns.keys():
        raise InputError("It has columns of its own, but its column 'reward' is blank.")
    return copy


def _take_in(copy: Sheet, fullest: Fullest, notices: Notices) -> None:
    sheet = fullest.sheet
    known = ~np.isnan(fullest.rewards)
    if np.array_equal(copy.codes, sheet.codes):
        if (wrong := clashes(fullest.rewards, copy.rewards)).any():
            row = int(wrong.argmax())
            raise InputError(
                f"{copy.path}, row {copy.lines[row]} has the reward {copy.rewards[row]:.12g}, but "
                f"{sheet.path} has {fullest.rewards[row]:.12g} there. Keep one file with all that "
                "was collected, and move the other out of the folder."
            )
        if not (copy.filled & ~known).any():
            return
        if (known & ~copy.filled).any():
            notices.note(f"Rewards from {copy.path} were entered in the schedule.")
        else:
            fullest.sheet = copy
        fullest.rewards = np.where(copy.filled, copy.rewards, fullest.rewards)
    elif _is_within(copy, sheet):
        return
    elif _is_within(sheet, copy) and known.sum() == sheet.filled.sum():
        fullest.sheet = copy
        fullest.rewards = copy.rewards
    else:
        raise InputError(
            f"{copy.path} and {sheet.path} hold different rewards. Keep one file with all that was "
            "collected, and move the other out of the folder."
        )


def _is_within(part: Sheet, whole: Sheet) -> bool:
    """A few clicks are among other clicks by chance, so rows that differ must agree in order."""
    if are_shuffled(part.codes, whole.codes):
        return are_among(part.samples, whole.samples)
    return np.array_equal(part.samples, whole.samples[: len(part.samples)])
