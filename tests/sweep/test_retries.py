"""The scheduler's retries, under faults too exact to cause on Ray. test_faults.py has real ones."""

import pytest

from cklpe.sweep.config.cells import plan_sweep
from cklpe.sweep.execution.cell_state import CellState
from cklpe.sweep.execution.ray_backend import KilledForMemory, Task, WorkerLost
from cklpe.sweep.execution.scheduler import Scheduler

WORDS = "policies=10", "arms=4", "clusters=2", "seeds=9", "budgets=[100]"


class FaultyWorkers:
    """Runs tasks in this process, unless `fault`, given how many are in flight, ends them."""

    def __init__(self, fault):
        self.fault = fault
        self.tasks = []

    def cores(self):
        return 8

    def share(self, value):
        return value

    def submit(self, function, *args, memory):
        self.tasks.append(task := Task((function, *args), memory))
        return task

    def cancel(self, task):
        self.tasks.remove(task)

    def finished(self):
        fault = self.fault(len(self.tasks))
        task = self.tasks.pop(0)
        function, *args = task.call
        task.outcome = fault or function(*args)
        return [task]


def run(folder, fault):
    (cell,) = plan_sweep(WORDS, multirun=False).cells
    state, failures = CellState(cell, folder), []
    workers = FaultyWorkers(fault)
    Scheduler(workers, [state], 1, lambda *_: None, lambda _, why: failures.append(why)).run()
    assert workers.tasks == []
    (failure,) = failures
    return failure, sorted(path.name for path in folder.rglob("*.npz"))


@pytest.mark.slow
def test_shards_that_fit_only_two_at_a_time_all_finish(tmp_path):
    crowded = run(tmp_path / "a", lambda running: KilledForMemory() if running > 2 else None)
    assert crowded[0] is None
    assert crowded == run(tmp_path / "b", lambda _: None)


def test_a_shard_that_always_loses_its_worker_fails_its_cell(tmp_path):
    failure, saved = run(tmp_path, lambda _: WorkerLost())
    assert "lost its worker 11 times" in failure
    assert saved == []
