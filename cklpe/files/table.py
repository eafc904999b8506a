"""A table from any source, which knows how to point at its own cells."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible
from cklpe.files.names import fold, listed, quoted

ROW = "row"  # the column of row numbers, as a spreadsheet or an editor would show them
FORMATS = "CSV, TSV, Parquet, xlsx or JSON Lines"
BLANK_NAME = "the name is blank. Fill it in, or remove the row."
TOTALS_ROW = "this looks like a totals row. Remove it."
_LONGEST_PROBLEM = 1500
# How pandas, R and Arrow title a frame's index, in lower case.
_INDEX_TITLES = ("", "unnamed: 0", "__index_level_0__")


@dataclass(frozen=True)
class Request:
    """What to read. Columns are "0", "1", ... by position, as titles may be blank or repeated."""

    columns: Sequence[str]
    # Text columns that may come as floats, in pieces where all cells are plain finite numbers.
    # The caller may add to them while it reads.
    floats: Collection[str] = ()
    rows: int | None = None  # no more than these are needed


@dataclass(frozen=True)
class Piece:
    """Consecutive rows, which need not have been parsed yet."""

    length: int
    slice: Callable[[int, int], pl.DataFrame]  # from a first one, and how many


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    read: Callable[[Request], Iterator[pl.DataFrame]]  # ROW and the columns, in pieces of any size
    declared: dict[str, str] = field(default_factory=dict)  # roles that the format itself fixes
    typed: bool = False  # whether the format has a number type, in which 1.078 is never a thousand
    # Row numbers and all their cells, row by row; for text that may have very many columns.
    cells: Callable[[], Iterator[tuple[pl.Series, pl.Series]]] | None = None
    length: int | None = None  # the number of rows, where it is known without reading them
    unparsed: Callable[[Sequence[str]], Iterator[Piece]] | None = None  # a faster `pieces`
    # Where the source has types: whole columns in those, as a pandas or polars frame.
    original: Callable[[Sequence[str]], Any] | None = None
    index: Any = None  # that of a pandas source

    @property
    def columns(self) -> list[str]:
        return [str(place) for place in range(len(self.header))]

    def is_index(self, column: str) -> bool:
        """Whether its title is that of the row labels which a data frame was saved with."""
        return self.title(column).lower() in _INDEX_TITLES

    @cached_property
    def _columns_by_title(self) -> dict[str, list[str]]:
        columns = defaultdict(list)
        for place, title in enumerate(self.header):
            columns[fold(title)].append(str(place))
        return columns

    def find(self, title: str) -> str | None:
        """The column headed `title`, in any letter case."""
        places = self._columns_by_title.get(fold(title), [])
        if len(places) > 1:
            raise InputError(
                f"{self.name} has two columns named {quoted(title)}. Rename or remove one."
            )
        return places[0] if places else None

    def require(self, title: str, fix: str) -> str:
        column = self.find(title)
        if column is None:
            if any(map(is_illegible, self.header)) and not title.isascii():
                raise InputError(f"{self.name}, header: {UNCLEAR_ENCODING}")
            found = listed(self.header)
            raise InputError(f"{self.name} has no column {quoted(title)}; it has {found}. {fix}")
        return column

    def title(self, column: str) -> str:
        return self.header[int(column)]

    def error(self, row: int, column: str | None, problem: str) -> InputError:
        place = f"{self.name}, row {row}"
        if column is not None:
            place += f", column {quoted(self.title(column) or int(column) + 1)}"
        if len(problem) > _LONGEST_PROBLEM:
            problem = f"{problem[:200]}...{problem[-400:]}"
        return InputError(f"{place}: {problem}")

    def no_rows(self) -> InputError:
        return InputError(f"{self.name} has a header but no rows. Add the data.")

    def sample(self, columns: Sequence[str], rows: int = 2000) -> pl.DataFrame:
        """The first rows as they are, with their numbers."""
        pieces = []
        for piece in self.read(Request(columns, rows=rows)):
            pieces.append(piece)
            if sum(map(len, pieces)) >= rows:
                break
        if not pieces:
            return pl.DataFrame(schema={ROW: pl.Int64} | dict.fromkeys(columns, pl.String))
        return pl.concat(pieces).head(rows)

    def pieces(self, columns: Sequence[str]) -> Iterator[Piece]:
        """All rows of `columns`, as they are."""
        if self.unparsed:
            return self.unparsed(columns)
        return (Piece(len(frame), frame.slice) for frame in self.read(Request(columns)))

    def load(self, columns: Sequence[str]) -> pl.DataFrame:
        """`columns` with row numbers, text trimmed, blanks as nulls, and blank rows left out."""
        pieces = list(self.read(Request(columns)))
        if not pieces:
            raise self.no_rows()
        frame = pl.concat(pieces)
        frame = frame.with_columns(trimmed(cells) for cells in frame if is_text(cells.dtype))
        blank = frame.select(pl.all_horizontal(pl.exclude(ROW).is_null())).to_series()
        if blank.all():
            raise self.no_rows()
        return frame.filter(~blank) if blank.any() else frame

    def names(self, frame: pl.DataFrame, column: str) -> pl.Series:
        """A column of `frame` as text, with no blanks."""
        cells = frame[column]
        if cells.has_nulls():
            raise self.error(frame[ROW].filter(cells.is_null())[0], column, BLANK_NAME)
        self.require_name_type(cells, frame[ROW], column)
        return cells.cast(pl.String)

    def require_name_type(self, cells: pl.Series, rows: pl.Series, column: str) -> None:
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Duration):
            raise self.error(rows[0], column, "a name must be text or a number.")
        if cells.dtype == pl.Binary:
            try:
                cells.cast(pl.String)
            except pl.exceptions.PolarsError:
                raise self.error(rows[0], column, "a name must be text or a number.") from None


def is_text(dtype: pl.DataType) -> bool:
    return dtype in (pl.String, pl.Categorical, pl.Enum)


def trimmed(cells: pl.Series) -> pl.Series:
    """As text without outer spaces; null for a blank."""
    return cells.cast(pl.String).str.strip_chars().replace("", None)


def row_numbers(first: int, count: int) -> pl.Series:
    return pl.Series(ROW, np.arange(first, first + count))
