"""Rows that the batches hold twice: a growing log, a copied file or folder, a second paste.

Equal rows prove nothing, as clicks and cached scores repeat by themselves. So a batch that has just
its plan's rows is trusted, and any other is refused only for an agreement that chance would hardly
give. The odds below are of refusing rows that were collected anew.
"""

import math
from collections import Counter

import numpy as np

from cklpe.errors import InputError
from cklpe.files.names import fold
from cklpe.method.arrays import Bools, Floats, Ints, sum_by
from cklpe.notices import Notices
from cklpe.practice.batches.runs import FilledRows, Run, counts_of
from cklpe.tables.plans.plan import Plan
from cklpe.tables.plans.sheets import (
    Sheet,
    are_among,
    are_shuffled,
    are_told_apart,
    codes_of,
    places_among,
)

_SURE = math.log(1e5)
_PROBABLE = math.log(1000)
_LIKELY = math.log(100)  # enough where the copy is also exactly what the plan did not ask for
_NEARLY_ALL = 0.98  # a spreadsheet may have rounded a few rewards another way
_ABOUT = 0.1  # how far a service may miss the planned number of requests
_REMOVE = "A batch must hold only the rows that were collected for it. Remove the repeats."
_OR_TELL = "If they are separate samples, add a column that tells all rows apart, such as an id."


def check_repeats(sheets: list[Sheet], plans: list[Plan], notices: Notices) -> None:
    """Each of `sheets` is in the folder of the plan at its place."""
    used = [place for place, sheet in enumerate(sheets) if sheet.filled.any()]
    folder = _Batches([sheets[place] for place in used], [plans[place] for place in used], notices)
    if not folder.as_planned.all():
        folder.check()


