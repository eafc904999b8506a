"""Columns that describe a context, as typed columns and as a matrix for a regression."""

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.names import listed, quoted
from cklpe.files.spellings import readings
from cklpe.files.table import is_text, trimmed
from cklpe.method.arrays import Floats
from cklpe.notices import Notices

_MOST_LEVELS = 30
_SAMPLED_CELLS = 200


def typed(frame: pl.DataFrame) -> pl.DataFrame:
    """Text columns as floats where all cells are numbers, and as booleans if `true` or `false`."""
    return frame.with_columns(_typed(cells) for cells in frame if is_text(cells.dtype))


def _typed(cells: pl.Series) -> pl.Series:
    text = trimmed(cells)
    plain = text.cast(pl.Float64, strict=False)
    if plain.null_count() == text.null_count():
        return plain
    head = text.drop_nulls().head(_SAMPLED_CELLS)
    if head.str.contains("(?i)^(true|false)$").all():
        lower = text.str.to_lowercase()
        return lower == "true" if lower.is_in(["true", "false"]).all() else text
    if _spelled(head) is None or (numbers := _spelled(text)) is None:
        return text
    return numbers.alias(cells.name) if numbers.count() else text


def _spelled(text: pl.Series) -> pl.Series | None:
    """The numbers in cells such as `1,5`, `20%` and `NA`; None if any cell is something else."""
    read = readings(text)
    is_word = text.str.contains(r"^\p{L}+$") & ~text.str.contains("(?i)^(nan|inf)$")
    if (is_word & ~read["blank"]).any():  # `yes`, or the `F` of a column of sexes
        return None
    marks = (m for m in ("point", "comma") if (read[m].is_not_null() | read["blank"]).all())
    return next((read[mark] for mark in marks), None)


def feature_matrix(frame: pl.DataFrame, notices: Notices) -> Floats | None:
    """(rows, D) finite numbers; None if no column tells rows apart."""
    columns: list[np.ndarray] = []
    ids = []
    for cells in frame:
        if cells.dtype.is_nested() or cells.dtype in (pl.Object, pl.Binary):
            raise InputError(
                f"The feature {quoted(cells.name)} holds {cells.dtype}. Give numbers, dates or "
                "text, with a column for each element."
            )
        if not is_text(cells.dtype):
            columns += _from_numbers(cells)
        elif cells.n_unique() > max(_MOST_LEVELS, len(cells) / 2):
            ids.append(cells.name)
        else:
            columns += _from_levels(cells.cast(pl.String))
    if ids:
        notices.note(
            "The reward model leaves out text features that differ in most rows, as ids do: "
            f"{listed(ids)}."
        )
    return np.stack(columns, axis=1, dtype=float) if columns else None


def _from_numbers(cells: pl.Series) -> list[np.ndarray]:
    values = (cells.to_physical() if cells.dtype.is_temporal() else cells).cast(pl.Float64)
    numbers = values.to_numpy()
    blank = ~np.isfinite(numbers)
    if blank.all():
        return []
    known = numbers[~blank] if blank.any() else numbers
    varying = [np.where(blank, known.mean(), numbers)] if known.min() < known.max() else []
    return [*varying, blank] if blank.any() else varying


def _from_levels(cells: pl.Series) -> list[np.ndarray]:
    """An indicator for each frequent level, of which a blank is one."""
    counts = cells.alias("level").value_counts().sort("count", "level", descending=[True, False])
    levels = counts["level"].head(_MOST_LEVELS).to_list() if len(counts) > 1 else []
    return [(cells.is_null() if x is None else cells.eq_missing(x)).to_numpy() for x in levels]
