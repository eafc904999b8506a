"""`select` and `design` with contexts: speed, memory, error, and agreement with obp."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

import cklpe
from benchmarks.context_logs import softmax
from benchmarks.logs import draw
from benchmarks.measuring import best_seconds, run_command, show
from benchmarks.selection import against_polars

_THRESHOLD = 5.0


def _requests(policies: int, rows: int, arms: int) -> tuple[np.ndarray, dict, np.ndarray]:
    """Policies with a context for each row, a log, and predictions."""
    rng = np.random.default_rng(0)
    table = np.stack([softmax(rng.normal(size=(rows, arms))) for _ in range(policies)])
    means = rng.random((rows, arms))
    played, chances = draw(rng, softmax(rng.normal(size=(rows, arms))))
    log = {
        "arm": played,
        "reward": rng.binomial(1, means[np.arange(rows), played]),
        "propensity": chances,
    }
    return table, log, 0.7 * means + 0.1


def doubly_robust() -> None:
    table, log, predictions = _requests(100, 100_000, 10)

    logged = np.arange(len(predictions)), log["arm"]

    def errors() -> np.ndarray:
        return (log["reward"] - predictions[logged]) / log["propensity"]

    def plain() -> list[np.ndarray]:
        weighted = errors()
        return [(policy * predictions).sum(axis=1) + policy[logged] * weighted for policy in table]

    def fused() -> np.ndarray:
        return np.einsum("nxk,xk->nx", table, predictions) + table[:, *logged] * errors()

    ours, *bare = best_seconds(
        partial(cklpe.select, table, log, reward_model=predictions), plain, fused
    )
    for name, seconds in zip(("policy by policy", "as one einsum"), bare, strict=True):
        detail = f"{ours:.2f} s against {seconds:.2f} s"
        show(f"dr over NumPy's scores, {name}", ours / seconds, "×", detail, most=1.5)


def segments() -> None:
    rng, rows = np.random.default_rng(0), 10_000_000
    names, arms = [f"segment_{x}" for x in range(1000)], [f"arm_{a}" for a in range(10)]
    behaviors = rng.dirichlet(np.full(10, 5.0), 1000)
    contexts, played = np.divmod(rng.choice(behaviors.size, rows, p=behaviors.ravel() / 1000), 10)
    log = pl.DataFrame(
        {
            "context": pl.Series(names).gather(contexts),
            "arm": pl.Series(arms).gather(played),
            "reward": rng.normal(rng.normal(size=(1000, 10))[contexts, played]).round(4),
            "propensity": behaviors[contexts, played],
        }
    )
    policies = pl.DataFrame(rng.dirichlet(np.ones(10), 100_000), schema=arms)
    policies = policies.with_columns(
        policy=np.arange(100_000) // 1000, context=pl.Series(names * 100)
    )
    against_polars("1,000 segments", policies, log, ["context", "arm"], most=1.8, most_bytes=4e8)


def picks() -> None:
    rng, size = np.random.default_rng(0), 100_000
    table = pl.DataFrame(
        {f"p{i}": rng.integers(1000, size=size) for i in range(100)}
    ).with_row_index("context")
    log = {
        "context": np.arange(size),
        "arm": rng.integers(1000, size=size),
        "reward": rng.random(size),
    }
    with tempfile.TemporaryDirectory() as folder:
        table.write_parquet(policies := f"{folder}/policies.parquet")
        pl.DataFrame(log).with_columns(propensity=0.001).write_parquet(f"{folder}/log.parquet")
        for words in (
            ["select", policies, f"{folder}/log.parquet"],
            ["design", policies, "--budget", "1e5", "--out", "plan"],
        ):
            usage = run_command([sys.executable, "-m", "cklpe", *words])
            name = f"{words[0]}: 100 × 100,000 picks of 1,000 arms"
            show(name, usage.driver_bytes / 1e9, " GB", f"{usage.seconds:.0f} s", most=2)


def obp_agreement() -> None:
    if not (python := os.environ.get("OBP_PYTHON")):
        return print("OBP_PYTHON is not set, so obp is left out.")
    table, log, predictions = _requests(5, 20_000, 10)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            f"{folder}/in.npz", policies=table, predictions=predictions, threshold=_THRESHOLD, **log
        )
        subprocess.run([python, Path(__file__).with_name("run_obp.py"), folder], check=True)
        theirs = dict(np.load(f"{folder}/out.npz"))
    gaps = []
    for name, values in theirs.items():
        threshold = _THRESHOLD if name.endswith("_dr") else None
        found = cklpe.select(
            table, log, estimator=name, reward_model=predictions, threshold=threshold
        )
        gaps.append((found.policies.sort("policy")["value"] - values).abs().max())
    return show("Largest difference to obp", max(gaps), "", ", ".join(theirs), most=1e-9)


def skewed_logger() -> None:
    """On digits, and on each table with a column `label` in the folder CLASSIFICATION_TABLES."""
    from sklearn.datasets import load_digits
    from sklearn.linear_model import RidgeClassifier
    from sklearn.naive_bayes import GaussianNB
    from sklearn.tree import DecisionTreeClassifier

    sets = {"digits": load_digits(return_X_y=True)}
    for path in sorted(Path(os.environ.get("CLASSIFICATION_TABLES", os.devnull)).glob("*.parquet")):
        frame = pl.read_parquet(path)
        sets[path.stem] = (
            frame.drop("label").to_numpy(),
            np.unique(frame["label"], return_inverse=True)[1],
        )
    for name, (features, labels) in sets.items():
        rng, arms = np.random.default_rng(0), np.eye(labels.max() + 1)
        train, test = np.split(rng.permutation(len(labels))[:3000], [500])
        models = (
            RidgeClassifier(),
            GaussianNB(var_smoothing=0.01),
            DecisionTreeClassifier(random_state=0),
        )
        table = arms[
            [m.fit(features[train], labels[train]).predict(features[test]) for m in models]
        ]
        truth, skew = (
            (table * arms[labels[test]]).sum(axis=2).mean(axis=1),
            softmax(np.linspace(0, 3, len(arms))),
        )
        columns = {f"x{place}": column for place, column in enumerate(features[test].T)}
        errors: dict[str, list] = {"ips": [], "dr": []}
        for _ in range(40):
            played, chances = draw(rng, np.tile(skew, (len(test), 1)))
            log = columns | {"arm": played, "reward": played == labels[test], "propensity": chances}
            for estimator, found in errors.items():
                selection = cklpe.select(table, log, estimator=estimator, features=list(columns))
                found.append(selection.policies.sort("policy")["value"].to_numpy() - truth)
        ips, dr = (np.sqrt(np.mean(np.square(found))) for found in errors.values())
        show(f"Error of dr over ips, {name}", dr / ips, "×", f"{dr:.4f} against {ips:.4f}", most=1)