class _Batches:
    def __init__(self, sheets: list[Sheet], plans: list[Plan], notices: Notices) -> None:
        self._sheets = sheets
        self._plans = plans
        self._notices = notices
        self._names = [fold(plan.behavior_names[0]) for plan in plans]
        self._plans_named = Counter(self._names)
        seeds = Counter(plan.seed for plan in plans)
        self.as_planned = np.array(
            [
                seeds[plan.seed] == 1
                and len(sheet.keys) == plan.budget
                and sheet.keys.equals(plan.schedule.select(sheet.keys.columns))
                for sheet, plan in zip(sheets, plans, strict=True)
            ]
        )

    def check(self) -> None:
        places = range(len(self._sheets))
        # These have their own rows, if in another order.
        own = self.as_planned | [self._is_own(p) and not self._surplus(p) for p in places]
        rows = FilledRows(self._sheets, self._plans)
        for run in rows.runs(~self.as_planned):
            first, second = rows.sheet[[run.first, run.second]]
            if first == second or not (own[first] and own[second]):
                self._check_run(rows, run)
        for place in np.flatnonzero(~self.as_planned).tolist():
            self._check_end(rows, place)
            self._check_doubles(place)
        for part, whole in self._pairs():
            if not (own[part] and own[whole]):
                self._check_contained(part, whole)
        self._check_growth()

    def _surplus(self, place: int) -> int:
        return len(self._sheets[place].keys) - self._plans[place].budget

    def _has_planned_keys(self, place: int, rows: Ints) -> bool:
        sheet = self._sheets[place]
        planned = self._plans[place].schedule.select(sheet.keys.columns)
        return are_shuffled(sheet.codes[rows], codes_of(planned))

    def _named(self, place: int, name: str) -> Bools:
        """Which of a sheet's filled rows name that behavior policy."""
        sheet = self._sheets[place]
        if sheet.behaviors is None:
            return np.zeros(len(sheet.samples), dtype=bool)
        cells = sheet.behaviors.filter(sheet.filled)
        spellings = [cell for cell in cells.unique().drop_nulls() if fold(cell) == name]
        return cells.is_in(spellings).fill_null(False).to_numpy()

    def _is_own(self, place: int) -> bool:
        name = self._names[place]
        return self._plans_named[name] == 1 and bool(self._named(place, name).all())

    def _check_run(self, rows: FilledRows, run: Run) -> None:
        first, second = rows.sheet[[run.first, run.second]]
        rewards = rows.reward_surprise(run)
        anywhere = _SURE + 2 * math.log(len(rows.samples))  # any two rows could have begun it
        if rewards >= anywhere:
            raise InputError(f"{self._describe(rows, run)}. {_REMOVE}")
        at_ends = _PROBABLE + 2 * math.log(len(self._sheets))  # or any two files' ends
        if rewards + rows.order_surprise(run) >= (at_ends if rows.is_at_ends(run) else anywhere):
            # Within a file, the schedule may have been played twice, with like rewards.
            self._object(rows, run, refuse=first != second or rewards >= _LIKELY)

    def _check_end(self, rows: FilledRows, place: int) -> None:
        """Whether a sheet's second half, or its rows past the plan's number, repeat its others."""
        samples = self._sheets[place].samples
        start = int(rows.starts[place])
        half = 0 if len(samples) % 2 else len(samples) // 2
        for length in {half, self._surplus(place)}:
            if not 0 < length <= len(samples) / 2:
                continue
            found = samples[:-length].tobytes().find(samples[-length:].tobytes())
            if found < 0:
                continue
            run = Run(start + found // samples.itemsize, start + len(samples) - length, length)
            rewards = rows.reward_surprise(run)
            search = math.log(len(samples) - 2 * length + 1)
            is_surplus = self._has_planned_keys(place, rows.places(start, len(samples) - length))
            needed = (_LIKELY if is_surplus else _SURE) + math.log((~self.as_planned).sum())
            if rewards + rows.order_surprise(run) - search >= needed:
                self._object(rows, run, refuse=rewards >= needed)

    def _object(self, rows: FilledRows, run: Run, *, refuse: bool) -> None:
        first, second = (
            (self._sheets[rows.sheet[start]], rows.places(start, run.length))
            for start in (run.first, run.second)
        )
        if are_told_apart(*first, *second):
            return
        if refuse:
            raise InputError(f"{self._describe(rows, run)}. {_REMOVE} {_OR_TELL}")
        self._notices.doubt(f"{self._describe(rows, run)}, and counted again. {_REMOVE} {_OR_TELL}")

    def _describe(self, rows: FilledRows, run: Run) -> str:
        def span(start: int) -> str:
            sheet = self._sheets[rows.sheet[start]]
            lines = sheet.lines[rows.places(start, run.length)]
            return f"rows {lines[0]} to {lines[-1]} of {sheet.path}"

        return f"The {span(run.second)} repeat the {span(run.first)}"

    def _check_doubles(self, place: int) -> None:
        """Rows that were pasted twice, and then sorted."""
        sheet = self._sheets[place]
        counts = counts_of(sheet.samples)
        firsts = np.unique(sheet.samples, return_index=True)[1]
        rows = np.flatnonzero(sheet.filled)
        # A count is even in at most half of all cases.
        all_twice = not (counts % 2).any() and len(firsts) * math.log(2) >= _SURE
        # Rewards that follow from the key are alike if the schedule was just played twice.
        vary = len(firsts) > len(np.unique(sheet.codes[rows]))
        if not (all_twice or (vary and self._is_plan_and_doubles(place, rows[firsts], counts))):
            return
        if are_told_apart(sheet, rows[firsts], sheet, np.delete(rows, firsts)):
            return
        problem = (
            f"{sheet.path} has {len(rows) - len(firsts):,} rows that repeat another with its very "
            f"reward, such as row {sheet.lines[rows[counts.argmax()]]}. {_REMOVE} {_OR_TELL}"
        )
        if vary and len(np.unique(sheet.rewards[rows])) > 2:
            raise InputError(problem)
        self._notices.doubt(problem)

    def _is_plan_and_doubles(self, place: int, distinct: Ints, counts: Ints) -> bool:
        """Whether the `distinct` rows are just the plan's, and no other batch repeats a reward."""
        sheet = self._sheets[place]
        rewards = sheet.rewards[distinct]
        return (
            counts.max() == 2
            and (rewards.round(2) != rewards).mean() > 0.5
            and self._has_planned_keys(place, distinct)
            and all(counts_of(s.samples).max() == 1 for s in self._sheets if s is not sheet)
        )

    def _pairs(self) -> list[tuple[int, int]]:
        """Pairs of sheets to compare: neighbours, and those with the same seed or the same rows."""
        pairs = []
        firsts: dict[tuple[str, int], int] = {}
        for place, (sheet, plan) in enumerate(zip(self._sheets, self._plans, strict=True)):
            others = {max(place - 1, 0), firsts.setdefault(("seed", plan.seed), place)}
            others.add(firsts.setdefault(("rows", int(sheet.samples.sum())), place))
            for other in sorted(others - {place}):
                pairs += [(other, place), (place, other)]
        return pairs

    def _check_contained(self, part: int, whole: int) -> None:
        """Whether one sheet's rows are all in another, in any order."""
        inner = self._sheets[part]
        outer = self._sheets[whole]
        if len(inner.samples) > len(outer.samples):
            return
        found = places_among(inner.samples, outer.samples)
        if (found >= 0).mean() < _NEARLY_ALL:
            return
        problem = f"{outer.path} holds the {len(found):,} rows of {inner.path} again"
        novelty = _novelty(outer)[found[found >= 0]]
        if found.min() >= 0 or novelty.mean() > 0.5:
            once = np.unique(inner.samples[found >= 0], return_index=True)[1]
            if -np.log1p(-novelty[once]).sum() >= _SURE + math.log(len(self._sheets)):
                raise InputError(f"{problem}. {_REMOVE}")
        if inner.keys.equals(outer.keys) and (inner.rewards != outer.rewards)[inner.filled].any():
            return  # one schedule, played twice
        if self._plans[part].seed == self._plans[whole].seed and found.min() >= 0:
            problem += ", and one folder is a copy of the other"
        elif self._names[part] == self._names[whole]:
            return
        elif are_among(inner.samples, outer.samples[self._named(whole, self._names[part])]):
            problem += ", under the `behavior` of that batch"
        else:
            return
        if not are_told_apart(inner, inner.filled, outer, outer.filled):
            raise InputError(f"{problem}. {_REMOVE} {_OR_TELL}")

    def _check_growth(self) -> None:
        """A growing log of clicks that was sorted shows only in its sizes."""
        grew = False
        for place in range(1, len(self._sheets)):
            inner, outer = self._sheets[place - 1 : place + 1]
            budget = self._plans[place].budget
            grows = (
                len(inner.keys) >= budget / 2
                and abs(self._surplus(place) - len(inner.keys)) <= _ABOUT * budget
                and not self._is_own(place)
                and are_among(inner.samples, outer.samples)
                and not are_told_apart(inner, inner.filled, outer, outer.filled)
            )
            problem = (
                f"{outer.path} has {len(outer.keys):,} rows for {budget:,} planned, and seems to "
                f"hold the {len(inner.keys):,} of {inner.path} again. {_REMOVE} {_OR_TELL}"
            )
            if grows and grew:
                raise InputError(problem)
            if grows:
                self._notices.doubt(problem)
            grew = grows


def _novelty(sheet: Sheet) -> Floats:
    """For each filled row, the chance that another of its key has a new reward (Good–Turing)."""
    _, keys, sizes = np.unique(sheet.codes[sheet.filled], return_inverse=True, return_counts=True)
    singles = sum_by(keys, counts_of(sheet.samples) == 1)
    several = sizes > 1
    overall = singles[several].sum() / (sizes[several].sum() + 1)
    return np.where(several, singles / (sizes + 1), overall)[keys]
