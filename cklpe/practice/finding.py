"""`find_best`: the loop of `cklpe next` around a function that collects the rewards."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.atomic import write_bytes
from cklpe.formatting import number as shown
from cklpe.method.arrays import Floats
from cklpe.practice.arguments import Source
from cklpe.practice.rounds import Goal, Look, Rounds
from cklpe.practice.selection import Selection
from cklpe.tables.batch_folders import BatchFolder
from cklpe.tables.plans import Plan

Collect = Callable[[pl.DataFrame], Iterable[float]]


def find_best(
    policies: Source,
    collect: Collect,
    *,
    epsilon: float,
    delta: float = 0.05,
    budget: int | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    batch: int | None = None,
    minimize: bool | None = None,
    contexts: Source | None = None,
    choose_contexts: bool | None = None,
    reward_range: tuple[float, float] | None = None,
    progress: bool | None = None,
) -> Selection:
    """Collect rewards in batches until a policy is within `epsilon` of the best.

    Rewards must not drift while this runs. If `collect` raises, the rewards so far are kept in
    `out`, or in a folder that a note on the exception names.

    Args:
        policies: As for `design`.
        collect: Gets a schedule, with a column `arm` and maybe `context`, and returns or yields a
            reward for each of its rows, in order.
        epsilon: Regret that does not matter, in the units of the rewards.
        delta: The accepted chance of a larger regret.
        budget: The most samples to collect. The result's `done` says whether they were enough.
        out: A folder for the batches, from which a later call, or `cklpe next`, goes on.
        batch: Samples per batch; by default they grow with the data.
        minimize: Whether lower is better.
        contexts: The table of `context`, maybe `share`, and features.
        choose_contexts: Whether schedules may pick the contexts, rather than draw them by share.
        reward_range: (lowest, highest) possible reward. The guarantee is then a theorem, at the
            price of several times the samples.
        progress: Whether to show a bar; by default in a terminal or a notebook.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.
    """
    if not callable(collect):
        raise InputError("collect must be a function from a schedule to its rewards.")
    goal = Goal(epsilon, delta, batch, budget, seed, minimize, choose_contexts, reward_range)
    rounds, folder = Rounds(policies, contexts, goal), None if out is None else BatchFolder(out)
    with ExitStack() as stack:
        batches = _Batches(folder)
        if folder:
            stack.enter_context(folder.locked())
            rounds.resume(folder)
            batches.load()
        show = stack.enter_context(_progress_bar(progress))
        try:
            return _loop(rounds, batches, collect, show)
        except BaseException as error:
            if place := batches.rescue(rounds):
                error.add_note(
                    f"The rewards so far are kept. To go on, call "
                    f"find_best with out={str(place)!r}."
                )
            raise


def _loop(
    rounds: Rounds, batches: "_Batches", collect: Collect, show: Callable[[Selection], None]
) -> Selection:
    look: Look | None = None
    while True:
        if batches.plans:
            batches.complete(collect)
            look = rounds.look(batches.logs(), batches.plans)
            selection, budget = look.selection, rounds.goal.budget
            show(selection)
            if look.settled:
                return selection
            if budget and selection.samples >= budget:
                return replace(
                    selection,
                    verdict=f"The budget of {budget:,} samples is spent. {selection.verdict}",
                )
        batches.add(rounds.plan(look, batches.plans))


class _Batches:
    """The plans and their rewards, in memory and in the folder if there is one."""

    def __init__(self, folder: BatchFolder | None) -> None:
        self._folder, self.plans = folder, list[Plan]()
        self._rewards: dict[int, Floats] = {}  # by number, for batches that are held in memory
        self._stray: list[Any] = []  # returned values that fit no row

    def load(self) -> None:
        assert self._folder
        self.plans = self._folder.plans()
        if (last := len(self.plans)) and np.isnan(self._folder.rewards(last)).any():
            self._rewards[last] = self._folder.rewards(last, self.plans[-1])

    def add(self, plan: Plan) -> None:
        if self._folder:
            self._folder.add(len(self.plans) + 1, plan)
        self.plans.append(plan)
        self._rewards[len(self.plans)] = np.full(plan.budget, np.nan)

    def logs(self) -> list[Any]:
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

    def complete(self, collect: Collect) -> None:
        """Asks for the last batch's blank rewards."""
        number, plan = len(self.plans), self.plans[-1]
        rewards = self._rewards.get(number, np.zeros(0))
        if not len(rows := np.flatnonzero(np.isnan(rewards))):
            return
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
                self._stray, values = values, []
                raise InputError(
                    f"collect returned {len(self._stray):,} rewards for {len(rows):,} rows. "
                    "Return one for each row, in order."
                )
        finally:
            rewards[rows[: len(values)]] = _as_numbers(values[: len(rows)])
            if self._folder and values:
                self._folder.fill(number, plan, rewards)
        if np.isnan(rewards).any():
            self._stray, place = values, int(np.isnan(rewards[rows]).argmax())
            raise InputError(
                f"collect returned {values[place]!r} for row {place} of the schedule. "
                "Return finite numbers."
            )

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


@contextmanager
def _progress_bar(wanted: bool | None) -> Iterator[Callable[[Selection], None]]:
    from tqdm.auto import tqdm

    hidden = (
        not (sys.stderr.isatty() or "ipykernel" in sys.modules) if wanted is None else not wanted
    )
    with tqdm(desc="Samples", unit="", disable=hidden) as bar:

        def show(selection: Selection) -> None:
            bar.total = selection.samples + (selection.samples_to_go or 0)
            bar.set_postfix_str(f"regret at most {shown(selection.regret_bound)}", refresh=False)
            bar.update(selection.samples - bar.n)

        yield show
