"""Single columns of pandas and Arrow, as those of polars."""

from collections.abc import Sequence
from typing import Any

import polars as pl

_CONVERSION_ERRORS = (
    TypeError,
    ValueError,
    OverflowError,
    NotImplementedError,
    pl.exceptions.PolarsError,
)


def as_text(cells: Sequence[Any]) -> pl.Series:
    def text(cell: Any) -> str | None:
        if cell is None or (isinstance(cell, float) and cell != cell):  # pandas' blank is NaN
            return None
        return str(cell).encode(errors="backslashreplace").decode()

    return pl.Series([text(cell) for cell in cells], dtype=pl.String)


def flat_from_pandas(column: Any) -> pl.Series:
    """Numbers, or else the text that pandas would write to a file."""
    if hasattr(column, "sparse"):
        column = column.sparse.to_dense()
    try:
        flat = column if column.dtype.kind in "biuf" else column.astype("string")
        return pl.Series(pl.from_pandas(flat))
    except _CONVERSION_ERRORS:
        return as_text(column.tolist())


def typed_from_pandas(column: Any) -> pl.Series:
    """The column with its dates, lists and ordered categories. Types that polars lacks are text."""
    try:
        cells = pl.Series(pl.from_pandas(column))
    except _CONVERSION_ERRORS:
        return flat_from_pandas(column)
    if cells.dtype == pl.Categorical and getattr(column.dtype, "ordered", False):
        return cells.cast(pl.String).cast(pl.Enum(list(column.cat.categories)))
    return flat_from_pandas(column) if isinstance(cells.dtype, pl.BaseExtension) else cells


def flat_from_arrow(column: Any) -> pl.Series:
    try:
        cells = pl.Series(column)
    except (*_CONVERSION_ERRORS, pl.exceptions.PanicException):
        return as_text(column.to_pylist())
    return as_text(column.to_pylist()) if isinstance(cells.dtype, pl.BaseExtension) else cells


def is_default(index: Any) -> bool:
    """Whether it is 0, 1, ..., which pandas gives to rows that nobody has labelled."""
    import pandas as pd

    return index.equals(pd.RangeIndex(len(index)))


def is_labelled(given: Any) -> bool:
    """A pandas object with neither a name nor an index of its own was just made from an array."""
    if not hasattr(given, "iloc"):
        return False
    return (given.ndim == 1 and given.name is not None) or not is_default(given.index)


def in_one_order(columns: list[Any]) -> tuple[list[Any], Any]:
    """The columns, with their pandas Series aligned to the first one; and that one's index."""
    index: Any = next((cells.index for cells in columns if is_labelled(cells)), None)

    def ordered(cells: Any) -> Any:
        if not is_labelled(cells) or len(cells) != len(index) or cells.index.equals(index):
            return cells
        same_labels = index.is_unique and index.isin(cells.index).all()
        return cells.loc[index] if same_labels else cells

    return [ordered(cells) for cells in columns], index
