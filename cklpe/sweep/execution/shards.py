"""A shard is some seeds of one cell at some budgets: the task that computes it, and its format."""

import io
import json
import re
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
_NPY_HEADER = re.compile(
    rb"\{'descr': '(?P<type>[<>|][iuf]\d)', 'fortran_order': (?P<by_column>True|False), "
    rb"'shape': \((?P<shape>[\d, ]*)\), \} *\n"
)
# zipfile raises RuntimeError where damage looks like a password or another method.
_DAMAGE = (zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, OSError, RuntimeError)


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


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """As `np.load`, which parses with `ast`.

    Before Python 3.11.8, that raises a SystemError if another thread parses at the same time, as
    the one that loads MLflow does.
    """
    content = archive.read(f"{name}.npy")
    header = _NPY_HEADER.search(content)
    if header is None:
        raise ValueError(f"{name} is no array of numbers")
    shape = [int(size) for size in header["shape"].split(b",") if size.strip()]
    values = np.frombuffer(content, header["type"].decode(), offset=header.end())
    return values.reshape(shape, order="F" if header["by_column"] == b"True" else "C")


def decode(content: bytes) -> list[SeedResult]:
    """The inverse of `encode`. The zip format's checksums expose a damaged file."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            header = json.loads(_array(archive, "header").tobytes())
            labels, picks, regrets = (_array(archive, n) for n in ("labels", "picks", "regrets"))
    except _DAMAGE as error:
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
