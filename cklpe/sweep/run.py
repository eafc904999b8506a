"""A sweep from start to end."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from cklpe.errors import InputError, without_passwords
from cklpe.files.atomic import write_bytes, write_error
from cklpe.sweep import display
from cklpe.sweep.config.cells import Sweep, SweepCell
from cklpe.sweep.execution.cell_state import CellState, blank_result
from cklpe.sweep.execution.head import HeadLost
from cklpe.sweep.execution.ray_backend import check_reachable, ray_workers
from cklpe.sweep.execution.scheduler import Scheduler
from cklpe.sweep.tracking.address import check_experiment, resolve_uri, sqlite_file
from cklpe.sweep.tracking.logging_thread import LoggingThread
from cklpe.sweep.tracking.run_contents import RunEntry, versions
from cklpe.sweep.tracking.store import check_store, open_client
from cklpe.sweep.tracking.tracker import Tracker, load_mlflow
from cklpe.tables import sweep_results
from cklpe.tables.sweep_results import CellResult, SweepResults
from cklpe.terminal import INTERRUPTED, complain, say

# Exit codes, beside those of `terminal`.
CELL_FAILED = 1
NOT_LOGGED = 3


@contextmanager
def _exclusive(folder: Path) -> Iterator[None]:
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"Another sweep is running in {folder}. Use another output_dir.") from None
    except OSError as error:
        raise write_error(folder, error) from None
    try:
        yield
    finally:
        lock.release()


class _SweepRun:
    def __init__(self, sweep: Sweep, folder: Path, results: SweepResults) -> None:
        self._sweep = sweep
        self._folder = folder
        self._results = results
        self._outcomes: dict[SweepCell, CellResult] = {}
        self._remote = sqlite_file(results.tracking_uri) is None
        keys = {cell.key: cell.results_key for cell in sweep.cells if not cell.impossible}

        def open_tracker() -> Tracker:
            client = open_client(results.tracking_uri)
            return Tracker(client, results, sweep.tracking.experiment, keys)

        self.logbook = LoggingThread(open_tracker, remote=self._remote)
        self.logbook.add(Tracker.close_leftovers)

    def _record(self, state: CellState, failure: str | None) -> None:
        cell = state.cell
        result = blank_result(cell, "failed", failure) if failure else state.result()
        self._outcomes[cell] = result

        def write_artifacts(folder: Path) -> None:
            (folder / "config.yaml").write_text(cell.config_yaml, encoding="utf-8")
            (folder / "versions.json").write_text(versions())
            if not failure:
                state.write_runs(folder / "runs.parquet")

        entry = RunEntry(result, cell.key, cell.results_key, write_artifacts)
        self.logbook.add(lambda tracker: tracker.log_cell(entry))

    def _load(self) -> list[CellState]:
        """Settle the cells that need no work, and return the others."""
        cells = []
        for cell in self._sweep.cells:
            if cell.impossible:
                self._outcomes[cell] = blank_result(cell, "skipped", cell.impossible)
                say(f"Skipped {cell.name}: {cell.impossible}")
            else:
                cells.append(CellState(cell, self._folder))
        damaged = [path for state in cells for path in state.store.damaged]
        for path in damaged:
            say(f"{path} is damaged; its seeds will be computed again.")
        if reused := sum(state.reused_seeds for state in cells):
            total = sum(state.cell.config["seeds"] for state in cells)
            say(f"Resuming: {reused:,} of {total:,} seeds are on disk.")
        for state in cells:
            if not state.missing():
                self._record(state, None)
        return [state for state in cells if state.cell not in self._outcomes]

    def compute(self) -> None:
        unfinished = self._load()
        if unfinished:
            self._compute_on_ray(unfinished)
        else:
            say("Computed 0 shards.")
        self._results.cells = [self._outcomes[cell] for cell in self._sweep.cells]

    def _compute_on_ray(self, cells: list[CellState]) -> None:
        with (
            display.ProgressBar(cells) as bar,
            ray_workers(self._sweep.ray, load_mlflow) as workers,
        ):
            largest = max((state.cell for state in cells), key=lambda cell: cell.task_bytes)
            workers.refuse_unless_fits(largest.name, largest.task_bytes)

            def on_done(state: CellState, failure: str | None) -> None:
                self._record(state, failure)
                bar.finish_cell(state)

            scheduler = Scheduler(workers, cells, self._sweep.ray.shard_size, bar.advance, on_done)
            scheduler.fill()
            # Not earlier: Ray forks while it starts, which is unsafe beside a busy thread.
            self.logbook.start()
            scheduler.run()
        nodes = len(workers.nodes_used)
        noun = "node" if nodes == 1 else "nodes"
        say(f"Computed {scheduler.shards_computed:,} shards on {nodes} {noun}.")

    def publish(self, write_report: Callable[[Path, SweepResults], Path]) -> None:
        self.logbook.start()
        self._save()
        sweep_results.remember_as_last(self._folder)
        report = write_report(self._folder, self._results)
        self.logbook.add(lambda tracker: tracker.log_report(report))
        if self._remote:
            self.logbook.add(Tracker.drop_doubles)
        self.logbook.finish()
        self._save()  # again, now with the runs' ids

    def _save(self) -> None:
        sweep_results.write_results(self._folder, self._results)
        sweep_results.write_summary(self._folder, self._results)


def _sweep_id(folder: Path) -> str:
    """The folder's lasting identity, by which a resumed sweep finds its MLflow runs."""
    path = folder / "sweep_id"
    known = path.read_text(errors="replace").strip() if path.is_file() else ""
    if len(known) == 32 and known.isalnum():
        return known
    fresh = uuid.uuid4().hex
    write_bytes(path, fresh.encode())
    return fresh


def execute_sweep(
    sweep: Sweep, command: str, write_report: Callable[[Path, SweepResults], Path]
) -> int:
    """Compute, store, log and show `sweep`. Returns the exit code."""
    uri = resolve_uri(sweep.tracking.uri)
    check_experiment(uri, sweep.tracking.experiment)
    check_reachable(sweep.ray.address)
    check_store(uri)
    fresh = f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{uuid.uuid4().hex[:4]}"
    folder = Path(sweep.output_dir or fresh).expanduser()
    with _exclusive(folder):
        results = SweepResults(
            id=_sweep_id(folder),
            name=folder.resolve().name,
            command=without_passwords(command),
            description=sweep.study.description,
            baseline=sweep.study.baseline,
            tracking_uri=uri,
        )
        for note in sweep.notes:
            say(f"Note: {note}")
        run = _SweepRun(sweep, folder, results)
        try:
            run.compute()
            run.publish(write_report)
        except KeyboardInterrupt:
            complain(f"Interrupted. To resume, run the same command with output_dir={folder}")
            return INTERRUPTED
        except HeadLost as error:
            raise InputError(f"{error} Here that is output_dir={folder}") from None
        finally:
            run.logbook.abandon()
    display.show_results(results, folder, run.logbook.error)
    if any(cell.status == "failed" for cell in results.cells):
        return CELL_FAILED
    return NOT_LOGGED if run.logbook.error else 0
