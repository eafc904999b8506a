"""Columns as finite numbers, or an error that names the first bad cell."""

from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.grades import Scale, on_scale, scale_of, words_in
from cklpe.files.marks import AMBIGUOUS, NONE_WHOLE, Whole, decimal_marks
from cklpe.files.names import quoted
from cklpe.files.spellings import readings
from cklpe.files.table import ROW, Table, is_text
from cklpe.method.arrays import Floats
from cklpe.notices import Notices

BlameCell = Callable[[int, str], InputError]  # builds the error for (a cell's position, problem)
WITH_POINTS = r"^\s*[1-9]\d{0,2}(\.\d{3})+\s*$"  # as 9.616 and 1.234.567 are
_COULD_BE_THOUSANDS = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"
_SMALLER = pl.when(pl.col("comma").abs() < pl.col("point").abs()).then("comma")


def is_numeric(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)


def loose_numbers(cells: pl.Series, mark: str = "point") -> pl.Series:
    """`cells` as floats, with null for whatever is no finite number.

    `mark` is the decimal mark, "point" or "comma", unless the cells show that they have the other.
    """
    if not is_numeric(cells.dtype) and not is_text(cells.dtype):
        return pl.repeat(None, len(cells), dtype=pl.Float64, eager=True).alias(cells.name)
    cells = cells.cast(pl.String) if is_text(cells.dtype) else cells
    values = cells.cast(pl.Float64, strict=False)
    if not values.count() and (scale := scale_of(cells)):
        return on_scale(cells, scale)
    if values.null_count() > cells.null_count() or (mark == "comma" and is_text(cells.dtype)):
        read = readings(cells)
        other = "point" if mark == "comma" else "comma"
        marks = (other, mark) if read[other].count() > read[mark].count() else (mark, other)
        values = read.select(pl.coalesce(marks).alias(cells.name)).to_series()
    return values.set(~values.is_finite().fill_null(True), None)


def _read_spelled(cells: pl.Series, blame: BlameCell) -> pl.DataFrame:
    read = readings(cells)
    faulty = read["point"].is_null() & read["comma"].is_null() & ~read["blank"]
    if faulty.any():
        place = faulty.arg_true()[0]
        raise blame(
            place, f"{quoted(cells[place])} is not a number. Correct it, or remove the row."
        )
    return read


def _read_grades(cells: pl.Series, scale: Scale, blame: BlameCell) -> pl.Series:
    values = on_scale(cells, scale)
    if values.has_nulls() and (faulty := values.is_null() & words_in(cells).is_not_null()).any():
        place = faulty.arg_true()[0]
        good = next(iter(scale))
        bad = min(scale, key=lambda word: scale[word])
        raise blame(
            place,
            f"{quoted(cells[place])} does not go with words such as {good!r} and {bad!r}, which "
            "the column starts with. Write one of those, or use numbers throughout.",
        )
    return values


def require_finite(values: pl.Series, cells: pl.Series, blame: BlameCell) -> pl.Series:
    # The sum is the quicker test, and is finite only if every value is.
    if not np.isfinite(float(values.sum())) and not values.is_finite().all():
        place = (~values.is_finite()).arg_true()[0]
        raise blame(place, f"{quoted(cells[place])} is not a finite number. Fill in its value.")
    return values


def read_probabilities(cells: pl.Series, blame: BlameCell) -> pl.Series:
    """Text as numbers that are never in the thousands, so that any mark is a decimal mark."""
    values = cells.cast(pl.Float64, strict=False)
    if values.null_count() > cells.null_count():
        values = _read_spelled(cells, blame).select(pl.coalesce(_SMALLER, "point", "comma"))[:, 0]
    return require_finite(values, cells, blame)


