"""`find_best`: the loop of `cklpe next` around a function that collects the rewards."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from cklpe.errors import InputError
from cklpe.method import loop
from cklpe.method.cells import Cells
from cklpe.method.data import Data
from cklpe.method.design.aiming import Batch
from cklpe.method.loop import Look
from cklpe.practice.arguments import Source
from cklpe.practice.batches.paid import PaidBatches
from cklpe.practice.batches.receipt import Collect
from cklpe.practice.batches.rounds import LoopOptions, Rounds
from cklpe.practice.selection import Selection
from cklpe.practice.words.progress import progress_bar
from cklpe.tables.log.rows import LARGEST_REWARD
from cklpe.tables.plans.batch_folders import BatchFolder
from cklpe.tables.plans.plan import collection_of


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

    The level of the rewards may drift while this runs, if it does so for all arms alike. Where
    `contexts` has shares, it also waits for rare contexts in which the policies differ.

    With `out`, each reward is on disk once `collect` has yielded or returned it. From then on any
    exception, `collect`'s own included, has a note that says where the rewards are, and two
    attributes. `paid_rewards` is a polars frame of this call's batches: the schedules' rows that
    have a reward. `stray_rewards` is what `collect` gave if any of it fits no row, or else None.

    Args:
        policies: As for `design`.
        collect: Gets a schedule, a polars frame with a column `arm` and maybe `context`. It returns
            or yields a reward for each row, in order; or it returns a pandas Series, or any frame
            with a column `reward`, which is matched by the schedule's columns or by its index.
        epsilon: Regret that does not matter, in the units of the rewards.
        delta: The accepted chance of a larger regret.
        budget: The most samples to collect. The result's `done` says whether they were enough.
        out: A folder for the batches, from which a later call, or `cklpe next`, goes on.
        batch: Samples per batch; by default they grow with the data.
        minimize: Whether lower is better.
        contexts: The table of `context`, maybe `share`, and features.
        choose_contexts: Whether schedules may pick the contexts, rather than draw them by share.
        reward_range: (lowest, highest) possible reward. The guarantee is then a theorem. On clicks
            that takes up to 1.5 times the samples.
        progress: Whether to show a bar; by default in a terminal or a notebook.

    Raises:
        InputError: For input that cannot be used, naming the cause and the fix.

    Example:
        >>> import cklpe
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> def collect(schedule):
        ...     return rng.normal(np.where(schedule["arm"] == "call", 2.0, 1.0))
        >>> policies = {"policy": ["old", "new"], "mail": [1.0, 0.2], "call": [0.0, 0.8]}
        >>> found = cklpe.find_best(policies, collect, epsilon=0.1)
        >>> found.best, found.done
        ('new', True)
    """
    if not callable(collect):
        raise InputError("collect must be a function from a schedule to its rewards.")
    options = LoopOptions(
        epsilon=epsilon,
        delta=delta,
        batch=batch,
        budget=budget,
        seed=seed,
        minimize=minimize,
        choose_contexts=choose_contexts,
        reward_range=reward_range,
    )
    rounds = Rounds(policies, contexts, options)
    folder = None if out is None else BatchFolder(out)
    batches = PaidBatches(rounds, collect, folder)
    with ExitStack() as stack:
        if folder:
            stack.enter_context(folder.locked())
        show = stack.enter_context(progress_bar(progress))
        try:
            if folder:
                batches.resume()
            return _until_settled(rounds, batches, show)
        except BaseException as error:
            failure = error.args[0] if isinstance(error, _CarriedStop) else error
            batches.rescue(failure)
            if failure is error:
                raise
    raise failure


class _CarriedStop(Exception):
    """Carries a StopIteration out of the loop, a generator, which would make it a RuntimeError."""


def _until_settled(rounds: Rounds, batches: PaidBatches, show: Callable[[Look], None]) -> Selection:
    """The batches are read and checked as logs only on resuming, and when the loop would stop."""
    goal = rounds.goal
    collector = partial(_collect, rounds, batches)
    while True:
        look = None
        if batches.plans:
            review = rounds.review(batches.logs(), batches.plans)
            look = review.look
            show(look)
            if review.settled:
                return review.selection
            if look.samples >= goal.budget:
                spent = f"The budget of {goal.budget:,} samples is spent."
                return replace(review.selection, verdict=f"{spent} {review.selection.verdict}")
        data = look.data if look else rounds.without_samples()
        for further in loop.run(data, goal, collector, look=look):
            show(further)


def _collect(rounds: Rounds, batches: PaidBatches, data: Data, batch: Batch) -> Cells:
    plan = rounds.plan(batch, len(batches.plans))
    try:
        rewards = batches.add(plan)
    except StopIteration as stop:
        raise _CarriedStop(stop) from None
    low, high = rounds.options.reward_range or (-LARGEST_REWARD, LARGEST_REWARD)
    if rewards.min() < low or rewards.max() > high:
        rounds.review(batches.logs(), batches.plans)  # for the reader's error, which names the row
    collection = collection_of(plan)
    turned = 0.0 - rewards if rounds.options.minimize else rewards
    return loop.rows_of(data, collection.behaviors[0], collection.draws(plan.seed), turned)
