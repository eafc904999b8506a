"""A log, reduced in one streaming pass to cells and to what the checks need of its rows."""

import hashlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cklpe.errors import InputError
from cklpe.method.arrays import Bools, Floats, is_constant, is_ones, sum_by
from cklpe.method.cells import Cells
from cklpe.method.folds import FOLDS, dealt
from cklpe.method.infer.tails import LargestValues
from cklpe.method.tally import Tally
from cklpe.notices import Notices
from cklpe.tables.log.roles import LogSource
from cklpe.tables.log.rows import Chunk, Reading, RowReader
from cklpe.tables.policies import Policies

_CHUNKS_AHEAD = 2  # so that neither core waits when the other is slow on one


@dataclass(frozen=True)
class Log:
    """Rewards are turned so that more is better."""

    source: LogSource
    cells: Cells
    blanks: Cells  # the rows without a reward
    batch_names: list[str | None]  # of the behavior policies, or else of the periods
    has_propensities: bool
    row_count: int  # of those that name an arm
    certain: Cells  # the rows with a propensity of exactly 1
    favourites: Floats  # Σ w · v and Σ (w · v)², over the rows with a propensity above ½
    zeros: Floats  # (K,): the samples whose reward is 0
    tails: dict[float, LargestValues]  # by sign: each arm's largest values of sign · reward
    blanks_come_last: bool
    digest: bytes  # of the first rows, which tells a copy of the log
    _chunks: Callable[[], RowReader]

    def error(self, cell: int, role: str, problem: str, inverse: float | None = None) -> InputError:
        """About the first row of one of `cells`, or its first with this `inverse`."""
        cells = self.cells
        for chunk in self._chunks():
            rows = chunk.filled
            same: Bools = (rows.batch == cells.batch[cell]) & (rows.arm == cells.arm[cell])
            same &= rows.context == cells.context[cell]
            if inverse is not None:
                same &= rows.largest_inverse == inverse
            if same.any():
                return self.source.error(chunk.numbers[same.argmax()], role, problem)
        return InputError(f"{self.source.table.name}: {problem}")


class _Reducer:
    """Merges a stream of rows. It holds no more of them at once than there could be cells."""

    def __init__(self, shape: tuple[int, int, int], *, keep_rows: bool = False) -> None:
        """`shape` is how many contexts, folds and arms there are."""
        self._shape = shape
        self._keep_rows = keep_rows
        self._tally = Tally()
        self._waiting: list[Cells] = []
        self._waiting_rows = 0
        self._batch_count = 1

    def add(self, rows: Cells) -> None:
        if not len(rows):
            return
        self._waiting.append(rows)
        self._waiting_rows += len(rows)
        if not is_constant(rows.batch):
            self._batch_count = max(self._batch_count, rows.batch.max() + 1)
        size = int(self._batch_count * np.prod(self._shape))
        if self._keep_rows or self._waiting_rows < size:
            return
        rows = Cells.joined(self._waiting)
        contexts, folds, arms = self._shape
        places = rows.arm
        for key, step in (
            (rows.fold, arms),
            (rows.context, arms * folds),
            (rows.batch, arms * folds * contexts),
        ):
            places = places if is_constant(key) else places + key * step
        self._tally.add(rows, places, size)
        self._waiting = []
        self._waiting_rows = 0

    def cells(self) -> Cells:
        if self._keep_rows:
            return Cells.joined(self._waiting)
        tallied = Cells(**self._tally.fields())
        rest = [replace(rows, unit=None, row=None) for rows in self._waiting]
        whole = Cells.joined([tallied[tallied.count > 0], *rest])
        return whole.merged("batch", "context", "fold", "arm") if rest else whole


