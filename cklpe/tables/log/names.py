"""Finding a log's arms and contexts among those of the policies, a batch at a time."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cklpe.errors import InputError
from cklpe.files.table import ROW, trimmed
from cklpe.method.arrays import Ints
from cklpe.notices import Notices
from cklpe.tables.contexts import ContextIndex
from cklpe.tables.log.roles import LogSource
from cklpe.tables.names import Coder
from cklpe.tables.policies import Policies

UNKNOWN = -1
BLANK = -2
_FEW_CONTEXTS = 1 << 16  # up to here, each name is looked up once


class UnknownArmError(InputError):
    """A log names an arm that the policies do not list."""


class ArmFinder:
    """With `any_arm`, every name is the one arm of the policies."""

    def __init__(
        self, source: LogSource, policies: Policies, notices: Notices, *, any_arm: bool
    ) -> None:
        self._source = source
        self._policies = policies
        self._notices = notices
        self._any_arm = any_arm
        self._coder = Coder()
        self._places = np.zeros(0, dtype=np.int64)  # of each code among the policies' arms
        self._first_rows: dict[str, int] = {}  # of the known names

    def find(self, cells: pl.Series, rows: pl.Series, needed: NDArray[np.bool_]) -> Ints:
        """Each row's arm. Only rows that are not `needed` can be UNKNOWN or BLANK."""
        if self._any_arm:
            arms = np.where(trimmed(cells).is_null().to_numpy(), BLANK, 0)
        else:
            codes = self._coder.codes(cells)
            if len(self._coder.names) > len(self._places):
                self._learn(codes, rows)
            arms = self._places.take(codes)
        if arms.min() < 0 and (arms[needed] < 0).any():
            table = self._source.table
            column = self._source.columns["arm"]
            frame = pl.DataFrame({ROW: rows, column: trimmed(cells)}).filter(needed)
            names = table.names(frame, column)
            try:
                self._policies.locate_arms(table, column, names, frame[ROW], self._notices)
            except InputError as error:
                raise UnknownArmError(error) from None
        return arms

    def _learn(self, codes: Ints, rows: pl.Series) -> None:
        firsts = pl.Series(codes).arg_unique().to_numpy()
        places = []
        for first in firsts[codes[firsts] >= len(self._places)].tolist():
            name = self._coder.names[codes[first]]
            place = None if name is None else self._policies.arm_index.find(name)
            places.append(BLANK if name is None else UNKNOWN if place is None else place)
            if name is not None and place is not None:
                self._first_rows.setdefault(name, rows[first])
        self._places = np.append(self._places, places)

    def doubts(self) -> list[str]:
        """About the names as a whole, once all are seen."""
        doubts = Notices()
        if self._first_rows:
            names = pl.Series(list(self._first_rows))
            rows = pl.Series(list(self._first_rows.values()))
            self._policies.locate_arms(
                self._source.table, self._source.columns["arm"], names, rows, doubts
            )
        return doubts.texts()


class ContextFinder:
    def __init__(self, source: LogSource, contexts: pl.Series) -> None:
        self._source = source
        self._index = ContextIndex(contexts)
        self._coder = Coder() if len(contexts) <= _FEW_CONTEXTS else None
        self._places = np.zeros(0, dtype=np.int64)

    def find(self, cells: pl.Series, rows: pl.Series, needed: NDArray[np.bool_]) -> Ints:
        if self._coder:
            codes = self._coder.codes(cells)
            if fresh := self._coder.names[len(self._places) :]:
                self._places = np.append(self._places, self._index.find(fresh))
            contexts = self._places.take(codes)
        else:
            contexts = self._index.find(cells)
        if contexts.min() < 0 and (missed := needed & (contexts < 0)).any():
            place = int(missed.argmax())
            name = trimmed(cells)[place]
            problem = self._index.explain_miss(name) if name else "the cell is blank. Fill it in."
            raise self._source.error(rows[place], "context", problem)
        return contexts
