"""A look at a log's unused columns, whatever they hold."""

from collections.abc import Callable

import polars as pl

from cklpe.files.batches import batches
from cklpe.files.numbers import loose_numbers
from cklpe.files.table import ROW, trimmed
from cklpe.practice.checks.vocabulary import words_of
from cklpe.tables.log.roles import LogSource

HEAD_ROWS = 20_000
_MOST_ROWS = 1_000_000  # of a survey; a longer log is thinned evenly


def unused(
    source: LogSource,
    wanted: Callable[[frozenset[str]], object] = bool,
    *,
    or_context: bool = False,
) -> list[str]:
    """The columns without a role whose title's words are `wanted`."""
    roles = {c for role, c in source.columns.items() if not (or_context and role == "context")}
    titles = {str(place): title for place, title in enumerate(source.table.header)}
    free = [column for column in titles if column not in roles and column not in source.reserved]
    return [column for column in free if wanted(words_of(titles[column]))]


def as_text(cells: pl.Series) -> pl.Series | None:
    """None for lists, bytes and the like."""
    plain = cells.dtype.is_numeric() or cells.dtype in (pl.String, pl.Boolean, pl.Date, pl.Datetime)
    return trimmed(cells) if plain or cells.dtype in (pl.Categorical, pl.Enum) else None


def survey(source: LogSource, columns: list[str]) -> pl.DataFrame:
    """`arm`, `reward`, `propensity` and those `columns` that hold numbers, from the whole log."""
    roles = {
        role: source.columns[role] for role in ("reward", "propensity") if role in source.columns
    }
    wanted = roles | {column: column for column in columns}
    arm = source.columns["arm"]
    found = pl.DataFrame()
    stride = 1  # one row in this many is kept
    for frame in batches(source.table, names=[arm], raw=list(wanted.values())):
        frame = frame.filter(pl.col(ROW).hash() % stride == 0)
        numbers = {name: loose_numbers(frame[column]) for name, column in wanted.items()}
        part = pl.DataFrame({ROW: frame[ROW], "arm": trimmed(frame[arm])} | numbers)
        found = pl.concat([found, part.fill_nan(None).drop_nulls(["arm", "reward"])])
        if len(found) > _MOST_ROWS:
            stride *= 2
            found = found.filter(pl.col(ROW).hash() % stride == 0)
    return found.select(c for c in found.columns if 2 * found[c].count() > len(found))
