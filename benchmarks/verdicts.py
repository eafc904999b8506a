"""How often `select` is confidently wrong on logs as people keep them, and doubts clean ones.

Usage: python -m benchmarks.verdicts [--runs 2000] [--only TEXT]

Each run gives a generated log to `cklpe.select`, with no hint of what its columns mean. An interval
counts as holding if it covers the true value, is withheld, or the verdict carries a doubt.
"""

import numpy as np
import polars as pl

import cklpe
from benchmarks.context_logs import CONTEXTS
from benchmarks.logs import CLEAN, MEANINGS
from benchmarks.scenarios import measure_all

SCENARIOS = MEANINGS | CLEAN | CONTEXTS


def measure(name: str, runs: int) -> dict:
    rng, missed, doubted, wrong = np.random.default_rng(0), [], [], []
    for _ in range(runs):
        case = SCENARIOS[name](rng)
        found = cklpe.select(case.policies, case.log, **case.options)
        table = found.policies.sort(pl.col("policy").cast(int))
        outside = (table["lower"].to_numpy() > case.truth) | (
            table["upper"].to_numpy() < case.truth
        )
        doubted.append(bool(found.doubts))
        missed.append(outside & (not found.doubts))
        is_best = case.truth[int(found.best)] >= case.truth.max()
        wrong.append("is the best of" in found.verdict and not is_best)
    return {
        "scenario": name,
        "runs": runs,
        "holds, worst policy": 100 * (1 - np.mean(missed, axis=0).max()),
        "wrong winner": 100 * np.mean(wrong),
        "doubted": 100 * np.mean(doubted),
    }


if __name__ == "__main__":
    measure_all(__doc__, SCENARIOS, measure, dict.fromkeys(CLEAN, 2))
