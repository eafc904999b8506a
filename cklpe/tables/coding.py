"""Numbering the names in a column, batch after batch."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cklpe.method.arrays import Ints

_MOST_DIRECT = 1 << 22  # whole numbers up to this index a table, with no hashing


class Coder:
    """Numbers distinct cells from 0, in order of first appearance."""

    def __init__(self) -> None:
        self.names: list[str | None] = []  # trimmed; None for a blank
        # Polars forgets a set of categories as soon as no series uses it.
        self._categories = pl.Series([], dtype=pl.Categorical(pl.Categories.random()))
        self._tables = {direct: np.full(0, -1) for direct in (True, False)}

    def codes(self, cells: pl.Series) -> Ints:
        keys = cells.to_numpy() if cells.dtype.is_integer() and not cells.has_nulls() else None
        direct = keys is not None and keys.min() >= 0 and keys.max() < _MOST_DIRECT
        if keys is None or not direct:
            keys = (
                cells.cast(pl.String)
                .fill_null("")
                .cast(self._categories.dtype)
                .to_physical()
                .to_numpy()
            )
        table = self._tables[direct]
        if (missing := int(keys.max()) + 1 - len(table)) > 0:
            table = self._tables[direct] = np.append(table, np.full(missing, -1))
        codes = table.take(keys)
        if codes.min() < 0:
            unseen = np.flatnonzero(codes < 0)
            firsts = unseen[pl.Series(keys[unseen]).arg_unique().to_numpy()]
            table[keys[firsts]] = len(self.names) + np.arange(len(firsts))
            self.names += trimmed(cells.gather(firsts)).to_list()
            codes = table.take(keys)
        return codes


def trimmed(cells: pl.Series) -> pl.Series:
    """As text without outer spaces; null for a blank."""
    return cells.cast(pl.String).str.strip_chars().replace("", None)


def fingerprints(cells: pl.Series) -> NDArray[np.uint64]:
    """A hash for each id, the same for `7`, `7.0` and ` 7` in any file; 0 for a blank."""
    if cells.dtype.is_integer():
        whole, text = cells.cast(pl.Int64, strict=False), None
    if not cells.dtype.is_integer() or whole.null_count() > cells.null_count():
        text = trimmed(cells)
        whole = text.str.strip_suffix(".0").cast(pl.Int64, strict=False)
    hashes = whole.hash().to_numpy()
    if text is not None and whole.null_count() > text.null_count():
        hashes = np.where(whole.is_null(), text.hash().to_numpy(), hashes)
    blank = cells.is_null() if text is None else text.is_null()
    return np.where(blank.to_numpy(), np.uint64(0), hashes)


def days(cells: pl.Series) -> pl.Series:
    """Timestamps, as text or since 1970, cut down to their day. Other cells stay as they are."""
    if cells.dtype == pl.Datetime:
        return cells.dt.date()
    if cells.dtype.is_integer():
        cells = cells.cast(pl.String)
    if cells.dtype != pl.String:
        return cells
    cell = pl.col("cell")
    since_1970 = cell.str.slice(0, 10).cast(pl.Int64, strict=False) // 86_400
    day = pl.when(cell.str.contains(r"^\d{10}")).then(since_1970.cast(pl.String))
    dated = day.when(cell.str.contains(r"^[\d./-]{10}[ T]")).then(cell.str.slice(0, 10))
    return cells.to_frame("cell").select(dated.otherwise(cell)).to_series()
