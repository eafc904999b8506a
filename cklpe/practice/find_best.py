"""`find_best`: the loop of `cklpe next` around a function that collects the rewards."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from cklpe.errors import InputError
from cklpe.formatting import number as shown
from cklpe.practice.arguments import Source
from cklpe.practice.paid_batches import Collect, PaidBatches
from cklpe.practice.rounds import Goal, Look, Rounds
from cklpe.practice.select import Selection
from cklpe.tables.batch_folders import BatchFolder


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
        batches = PaidBatches(folder)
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
    rounds: Rounds, batches: PaidBatches, collect: Collect, show: Callable[[Selection], None]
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
