"""Matching a pandas index to the rows that it is about. docs/objects.md gives the rules."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.columns import is_default
from cklpe.files.names import quoted
from cklpe.method.arrays import Ints
from cklpe.notices import Notices
from cklpe.tables.context_index import ContextIndex

WITHOUT_INDEX = "If they are in the order of the rows already, give `.to_numpy()`."


@dataclass(frozen=True)
class RowLabels:
    """What some rows can be known by."""

    count: int
    index: Any = None  # if the user's table has one
    names: pl.Series | None = None  # if they are contexts
    titles: Collection[str] = ()  # of all the columns of their table

    def __getitem__(self, places: Ints) -> "RowLabels":
        return replace(
            self,
            count=len(places),
            index=None if self.index is None else self.index[places],
            names=None if self.names is None else self.names.gather(places),
        )

    @property
    def is_shuffled(self) -> bool:
        """Whether its labels are 0, 1, ... in another order, and so could be positions too."""
        return self.index is not None and are_positions(self.index) and not is_default(self.index)

    def places_in(self, labels: Any) -> Ints | None:
        """Each row's position in `labels`, by its index or its name; None if that is unclear."""
        if self.index is not None and labels.equals(self.index):
            return np.arange(self.count)
        by_name = None if is_default(labels) else places_of_names(self.names, labels)
        if by_name is not None and (self.index is None or labels.names != self.index.names):
            return by_name
        by_index = None if self.index is None else places_of(self.index, labels)
        return by_name if by_index is None else by_index


def index_of(given: Any) -> Any:
    """That of a pandas frame or Series; else None."""
    return given.index if hasattr(given, "iloc") else None


def are_positions(labels: Any) -> bool:
    """Whether they are 0, 1, ..., each once and in any order."""
    return labels.dtype.kind in "iu" and np.array_equal(np.sort(labels), np.arange(len(labels)))


def places_of(wanted: Any, labels: Any) -> Ints | None:
    """The position in `labels` of each of `wanted`; None if one is missing or any label recurs."""
    if not labels.is_unique or getattr(wanted, "nlevels", 1) != labels.nlevels:
        return None
    places = labels.get_indexer(wanted)
    return places if (places >= 0).all() else None


def as_names(labels: Any) -> pl.Series:
    return pl.Series("context", [str(label).strip() for label in labels], dtype=pl.String)


def places_of_names(names: pl.Series | None, labels: Any) -> Ints | None:
    """As `places_of`, for contexts, which are matched as text."""
    if names is None or not labels.is_unique:
        return None
    places = ContextIndex(as_names(labels)).find(names)
    return places if (places >= 0).all() else None


def tell_of_default_index(given: Any, rows: RowLabels, whose: str, notices: Notices) -> None:
    """For values with the index 0, 1, ..., which are matched by it to rows that were shuffled.

    They may come from the table before its shuffle, or be an array in the new order that was
    wrapped. Only the title of one of the table's columns speaks for the former.
    """
    if given.iloc[rows.index].reset_index(drop=True).equals(given):
        return
    text = f"{whose} has the index 0, 1, ..., and was matched by it to rows in another order."
    if given.ndim == 1 and given.name in rows.titles:
        notices.note(text)
    else:
        notices.doubt(f"{text} If that is meant, give `.loc[rows.index]`. {WITHOUT_INDEX}")


def mismatch(labels: Any, rows: RowLabels, whose: str) -> InputError:
    cause = "its index does not tell which row each value is for"
    if not labels.is_unique:
        cause = f"its index has {quoted(labels[labels.duplicated()].tolist()[0])} more than once"
    elif rows.index is not None and (absent := rows.index[~rows.index.isin(labels)].tolist()):
        cause = f"its index lacks {len(absent):,} of the rows' labels, such as {quoted(absent[0])}"
    return InputError(f"{whose}: {cause}. Give the values the index of the rows. {WITHOUT_INDEX}")
