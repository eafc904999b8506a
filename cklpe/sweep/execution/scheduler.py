"""Keeping the workers busy with the shards of all cells, and saving each as it arrives."""

import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, replace

from cklpe.errors import describe
from cklpe.simulation.pipeline import generate_problem
from cklpe.sweep.config.costs import seed_seconds, stopping_seconds
from cklpe.sweep.execution.cell_state import CellState
from cklpe.sweep.execution.ray_backend import KilledForMemory, Shared, Task, WorkerLost, Workers
from cklpe.sweep.execution.shards import Shard, compute_shard, decode

_SHARD_SECONDS = 1.0
# Tasks in flight: enough to hide the driver's latency, plus a backlog for the autoscaler to see.
_TASKS_PER_CORE = 2
_BACKLOG = 64
_RECOUNT_SECONDS = 5.0
_RETRIES = 10  # of a shard whose worker or node died; an exception is never retried

_NO_MEMORY = (
    "Ray killed a shard because its node ran out of memory, even with one shard running at a "
    "time. Lower policies, arms, clusters or repeats, or free or add memory, then resume."
)
_KEEPS_DYING = (
    f"A shard lost its worker {_RETRIES + 1} times. The system may have killed it for memory: run "
    "fewer at once (ray.cpus), or lower policies, arms or clusters. Ray's logs give the cause."
)


@dataclass(frozen=True)
class _Job:
    state: CellState
    seeds: list[int]
    budgets: tuple[int, ...]
    losses: int = 0


class Scheduler:
    """Runs unfinished cells. `on_done` gets each once, with the reason if it failed."""

    def __init__(
        self,
        workers: Workers,
        cells: list[CellState],
        shard_size: int | None,
        on_seeds: Callable[[CellState, int], None],
        on_done: Callable[[CellState, str | None], None],
    ) -> None:
        self._workers = workers
        self._shard_size = shard_size
        self._on_seeds = on_seeds
        self._on_done = on_done
        self._count_cores()
        self._open_jobs = dict.fromkeys(cells, 0)
        self._problem_users = Counter(state.cell.problem_key for state in cells)
        self._problems: dict[str, Shared] = {}
        self._in_flight: dict[Task, tuple[_Job, Shard]] = {}
        self._at_once: dict[CellState, int] = {}  # of the cells that ran out of memory
        self._queue: deque[_Job] = deque()
        self.shards_computed = 0
        for state in cells:
            self._queue.extend(self._jobs(state))

    def _count_cores(self) -> None:
        self._cores = self._workers.cores()
        self._counted_at = time.monotonic()

    def _jobs(self, state: CellState) -> list[_Job]:
        """What the cell lacks, cut into jobs of about `_SHARD_SECONDS`, now counted as open."""
        jobs = []
        for budgets, seeds in state.missing().items():
            cost = seed_seconds(state.cell.settings, len(budgets))
            if not state.has_started(seeds[0]):
                cost += stopping_seconds(state.cell.settings)
            # Short of work, smaller shards keep every core busy.
            spread = math.ceil(len(seeds) * len(self._open_jobs) / (2 * self._cores))
            size = self._shard_size or max(1, min(int(_SHARD_SECONDS / cost), spread))
            jobs += [_Job(state, seeds[i : i + size], budgets) for i in range(0, len(seeds), size)]
        self._open_jobs[state] = len(jobs)
        return jobs

    def _problem(self, state: CellState) -> Shared | None:
        """A handle to the cell's problem, shared by all cells that have it; None if resampled."""
        cell = state.cell
        if cell.settings.resample:
            return None
        if cell.problem_key not in self._problems:
            problem = cell.built.problem if cell.built else generate_problem(cell.settings)
            self._problems[cell.problem_key] = self._workers.share(problem)
        return self._problems[cell.problem_key]

    def fill(self) -> None:
        """Submit jobs until the workers have enough."""
        if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:  # the cluster may have grown
            self._count_cores()
        limit = min([_TASKS_PER_CORE * self._cores + _BACKLOG, *self._at_once.values()])
        while self._queue and len(self._in_flight) < limit:
            job = self._queue.popleft()
            if job.state in self._open_jobs:
                shard = job.state.shard(job.seeds, job.budgets)
                problem = self._problem(job.state)
                memory = job.state.cell.task_bytes
                task = self._workers.submit(compute_shard, shard, problem, memory=memory)
                self._in_flight[task] = job, shard

    def run(self) -> None:
        self.fill()
        while self._in_flight:
            for task in self._workers.finished():
                if task in self._in_flight:
                    self._receive(*self._in_flight.pop(task), task.outcome)
            self.fill()

    def _receive(self, job: _Job, shard: Shard, outcome: bytes | Exception) -> None:
        if isinstance(outcome, Exception):
            self._retry_or_fail(job, outcome)
            return
        state = job.state
        state.add(state.store.save(shard, outcome), decode(outcome))
        self.shards_computed += 1
        self._on_seeds(state, len(shard.seeds))
        self._open_jobs[state] -= 1
        if self._open_jobs[state] == 0:
            # Ahead of unstarted cells, so that cells finish, and free their problem, early.
            jobs = self._jobs(state)
            self._queue.extendleft(jobs)
            if not jobs:
                self._close(state, None)

    def _retry_or_fail(self, job: _Job, error: Exception) -> None:
        state = job.state
        if isinstance(error, KilledForMemory):
            # Its neighbours may be to blame, so each kill halves how many tasks run at once.
            self._at_once[state] = self._at_once.get(state, 2 * self._cores) // 2
            if self._at_once[state]:
                self._queue.extendleft([*self._withdraw(state), job])
            else:
                self._close(state, _NO_MEMORY)
        elif not isinstance(error, WorkerLost):
            self._close(state, describe(error))
        elif job.losses < _RETRIES:
            self._queue.appendleft(replace(job, losses=job.losses + 1))
        else:
            self._close(state, _KEEPS_DYING)

    def _withdraw(self, state: CellState) -> list[_Job]:
        """Cancel the cell's tasks, and return their jobs."""
        tasks = [task for task, (job, _) in self._in_flight.items() if job.state is state]
        for task in tasks:
            self._workers.cancel(task)
        return [self._in_flight.pop(task)[0] for task in tasks]

    def _close(self, state: CellState, failure: str | None) -> None:
        del self._open_jobs[state]
        self._at_once.pop(state, None)
        self._withdraw(state)
        key = state.cell.problem_key
        self._problem_users[key] -= 1
        if not self._problem_users[key]:
            self._problems.pop(key, None)
        self._on_done(state, failure)
