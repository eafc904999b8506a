"""One cell under way: what is computed, what is missing, and what it all comes to.

The search for `n_empirical` only looks at budgets that it asked for, so a resumed cell takes the
same steps as an undisturbed one, whatever else is on disk.
"""

from collections import defaultdict
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from cklpe.method.arrays import Floats
from cklpe.simulation.complexity import next_budgets, sample_complexity
from cklpe.simulation.curve import CurvePoint, pool, seed_moments
from cklpe.simulation.pipeline import SeedResult
from cklpe.simulation.stop_metrics import pool_stops
from cklpe.sweep.config.cells import SweepCell
from cklpe.sweep.execution.shards import Shard
from cklpe.sweep.execution.store import ShardStore
from cklpe.tables.sweep_results import CellResult, none_for_nan

_RUNS_PER_ROW_GROUP = 1 << 16


class _BySeed:
    """A row of named numbers for each seed."""

    def __init__(self, seeds: int, names: list[str]) -> None:
        self.names = names
        self.rows: Floats = np.full((seeds, len(names)), np.nan)
        self.source = np.full(seeds, -1)  # which file the row came from

    def put(self, seed: int, values: dict[str, float], source: int) -> None:
        self.rows[seed] = [values[name] for name in self.names]
        self.source[seed] = source

    def column(self, name: str) -> Floats:
        return self.rows[:, self.names.index(name)]

    def means(self) -> dict[str, float]:
        """Over the seeds, without the `seed_*` columns, which are pooled in other ways."""
        constant = (self.rows == self.rows[0]).all(axis=0)  # kept exact
        means = np.where(constant, self.rows[0], (self.rows / len(self.rows)).sum(axis=0))
        named = zip(self.names, means.tolist(), strict=True)
        return {name: mean for name, mean in named if not name.startswith("seed_")}


def blank_result(cell: SweepCell, status: Any, reason: str = "") -> CellResult:
    return CellResult(cell.problem_label, cell.method_label, cell.params, status, reason)


