"""A log, reduced in one streaming pass to a group per stratum and arm.

A stratum is a behavior policy that the log names, or else a period of time.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.batches import batches
from cklpe.files.table import ROW
from cklpe.method.arrays import Floats, Ints
from cklpe.method.inference.evidence import Evidence
from cklpe.method.inference.samples import Samples, is_ones, times
from cklpe.method.inference.tally import Tally
from cklpe.notices import Notices
from cklpe.tables.log.roles import LogSource
from cklpe.tables.log.rows import Batch, Reading, RowReader
from cklpe.tables.names import Coder
from cklpe.tables.policies import Policies


@dataclass(frozen=True)
class Log:
    """Arrays have an entry per group. Rewards are multiplied by `sign`, so that more is better."""

    source: LogSource
    sign: float
    evidence: Evidence
    blanks: Evidence  # the same groups' rows without a reward
    strata: list[str | None]
    first_rows: Ints
    least_propensity: Floats  # NaN without propensities
    most_propensity: Floats
    zeros: Floats  # samples whose reward is 0
    favourites: Floats  # Σ weight / propensity and Σ its square, over propensities above ½
    certain: Floats  # per arm, the samples with a propensity of exactly 1
    read_again: Callable[[], RowReader]
    blanks_come_last: bool
    doubts: list[str]
    row_count: int

    @property
    def has_propensities(self) -> bool:
        return "propensity" in self.source.columns

    def row_of(self, role: str, value: float, start: int) -> int:
        """The first row from `start` on whose reward or propensity is `value`, as in the file."""
        column = self.source.columns[role]
        at_most_one = [column] * (role == "propensity")
        for frame in batches(self.source.table, numbers=[column], probabilities=at_most_one):
            rows = frame.filter(pl.col(column).is_close(value, rel_tol=1e-14), pl.col(ROW) >= start)
            if len(rows):
                return int(rows[ROW][0])
        return start


class _Reduction:
    def __init__(self, arms: int, *, keep_rows: bool) -> None:
        self._arms, self._groups = arms, Coder()
        self._kept: list[Samples] | None = [] if keep_rows else None
        self.filled, self.blank = Tally(), Tally()
        self.first_rows = np.zeros(0, dtype=np.int64)
        self.favourites, self.certain = np.zeros(2), np.zeros(arms)
        self.last_filled, self.first_blank = 0, np.inf

    def add(self, filled: Batch, blank: Batch) -> None:
        self._add_high_propensities(filled.samples)
        self._add_high_propensities(blank.samples)
        if len(filled.rows):
            samples = self._grouped(filled)
            self.filled.add(samples, len(self.first_rows))
            self.last_filled = filled.rows[-1]
            if self._kept is not None:
                self._kept.append(samples)
        if len(blank.rows):
            samples = self._grouped(blank)
            inverse = np.nan_to_num(samples.inverse, nan=0.0)
            samples = replace(samples, reward=np.zeros(len(inverse)), inverse=inverse)
            self.blank.add(samples, len(self.first_rows))
            self.first_blank = min(self.first_blank, blank.rows[0])

    def _grouped(self, batch: Batch) -> Samples:
        groups, size = batch.samples.group, self._arms
        if batch.strata is not None:
            groups = self._groups.codes(pl.Series(batch.strata * self._arms + groups))
            size = len(self._groups.names)
        self.first_rows = np.append(self.first_rows, np.full(size - len(self.first_rows), -1))
        if self.first_rows.min() < 0:
            fresh = np.flatnonzero((self.first_rows < 0).take(groups))[::-1]
            self.first_rows[groups[fresh]] = batch.rows[fresh]
        return replace(batch.samples, group=groups)

    def _add_high_propensities(self, samples: Samples) -> None:
        if is_ones(samples.inverse) or not (samples.inverse < 2).any():
            return
        high = samples[np.flatnonzero(samples.inverse < 2)]
        weights = times(high.inverse, high.weight)
        self.favourites += (weights * high.count).sum(), (weights**2 * high.count).sum()
        self.certain += np.bincount(high.group, high.count * (high.inverse == 1), self._arms)

    def keys(self) -> tuple[Ints, Ints]:
        """Each group's stratum and arm."""
        return np.divmod(
            np.array(self._groups.names or range(self._arms), dtype=np.int64), self._arms
        )

    def rows(self) -> Samples | None:
        return Samples.joined(self._kept) if self._kept else None


def read_log(source: LogSource, policies: Policies, notices: Notices, reading: Reading) -> Log:
    name, new_reader = source.table.name, partial(RowReader, source, policies, notices, reading)
    reader, found = new_reader(), _Reduction(len(policies.arms), keep_rows=reading.keep_rows)
    for filled, blank in _one_ahead(iter(reader)):
        found.add(filled, blank)
    if not found.last_filled:
        counted = [source.title(role) for role in ("count", "trials") if role in source.columns]
        if counted and found.first_blank == np.inf:
            raise InputError(f"{name}: every {counted[0]!r} is 0, so there is no sample. Add data.")
        title = source.title("reward")
        raise InputError(f"{name}: the column {title!r} is blank. Fill in the rewards.")
    if "propensity" in source.columns and not reader.has_propensities:
        notices.note(f"{name}: the column of propensities is blank and was ignored.")
        del source.columns["propensity"]

    strata, arms = found.keys()
    evidence = replace(found.filled.evidence(arms), rows=found.rows())
    known = (evidence.samples > 0) & reader.has_propensities
    log = Log(
        source,
        reader.sign,
        evidence,
        found.blank.evidence(arms),
        [(reader.strata.names or [None])[stratum] for stratum in strata],
        found.first_rows,
        1 / np.where(known, evidence.largest_inverse, np.nan),
        1 / np.where(known, found.filled["least_inverse"], np.nan),
        found.filled["zeros"],
        found.favourites,
        found.certain,
        new_reader,
        blanks_come_last=found.first_blank > found.last_filled,
        doubts=reader.arms.doubts(),
        row_count=reader.row_count,
    )
    if reader.zeroed:
        notices.note(f"{name}: {reader.zeroed:,} blank rewards were read as 0.")
    if blanks := log.blanks.samples.sum():
        notices.note(
            f"{name}: {blanks:,.0f} rows have a blank reward and were left out. That is right if "
            "they are not collected yet; if a blank means no reward, give --blank-reward zero."
        )
    if not (reading.planned and "context" in source.columns):
        _refuse_certain_propensities(log)
    return log


def _one_ahead(pairs: Iterator[tuple[Batch, Batch]]) -> Iterator[tuple[Batch, Batch]]:
    """Reads the next batch on another core while this one is summed."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(lambda: next(pairs, None))
        while pair := coming.result():
            coming = pool.submit(lambda: next(pairs, None))
            yield pair


def _refuse_certain_propensities(log: Log) -> None:
    """All 1 is a placeholder or a deterministic logger, unless each behavior plays one arm."""
    seen = np.flatnonzero(log.evidence.samples > 0)
    if not log.has_propensities or (log.least_propensity[seen] < 1).all():
        return
    groups = pl.DataFrame({"stratum": log.strata, "least": log.least_propensity})[seen]
    strata = groups.group_by("stratum").agg(pl.len(), pl.col("least").min())
    if strata.filter(pl.col("len") > 1, pl.col("least") == 1).height:
        raise log.source.error(
            log.first_rows[log.least_propensity == 1][0],
            "propensity",
            "every propensity is 1, although several arms were played. Log the probability that "
            "each row's arm had. If rewards depend on the arm alone, ignore the column with "
            "--propensity-column ''.",
        )
