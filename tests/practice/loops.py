"""What the tests of the loop's folders share."""

import numpy as np
import polars as pl

from cklpe import find_best
from cklpe.practice.batches.rounds import LoopOptions
from cklpe.practice.next import step

ON_ARMS = {"policy": ["a", "b", "c"], "A": [1, 0, 0], "B": [0, 1, 0], "=C": [0, 0, 1]}
IN_CONTEXTS = {"context": ["web", "app"], "a": ["A", "A"], "b": ["B", "B"]}


def run(collect, out, *, policies=ON_ARMS, batch=20, budget=40, **options):
    """`find_best` until its budget is spent."""
    return find_best(
        policies, collect, epsilon=1e-6, batch=batch, budget=budget, out=out, **options
    )


def turn(out, *, policies=ON_ARMS, batch=20, **options):
    """`cklpe next`."""
    return step(policies, out, LoopOptions(epsilon=1e-6, batch=batch, **options))


def schedule(out, number=1):
    return out / f"batch-{number:03}" / "schedule.csv"


def read(out, number=1):
    return pl.read_csv(schedule(out, number), schema_overrides={"reward": pl.Float64})


def filled(rows, rewards):
    """With `rewards` in the first rows."""
    cells = np.append(rewards, np.full(len(rows) - len(rewards), np.nan))
    return rows.with_columns(reward=pl.Series(cells, nan_to_null=True))


class Counter:
    """Yields 0.5, 1.5, ..., and calls `then` once it has been paid `after` times."""

    def __init__(self, after=None, then=None, start=0):
        self.after = after
        self.then = then
        self.start = start
        self.paid = []
        self.asked = []

    def __call__(self, rows):
        self.asked.append(rows)
        for _ in range(len(rows)):
            if len(self.paid) == self.after:
                self.then()
            self.paid.append(self.start + len(self.paid) + 0.5)
            yield self.paid[-1]


def failing(after, error=ConnectionError):
    def fail():
        raise error

    return Counter(after, fail)