class CellState:
    def __init__(self, cell: SweepCell, output_dir: Path) -> None:
        self.cell = cell
        self.store = ShardStore(output_dir, cell.results_key)
        self._seeds: int = cell.config["seeds"]
        self._asked: list[int] = cell.config["budgets"]
        self._files: list[Path] = []
        self._facts: _BySeed | None = None
        self._budgets: dict[int, _BySeed] = {}
        self._reasons: dict[str, str] = {}
        self._preview: dict[str, Any] | None = None
        for path, results in self.store.saved():
            self.add(path, results)
        self.reused_seeds = int((self._sources(self._facts) >= 0).sum())

    def _sources(self, table: _BySeed | None) -> np.ndarray:
        """For each seed, the place in `_files` of its row of `table`, or -1 if it has none yet."""
        return np.full(self._seeds, -1) if table is None else table.source

    def has_started(self, seed: int) -> bool:
        return bool(self._sources(self._facts)[seed] >= 0)

    def add(self, path: Path, results: list[SeedResult]) -> None:
        source = len(self._files)
        self._files.append(path)
        for result in (result for result in results if result.index < self._seeds):
            self._facts = self._facts or _BySeed(self._seeds, list(result.facts.values))
            self._facts.put(result.index, result.facts.values, source)
            self._preview = result.preview or self._preview
            self._reasons |= result.facts.reasons
            for budget, facts, regrets in zip(
                result.budgets, result.budget_facts, result.regrets, strict=True
            ):
                values = seed_moments(regrets, self.cell.settings.epsilon) | facts.values
                if budget not in self._budgets:
                    self._budgets[budget] = _BySeed(self._seeds, list(values))
                self._budgets[budget].put(result.index, values, source)
                self._reasons |= facts.reasons

    @property
    def _least_budget(self) -> int:
        used = 1 if self._facts is None else int(np.nanmax(self._facts.column("clusters_used")))
        return self.cell.settings.least_budget(used)

    @property
    def _feasible(self) -> list[int]:
        least = self._least_budget
        return [budget for budget in self._asked if budget >= least]

    def _points(self) -> list[CurvePoint]:
        tables = ((budget, self._budgets[budget]) for budget in self._feasible)
        return [pool(budget, table.column, self.cell.settings.repeats) for budget, table in tables]

    def missing(self) -> dict[tuple[int, ...], list[int]]:
        """The seeds to compute next, by the budgets that they lack; empty once the cell is done."""
        while True:
            lacking = {n: self._sources(self._budgets.get(n)) < 0 for n in self._feasible}
            unstarted = self._sources(self._facts) < 0
            work = defaultdict(list)
            for seed in np.flatnonzero(np.any([unstarted, *lacking.values()], axis=0)).tolist():
                work[tuple(n for n, lacks in lacking.items() if lacks[seed])].append(seed)
            if work:
                return work
            more = next_budgets(
                self._points(),
                self.cell.settings.delta,
                least=self._least_budget,
                limit=self.cell.config["search_limit"],
            )
            if not more:
                return {}
            self._asked = sorted({*self._asked, *more})

    def shard(self, seeds: list[int], budgets: tuple[int, ...]) -> Shard:
        """The task for `seeds`, with their clusterings where an earlier shard has them."""
        sources = set(self._sources(self._facts)[seeds].tolist()) - {-1}
        earlier = {r.index: r for source in sources for r in self.store.read(self._files[source])}
        known = {s: (earlier[s].labels, earlier[s].facts) for s in seeds if s in earlier}
        return Shard(self.cell.settings, seeds, list(budgets), known)

    def result(self) -> CellResult:
        assert self._facts is not None
        settings = self.cell.settings
        points = self._points()
        least = self._least_budget
        complexity = sample_complexity(points, settings.delta, least=least)
        result = blank_result(self.cell, "finished")
        stops = pool_stops(settings, self._facts.column)
        result.metrics = none_for_nan(self._facts.means() | complexity.values | stops.values)
        for point in points:
            result.curve.append(none_for_nan(asdict(point) | self._budgets[point.budget].means()))
        result.reasons = self._reasons | complexity.reasons | stops.reasons
        result.clusters = self._preview
        if too_small := [str(n) for n in self.cell.config["budgets"] if n < least]:
            result.notes.append(
                f"skipped budgets {', '.join(too_small)}: it takes {least:,} samples to give "
                "every behavior policy one"
            )
        used = self._facts.column("clusters_used")
        if settings.clusters and used.min() < settings.clusters:
            result.notes.append(
                f"only {used.min():.0f} of {settings.clusters} clusters are used, as policies "
                "coincide; σ and the bounds count those"
            )
        return result

    def write_runs(self, path: Path) -> None:
        """Every run as a row of seed, budget, repeat, policy and regret, a few seeds at a time."""
        import pyarrow as pa
        import pyarrow.parquet as pq

        repeats = self.cell.settings.repeats
        budgets = self._feasible
        whole = [(name, pa.int64()) for name in ("seed", "budget", "repeat", "policy")]
        schema = pa.schema([*whole, ("regret", pa.float64())], {"cklpe_format_version": "1"})
        step = max(1, _RUNS_PER_ROW_GROUP // (repeats * max(len(budgets), 1)))
        with pq.ParquetWriter(path, schema) as writer:
            for start in range(0, self._seeds if budgets else 0, step):
                seeds = range(start, min(start + step, self._seeds))
                sources = {int(self._budgets[n].source[seed]) for n in budgets for seed in seeds}
                runs = {
                    (result.index, budget): (picks, regrets)
                    for source in sources
                    for result in self.store.read(self._files[source])
                    for budget, picks, regrets in zip(
                        result.budgets, result.picks, result.regrets, strict=True
                    )
                }
                keys = [(seed, budget) for seed in seeds for budget in budgets]
                columns = [
                    *np.repeat(keys, repeats, axis=0).T,
                    np.tile(np.arange(repeats), len(keys)),
                    *(np.concatenate([runs[key][part] for key in keys]) for part in (0, 1)),
                ]
                writer.write_table(pa.table(columns, schema=schema))