class _Reduction:
    """All that is kept of a log's chunks."""

    def __init__(self, policies: Policies, reading: Reading, before: float) -> None:
        _, contexts, arms = policies.table.shape
        self._folds = reading.folds
        self._samples = before
        self.filled = _Reducer(
            (contexts, FOLDS if reading.folds else 1, arms), keep_rows=reading.keep_rows
        )
        self.blank = _Reducer((contexts, 1, arms))
        self.certain = _Reducer((contexts, 1, arms))
        self.favourites = np.zeros(2)
        self.zeros = np.zeros(arms)
        self.tails = {1.0: LargestValues(arms), -1.0: LargestValues(arms)}
        self.digest = b""
        self.last_filled = 0
        self.first_blank = np.inf

    def add(self, chunk: Chunk) -> None:
        rows = chunk.filled
        if len(chunk.blank):
            self.blank.add(chunk.blank)
            self._add_high_propensities(chunk.blank)
            self.first_blank = min(self.first_blank, chunk.blank_numbers[0])
        if not len(rows):
            return
        rewards = rows.plain.mean
        self._add_high_propensities(rows)
        zero = np.flatnonzero(rewards == 0)
        self.zeros += sum_by(rows.arm[zero], rows.count[zero], len(self.zeros))
        for sign, largest in self.tails.items():
            largest.add(rows.arm, rewards if sign > 0 else -rewards, rows.count)
        if not self.digest:
            self.digest = hashlib.sha256(np.array([rows.arm, rewards, rows.count]).data).digest()
        self.last_filled = chunk.numbers[-1]
        self.filled.add(dealt(rows, self._samples) if self._folds else rows)
        self._samples += len(rows) if is_ones(rows.count) else rows.count.sum()

    def _add_high_propensities(self, rows: Cells) -> None:
        inverse = rows.largest_inverse
        if is_constant(inverse) or inverse.min() >= 2:
            return
        high = inverse < 2
        self.favourites += rows.weighted.mass[high].sum(), rows.squared.mass[high].sum()
        self.certain.add(rows[np.flatnonzero(inverse == 1)])


def read_log(
    source: LogSource, policies: Policies, notices: Notices, reading: Reading, *, before: float = 0
) -> Log:
    """`before` is the number of samples in earlier logs, from which the folds go on."""
    name = source.table.name
    chunks = partial(RowReader, source, policies, notices, reading)
    reader = chunks()
    _keep_freed_memory()
    found = _Reduction(policies, reading, before)
    for chunk in _read_ahead(iter(reader)):
        found.add(chunk)
    if not found.last_filled:
        counted = [source.title(role) for role in ("count", "trials") if role in source.columns]
        if counted and found.first_blank == np.inf:
            raise InputError(f"{name}: every {counted[0]!r} is 0, so there is no sample. Add data.")
        title = source.title("reward")
        raise InputError(f"{name}: the column {title!r} is blank. Fill in the rewards.")
    log = Log(
        source=source,
        cells=found.filled.cells(),
        blanks=found.blank.cells(),
        batch_names=reader.batches.names or [None],
        has_propensities=reader.has_propensities,
        row_count=reader.row_count,
        certain=found.certain.cells(),
        favourites=found.favourites,
        zeros=found.zeros,
        tails=found.tails,
        blanks_come_last=found.first_blank > found.last_filled,
        digest=found.digest,
        _chunks=chunks,
    )
    if "propensity" in source.columns and not log.has_propensities:
        notices.note(f"{name}: the column of propensities is blank and was ignored.")
    if reader.zeroed:
        notices.note(f"{name}: {reader.zeroed:,} blank rewards were read as 0.")
    if blanks := log.blanks.count.sum():
        notices.note(
            f"{name}: {blanks:,.0f} rows have a blank reward and were left out. That is right if "
            "they are not collected yet; if a blank means no reward, give --blank-reward zero."
        )
    if reading.minimize and source.is_graded:
        notices.doubt(
            "Lower was taken as better, so failures count as better than successes in "
            f"{source.title('reward')!r}. If that is meant, write them as 0 and 1. If not, give "
            "--maximize."
        )
    for doubt in reader.arms.doubts():
        notices.doubt(doubt)
    if log.has_propensities and not reading.planned:
        _refuse_certain_propensities(log)
    return log


def _keep_freed_memory() -> None:
    """Halves the time of summing on Linux, by sparing each chunk's arrays their page faults.

    glibc hands freed memory back to the system unless it has seen a block of such a size freed
    (M_MMAP_THRESHOLD in mallopt(3)). This block is never touched, so it costs nothing.
    """
    np.empty(16 << 20, dtype=np.uint8)


def _read_ahead(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Reads the next chunks on another core while this one is summed."""

    def read() -> Chunk | None:
        return next(chunks, None)

    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(read) for _ in range(_CHUNKS_AHEAD))
        while chunk := coming.popleft().result():
            coming.append(pool.submit(read))
            yield chunk


def _refuse_certain_propensities(log: Log) -> None:
    """All 1 is a placeholder or a deterministic logger, unless each behavior plays one arm."""
    cells = log.cells
    if not log.certain.count.any() or log.source.chose_contexts:
        return
    by_arm = cells.merged("batch", "arm")
    uncertain = sum_by(by_arm.batch, by_arm.largest_inverse > 1)
    refused = (uncertain == 0) & (np.bincount(by_arm.batch) > 1)
    if refused.any():
        raise log.error(
            int(refused[cells.batch].argmax()),
            "propensity",
            "every propensity is 1, although several arms were played. Log the probability that "
            "each row's arm had. If rewards depend on the arm alone, ignore the column with "
            "--propensity-column ''.",
        )