class NumberReader:
    """Reads a table's columns of numbers piece by piece, alike however the pieces are cut."""

    def __init__(
        self,
        table: Table,
        columns: Sequence[str],
        probabilities: Collection[str],
        all_pieces: Callable[[], Iterable[pl.DataFrame]],
        *,
        whole: Whole = NONE_WHOLE,
        notices: Notices | None = None,
    ) -> None:
        """`notices` are told how the marks in the `whole` columns were read."""
        self._table = table
        self._columns = columns
        self._probabilities = probabilities
        self._all_pieces = all_pieces
        self._whole = whole
        self._notices = notices or Notices()
        self._currencies: dict[str, str] = {}
        self._scales: dict[str, Scale | None] = {}
        # The columns in which a plain 1.078 is known to be a decimal.
        self.plain = {column for column in columns if column in probabilities}

    @cached_property
    def _marks(self) -> dict[str, str]:
        """Costs a pass over the whole table, which ordinary files never need."""
        return decimal_marks(
            self._table,
            self._all_pieces(),
            self._columns,
            probabilities=self._probabilities,
            whole=self._whole,
            notices=self._notices,
        )

    def read(self, piece: pl.DataFrame, column: str) -> pl.Series:
        """Finite floats, with null for blanks."""

        def blame(place: int, problem: str) -> InputError:
            return self._table.error(piece[ROW][place], column, problem)

        cells = piece[column]
        if is_numeric(cells.dtype):
            return require_finite(cells.cast(pl.Float64), cells, blame)
        if not is_text(cells.dtype):
            raise blame(0, f"expected numbers, found {cells.dtype}.")
        cells = cells.cast(pl.String)
        if column in self._probabilities:
            return read_probabilities(cells, blame).alias(column)
        if self._scales.get(column) is None:
            self._scales[column] = scale_of(cells)
        if scale := self._scales[column]:
            return _read_grades(cells, scale, blame)
        values = cells.cast(pl.Float64, strict=False)
        if values.null_count() > cells.null_count() or not self._is_plain(cells, column):
            values = self._read_with_marks(cells, column, blame)
        return require_finite(values, cells, blame).alias(column)

    def _is_plain(self, cells: pl.Series, column: str) -> bool:
        """Whether a point in `cells`, which all parse as floats, is a decimal point."""
        if column in self.plain:
            return True
        dotted = cells.filter(cells.str.contains(".", literal=True))
        if dotted.is_empty():
            return True
        if dotted.str.contains(_COULD_BE_THOUSANDS).all() and self._marks[column] == "comma":
            return False
        self.plain.add(column)
        return True

    def _read_with_marks(self, cells: pl.Series, column: str, blame: BlameCell) -> pl.Series:
        read = _read_spelled(cells, blame)
        for currency in read["currency"].drop_nulls().unique(maintain_order=True):
            first = self._currencies.setdefault(column, currency)
            if currency != first:
                place = (read["currency"] == currency).arg_true()[0]
                raise blame(
                    place,
                    f"{quoted(cells[place])} is in another currency than the rows above "
                    f"({first.upper()}). Convert them to one.",
                )
        has_commas = read["digits"].str.contains(",", literal=True).any()
        shows_point = (read["point"].is_not_null() & read["comma"].is_null()).any()
        in_doubt = has_commas or (read.select(AMBIGUOUS.any()).item() and not shows_point)
        mark = self._marks.get(column, "point") if in_doubt else "point"
        return read.select(pl.coalesce(mark, "point", "comma").alias(column)).to_series()


def read_numbers(
    table: Table,
    frame: pl.DataFrame,
    columns: list[str],
    *,
    probabilities: Collection[str] = (),
    whole: Whole = NONE_WHOLE,
    notices: Notices | None = None,
) -> Floats:
    """`columns` of a loaded frame as finite numbers, (rows, columns), with no blanks."""
    reader = NumberReader(
        table, columns, probabilities, lambda: [frame], whole=whole, notices=notices
    )
    values = [reader.read(frame, column) for column in columns]
    for column, numbers in zip(columns, values, strict=True):
        if numbers.has_nulls():
            row = frame[ROW].filter(numbers.is_null())[0]
            raise table.error(row, column, "the cell is blank. Fill in its value.")
    return np.column_stack([numbers.to_numpy() for numbers in values])


def require(
    table: Table, frame: pl.DataFrame, column: str, valid: np.ndarray, requirement: str
) -> None:
    """Stop at the first row of `frame` that is not `valid`, quoting its cell."""
    if not valid.all():
        row = int(valid.argmin())
        cell = frame[column][row]
        found = "the cell is blank" if cell is None else f"found {str(cell)[:80]}"
        raise table.error(frame[ROW][row], column, f"{found}, but {requirement}")
