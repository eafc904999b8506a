"""A table from any source, which knows how to point at its own cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import fold

ROW = "row"  # the column of row numbers, as a spreadsheet or an editor would show them
OVERFLOW = "overflow"  # present for text files: a field past the last column


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    rows: pl.LazyFrame  # columns "0", "1", ... by position, as headers may be blank or repeated
    declared: dict[str, str] = field(default_factory=dict)  # roles that the format itself fixes

    def sample(self, columns: Sequence[str], rows: int = 2000) -> pl.DataFrame:
        """The first rows as they are."""
        return self.run(self.rows.select(ROW, *columns).head(rows))

    def find(self, title: str) -> str | None:
        """The column headed `title`, in any letter case."""
        places = [str(place) for place, cell in enumerate(self.header) if fold(cell) == fold(title)]
        if len(places) > 1:
            raise InputError(f"{self.name} has two columns named {title!r}. Rename or remove one.")
        return places[0] if places else None

    def require(self, title: str, fix: str) -> str:
        column = self.find(title)
        if column is None:
            found = ", ".join(repr(cell) for cell in self.header[:12])
            raise InputError(f"{self.name} has no column {title!r}; it has {found}. {fix}")
        return column

    def title(self, column: str) -> str:
        return self.header[int(column)]

    def error(self, row: int, column: str | None, problem: str) -> InputError:
        place = f"{self.name}, row {row}"
        if column is not None:
            place += f", column {self.title(column) or int(column) + 1!r}"
        return InputError(f"{place}: {problem}")

    def run(self, query: pl.LazyFrame) -> pl.DataFrame:
        """Collect a query on `rows`; large files are only parsed here."""
        try:
            return query.collect(engine="streaming")
        except pl.exceptions.PolarsError as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"{self.name} cannot be read ({cause}). Check that it is complete, in UTF-8, "
                "and that every quote is closed."
            ) from None

    @property
    def overflows(self) -> pl.Expr:
        if OVERFLOW not in self.rows.collect_schema():
            return pl.col(ROW).is_null()
        return pl.col(OVERFLOW).str.strip_chars().fill_null("") != ""

    def load(self, columns: list[str]) -> pl.DataFrame:
        """`columns` with row numbers, text trimmed, blanks as nulls, and blank rows left out."""
        frame = self.run(self.rows.select(ROW, *columns, self.overflows.alias(OVERFLOW)))
        if frame[OVERFLOW].any():
            raise self.error(
                frame.filter(OVERFLOW)[ROW][0],
                None,
                "it has more fields than the header. Put values that contain the separator, "
                "such as decimal commas, in quotes.",
            )
        frame = frame.drop(OVERFLOW).with_columns(pl.col(pl.Categorical, pl.Enum).cast(pl.String))
        trimmed = pl.col(pl.String).str.strip_chars()
        frame = frame.with_columns(pl.when(trimmed != "").then(trimmed))
        blank = frame.select(pl.all_horizontal(pl.col(columns).is_null())).to_series()
        frame = frame.filter(~blank) if blank.any() else frame
        if frame.is_empty():
            raise InputError(f"{self.name} has a header but no rows. Add the data.")
        return frame

    def names(self, frame: pl.DataFrame, column: str) -> pl.Series:
        """A column of `frame` as text, with no blanks."""
        if frame[column].has_nulls():
            row = frame.filter(pl.col(column).is_null())[ROW][0]
            raise self.error(row, column, "the name is blank. Fill it in, or remove the row.")
        if frame[column].dtype.is_nested():
            raise self.error(frame[ROW][0], column, "a name must be text or a number.")
        return frame[column].cast(pl.String)
