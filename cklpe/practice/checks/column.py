"""What the values of an unused column are like, whatever its title."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from cklpe.files.numbers import is_numeric, loose_numbers
from cklpe.files.table import is_text, trimmed
from cklpe.method.arrays import Bools, Floats, Ints
from cklpe.practice.checks.vocabulary import names_a_period, words_of

_PEEKED_CELLS = 50
_FEW_CELLS = 2000  # for speed only: Python sorts so many in the 0.5 ms that calls to polars take
_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}")
_NUMBER = re.compile(r"\W*\d")
_DATE_FORMATS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y")
_SECONDS_SINCE_1970 = (1e9, 4e9)  # from 2001 to 2096
_SHORTEST_LOG = 3600  # in seconds
_LONGEST_LOG = 2e8  # six years; random ids of ten digits span more
_BINS = 10  # five remove 90% of a confounder's bias (Cochran, 1968); ten also see a top tenth
_LEAST_PER_LEVEL = 20  # rarer names share one bin
MOST_BINS = 1000


@dataclass(frozen=True, eq=False)
class Column:
    """The cells of R surveyed rows."""

    title: str
    cells: pl.Series  # numbers, booleans, dates or text

    @cached_property
    def words(self) -> frozenset[str]:
        return words_of(self.title)

    @cached_property
    def numbers(self) -> Floats | None:
        """(R,), with NaN for a blank; None unless most cells that hold anything are numbers."""
        if is_numeric(self.cells.dtype):
            numbers = self.cells.cast(pl.Float64).to_numpy()
            return np.where(np.isfinite(numbers), numbers, np.nan)
        if is_text(self.cells.dtype):
            if self._head_is_dated or not any(map(_NUMBER.match, self._head)):
                return None
            plain = self.cells.cast(pl.String).cast(pl.Float64, strict=False).to_numpy()
            if np.isfinite(plain).sum() + self.cells.null_count() == len(plain):
                return plain  # the usual case, in a hundredth of the time
            if 2 * loose_numbers(pl.Series(self._head)).count() < len(self._head):
                return None
        return None if self.cells.dtype.is_temporal() else loose_numbers(self.cells).to_numpy()

    @cached_property
    def fractions(self) -> Floats:
        """Those of the `numbers` that are not whole."""
        assert self.numbers is not None
        return self.numbers[self.numbers > np.floor(self.numbers)]

    @cached_property
    def dates(self) -> Floats | None:
        """(R,) moments in time, if the values can only be such, in any unit; NaN for a blank."""
        if self.cells.dtype.is_temporal():
            return self.cells.to_physical().cast(pl.Float64).to_numpy()
        if self._head_is_dated:
            return _parsed_dates(trimmed(self.cells))
        if self.numbers is None or np.isnan(self.numbers).all():
            return None
        low = np.nanmin(self.numbers)
        high = np.nanmax(self.numbers)
        counts_up = high - low == len(self.numbers) - 1  # as an id does that starts at a billion
        earliest, latest = _SECONDS_SINCE_1970
        for per_second in (1, 1e3, 1e6, 1e9):
            spans = _SHORTEST_LOG < (high - low) / per_second < _LONGEST_LOG
            if earliest < low / per_second < latest and spans and not counts_up:
                return self.numbers
        if 19_900_101 <= low <= high <= 21_001_231:
            digits = pl.Series(self.numbers).cast(pl.Int64, strict=False).cast(pl.String)
            days = digits.str.to_date("%Y%m%d", strict=False)
            if days.count() == digits.count():
                return days.cast(pl.Float64).to_numpy()
        return None

    @cached_property
    def order(self) -> Floats | None:
        """(R,): the dates or numbers, if the values have an order."""
        if self.dates is not None or self.numbers is None:
            return self.dates
        # Long ids would merge as floats, and so would the names among ids that are mostly numbers.
        inexact = (np.abs(self.numbers) > 2**53).any()
        unread = is_text(self.cells.dtype) and self._names_among_numbers()
        return None if inexact or unread else self.numbers

    @cached_property
    def is_time(self) -> bool:
        """Whether it tells when each row was logged. Dates of outcomes are often blank."""
        if self.order is None or self.filled.mean() < 0.95:
            return False
        may_be_a_duration = self.words == {"time"} and not self.is_sorted
        return self.dates is not None or (names_a_period(self.words) and not may_be_a_duration)

    @cached_property
    def codes(self) -> Ints:
        """(R,): the distinct values numbered from 0, in their `order` if any; −1 for a blank."""
        if self.order is None:
            return _ranks(self.cells)
        return np.where(np.isnan(self.order), -1, np.unique(self.order, return_inverse=True)[1])

    @cached_property
    def filled(self) -> Bools:
        return self.codes >= 0

    @cached_property
    def counts(self) -> Ints:
        """The rows of each distinct value."""
        return np.bincount(self.codes[self.filled])

    @cached_property
    def is_sorted(self) -> bool:
        """Whether the log is in the order of its values, up or down."""
        steps = np.diff(self.codes)
        return self.order is not None and bool((steps >= 0).all() or (steps <= 0).all())

    @cached_property
    def bins(self) -> Ints:
        """(R,): tenths of ordered values, or else `levels`. Blanks are bin 0."""
        counts = self.counts
        if self.order is None or len(counts) <= _BINS:
            return self.levels
        return self._numbered(_BINS * (np.cumsum(counts) - counts / 2) // counts.sum())

    @cached_property
    def levels(self) -> Ints:
        """(R,): a bin for each common value, one for the others, and bin 0 for blanks."""
        counts = self.counts
        least = 0 if len(counts) <= _BINS else max(_LEAST_PER_LEVEL, counts.sum() / MOST_BINS)
        return self._numbered(np.where(counts >= least, np.arange(len(counts)), -1))

    def _names_among_numbers(self) -> bool:
        """A few spellings of a blank, such as NA, are no names."""
        assert self.numbers is not None
        unread = np.isnan(self.numbers)
        return bool(unread.sum() > _BINS) and self.cells.filter(unread).n_unique() > _BINS

    def _numbered(self, by_code: np.ndarray) -> Ints:
        return np.append(np.unique(by_code, return_inverse=True)[1] + 1, 0)[self.codes]

    @cached_property
    def _head(self) -> list[str]:
        """The first cells of text that hold anything."""
        if not is_text(self.cells.dtype):
            return []
        cells = self.cells.drop_nulls() if self.cells.has_nulls() else self.cells
        return list(filter(None, map(str.strip, cells.head(_PEEKED_CELLS).to_list())))

    @cached_property
    def _head_is_dated(self) -> bool:
        return len(self._head) > 0 and all(_DATE.match(cell) for cell in self._head)


def is_flat(dtype: pl.DataType) -> bool:
    """False for lists, bytes and the like, which no check looks at."""
    return is_numeric(dtype) or is_text(dtype) or dtype in (pl.Date, pl.Datetime)


def _ranks(cells: pl.Series) -> Ints:
    """The distinct texts without their outer spaces, numbered in order from 0; −1 for a blank."""
    if len(cells) > _FEW_CELLS:
        return (trimmed(cells).rank("dense").cast(pl.Int64).fill_null(0) - 1).to_numpy()
    texts = [cell.strip() if cell else "" for cell in cells.cast(pl.String).to_list()]
    ranks = {text: rank for rank, text in enumerate(sorted({"", *texts}), start=-1)}
    return np.fromiter(map(ranks.__getitem__, texts), np.int64, len(texts))


def _parsed_dates(text: pl.Series) -> Floats | None:
    """Seconds, by the first format that fits the most cells."""
    distinct = text.str.slice(0, 19).unique().drop_nulls()
    dates = distinct.str.extract(f"^({_DATE.pattern})").str.replace_all("[/.]", "-")
    days = max(
        (dates.str.to_date(form, strict=False) for form in _DATE_FORMATS), key=pl.Series.count
    )
    if not days.count():
        return None
    seconds = days.cast(pl.Float64) * 86_400
    for group, unit in enumerate((3600, 60, 1), start=1):
        part = distinct.str.extract(r"[ T](\d\d?):(\d\d):?(\d\d)?", group)
        seconds += unit * part.cast(pl.Float64).fill_null(0)
    return text.str.slice(0, 19).replace_strict(distinct, seconds, default=None).to_numpy()
