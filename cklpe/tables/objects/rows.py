"""Rows of features as the user gave them, for the user's own models and functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from cklpe.files.columns import typed_from_pandas
from cklpe.files.table import is_text, trimmed
from cklpe.method.arrays import Ints
from cklpe.tables.features import typed
from cklpe.tables.objects.labels import RowLabels


@dataclass(frozen=True)
class GivenRows:
    """Each `as_...` gives a copy, as a function may change what it gets."""

    frame: Any  # of pandas or polars
    labels: RowLabels
    prefers_polars: bool = False
    has_types: bool = True  # or else they are our reading of a text file
    codes: Sequence[str] = ()  # the columns of a text file that hold digits with leading zeros

    @classmethod
    def of_frames(cls, frames: list[Any], titles: list[str], labels: RowLabels) -> "GivenRows":
        """The rows of pandas or polars `frames`, stacked, with their columns named `titles`."""
        if all(isinstance(frame, pl.DataFrame) for frame in frames):
            frame = _titled(pl.concat(frames, how="vertical_relaxed"), titles)
            return cls(frame, labels, prefers_polars=True)
        import pandas as pd

        parts = [_titled(_as_pandas(frame), titles) for frame in frames]
        return cls(pd.concat(parts), labels)

    @classmethod
    def of_text(cls, cells: pl.DataFrame, values: pl.DataFrame, labels: RowLabels) -> "GivenRows":
        """From the `cells` of a file without types, and the `values` that they were read as."""
        columns = [_as_written(*pair) for pair in zip(cells, values, strict=True)]
        codes = [c.name for c in columns if is_text(c.dtype) and values[c.name].dtype.is_float()]
        return cls(pl.DataFrame(columns), labels, has_types=False, codes=codes)

    @property
    def titles(self) -> list[str]:
        return list(self.frame.columns)

    def __len__(self) -> int:
        return self.labels.count

    def __getitem__(self, places: Ints) -> "GivenRows":
        return replace(self, frame=rows_at(self.frame, places), labels=self.labels[places])

    def only(self, columns: list[int], titles: list[str]) -> "GivenRows":
        """The columns at these places, under other titles."""
        old = [self.titles[column] for column in columns]
        codes = [new for new, title in zip(titles, old, strict=True) if title in self.codes]
        return replace(self, frame=_titled(self.frame[old], titles), codes=codes)

    def with_columns(self, columns: list[pl.Series]) -> "GivenRows":
        if isinstance(self.frame, pl.DataFrame):
            return replace(self, frame=self.frame.with_columns(columns))
        frame = self.frame.copy()
        for cells in columns:
            frame[cells.name] = cells.to_pandas().array
        return replace(self, frame=frame)

    def as_pandas(self) -> Any:
        frame = _as_pandas(self.frame)
        if self.labels.index is None:
            return frame.reset_index(drop=True)
        return frame.set_axis(self.labels.index)

    def as_polars(self) -> pl.DataFrame:
        if isinstance(self.frame, pl.DataFrame):
            return self.frame.clone()
        return pl.DataFrame({title: typed_from_pandas(self.frame[title]) for title in self.titles})

    def as_array(self) -> np.ndarray:
        frame = self.as_polars()
        if not self.has_types:  # as NumPy reads a file, so that arithmetic in place works
            frame = frame.cast({pl.Int64: pl.Float64})
        try:
            return frame.to_numpy(writable=True)
        except TypeError:  # numbers and dates have no type in common
            return self.as_pandas().to_numpy(dtype=object)

    def numbers_in_text(self) -> list[pl.Series]:
        """The columns of text that spell numbers or booleans, as those.

        Digits with leading zeros are none, unless they come from a text file.
        """
        text = self.as_polars().select(pl.col(pl.String, pl.Categorical, pl.Enum))
        spelt = [cells for cells in typed(text) if not is_text(cells.dtype)]
        return [c for c in spelt if c.name in self.codes or not _are_codes(text[c.name])]


def rows_at(frame: Any, places: Ints) -> Any:
    """The rows at these positions of a pandas or polars frame."""
    return frame[places] if isinstance(frame, pl.DataFrame) else frame.iloc[places]


def with_dates(values: pl.DataFrame, rows: GivenRows) -> pl.DataFrame:
    """`values` with pandas' dates as dates. A table has them as text, which suits names."""
    if isinstance(rows.frame, pl.DataFrame):
        return values
    dated = [title for title, dtype in rows.frame.dtypes.items() if dtype.kind in "mM"]
    return values.with_columns(typed_from_pandas(rows.frame[title]).alias(title) for title in dated)


def _as_pandas(frame: Any) -> Any:
    return frame.to_pandas() if isinstance(frame, pl.DataFrame) else frame.copy()


def _titled(frame: Any, titles: list[str]) -> Any:
    if isinstance(frame, pl.DataFrame):
        return frame.rename(dict(zip(frame.columns, titles, strict=True)))
    return frame.set_axis(titles, axis="columns")


def _are_codes(cells: pl.Series) -> bool:
    text = trimmed(cells)
    return text.str.contains(r"^\d+$").all() and text.str.contains(r"^0\d").any()


def _as_written(cells: pl.Series, values: pl.Series) -> pl.Series:
    """Whole numbers stay whole, and a code such as 02139 stays text."""
    if not is_text(cells.dtype) or not values.dtype.is_float():
        return values
    text = trimmed(cells).alias(values.name)
    if _are_codes(text):
        return text
    whole = text.cast(pl.Int64, strict=False)
    return whole if whole.null_count() == text.null_count() else values
