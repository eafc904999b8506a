"""`select` with many features, and with many unused columns."""

import tempfile
from functools import partial

import numpy as np
import polars as pl
from scipy.linalg.lapack import dsytrd
from scipy.sparse import csr_array, random_array

import cklpe
from benchmarks.measuring import best_seconds, show
from cklpe.method.estimate.lanczos import STEPS
from cklpe.method.folds import FOLDS

_NAMES = pl.Series([f"kind {number}" for number in range(30)])


def _columns(rows: int, count: int, kind: str) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    draw = {
        "numeric": lambda: rng.normal(size=rows).round(4),
        "0/1": lambda: rng.integers(2, size=rows),
        "text": lambda: _NAMES.gather(rng.integers(len(_NAMES), size=rows)),
    }[kind]
    return pl.DataFrame({f"x{number}": draw() for number in range(count)})


def _log(columns: pl.DataFrame) -> pl.DataFrame:
    """An even split between two arms, whose rewards go with the first column."""
    rng = np.random.default_rng(1)
    rows = len(columns)
    rewards = rng.normal(columns["x0"].rank().to_numpy() / rows)
    return columns.with_columns(arm=rng.integers(2, size=rows), reward=rewards, propensity=0.5)


def _algebra(points: np.ndarray) -> None:
    """For each fold, the two arms' Gram matrices, and their and their sum's tridiagonal forms."""
    for _ in range(FOLDS):
        grams = [own.T @ own for own in np.array_split(points[len(points) // FOLDS :], 2)]
        for gram in (sum(grams), *grams):
            dsytrd(gram.T, lower=True, lwork=32 * len(gram), overwrite_a=True)


def _products(points: csr_array) -> None:
    """For each fold, Lanczos steps for the slopes and the freedom, over all arms and by arm."""
    others = points[points.shape[0] // FOLDS :]
    slopes = np.ones(points.shape[1])
    for _ in range(FOLDS * 4 * STEPS):
        others.T @ (others @ slopes)


def many_features() -> None:
    rows = 10_000
    for kind, count in (("numeric", 1000), ("text", 100)):
        calls = []
        for columns in (_columns(rows, count, kind), _columns(rows, count // 10, kind)):
            calls.append(partial(cklpe.select, _log(columns), features=columns.columns))
        floor = partial(_algebra, np.random.default_rng(0).normal(size=(rows, count)))
        if kind == "text":
            floor = partial(_products, random_array((rows, 30 * count), density=1 / 30).tocsr())
        ours, of_a_tenth, bare = best_seconds(*calls, floor, rounds=2)
        name = f"{count:,} {kind} features"
        detail = f"{ours:.1f} s against {bare:.1f} s"
        show(f"{name}, over their algebra", ours / bare, "×", detail)
        show(f"{name}, over a tenth of them", ours / of_a_tenth, "×", "")

    calls = []
    for columns in (_columns(200, 5000, "numeric"), _columns(200, 500, "numeric")):
        calls.append(partial(cklpe.select, _log(columns), features=columns.columns))
    ours, of_a_tenth = best_seconds(*calls, rounds=2)
    name = "5,000 features of 200 rows, over a tenth of them"
    show(name, ours / of_a_tenth, "×", f"{ours:.1f} s", most=12)


def many_columns() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for kind in ("numeric", "0/1", "text"):
            for count in (2000, 200):
                _log(_columns(60, count, kind)).write_csv(f"{folder}/{count}.csv")
            ours, of_a_tenth, bare = best_seconds(
                partial(cklpe.select, f"{folder}/2000.csv"),
                partial(cklpe.select, f"{folder}/200.csv"),
                partial(pl.read_csv, f"{folder}/2000.csv"),
                rounds=3,
            )
            name = f"2,000 unused {kind} columns"
            detail = f"{ours:.2f} s against {bare:.2f} s"
            show(f"{name}, over polars reading them", ours / bare, "×", detail)
            show(f"{name}, over a tenth of them", ours / of_a_tenth, "×", "", most=12)
