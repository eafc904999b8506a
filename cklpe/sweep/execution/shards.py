"""A shard is some seeds of one cell at some budgets: the task that computes it, and its format."""

import io
import json
import zipfile
import zlib
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from cklpe.method.arrays import Ints
from cklpe.simulation.pipeline import RESULTS_VERSION, SeedResult, run_seed
from cklpe.simulation.plugins.user_modules import forget_user_modules
from cklpe.simulation.problems import Problem
from cklpe.simulation.settings import Settings
from cklpe.simulation.theory import Facts

FORMAT_VERSION = 1


class DamagedShardError(Exception):
    pass


@dataclass(frozen=True)
class Shard:
    settings: Settings
    seeds: list[int]
    budgets: list[int]
    known: dict[int, tuple[Ints, Facts]]  # by seed: what an earlier shard already worked out
    results_version: int = RESULTS_VERSION


def compute_shard(shard: Shard, problem: Problem | None) -> bytes:
    """The shard's file. `problem` is None where every seed draws its own."""
    if shard.results_version != RESULTS_VERSION:
        raise RuntimeError("a worker has another version of cklpe; install the same one everywhere")
    if shard.settings.plugins:
        forget_user_modules()  # a worker outlives a task, and a sweep
    # More threads would change the order of sums, and with it the last digits. Overflow is
    # caught where the winner is picked.
    with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
        results = [
            run_seed(shard.settings, problem, seed, shard.budgets, shard.known.get(seed))
            for seed in shard.seeds
        ]
    return encode(results)


def encode(results: list[SeedResult]) -> bytes:
    seeds = [
        {
            "index": result.index,
            "facts": vars(result.facts),
            "preview": result.preview,
            "budgets": result.budgets,
            "budget_facts": [vars(facts) for facts in result.budget_facts],
        }
        for result in results
    ]
    header = json.dumps({"format_version": FORMAT_VERSION, "seeds": seeds}).encode()
    content = io.BytesIO()
    np.savez_compressed(
        content,
        header=np.frombuffer(header, dtype=np.uint8),
        labels=np.array([result.labels for result in results], dtype=np.int32),
        picks=np.concatenate([result.picks for result in results]),
        regrets=np.concatenate([result.regrets for result in results]),
    )
    return content.getvalue()


def decode(content: bytes) -> list[SeedResult]:
    """The inverse of `encode`. The zip format's checksums expose a damaged file."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            labels, picks, regrets = (arrays[name] for name in ("labels", "picks", "regrets"))
    except (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, OSError) as error:
        raise DamagedShardError(str(error)) from None
    results = []
    start = 0
    for seed, seed_labels in zip(header["seeds"], labels, strict=True):
        rows = slice(start, start + len(seed["budgets"]))
        start = rows.stop
        results.append(
            SeedResult(
                index=seed["index"],
                labels=seed_labels.astype(np.int64),
                facts=Facts(**seed["facts"]),
                preview=seed["preview"],
                budgets=seed["budgets"],
                budget_facts=[Facts(**facts) for facts in seed["budget_facts"]],
                picks=picks[rows],
                regrets=regrets[rows],
            )
        )
    return results
