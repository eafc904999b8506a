"""A function's answer in the order of the rows that it got, whatever index it comes back with."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cklpe.errors import InputError
from cklpe.files.columns import is_default
from cklpe.notices import Notices
from cklpe.tables.objects.labels import (
    WITHOUT_INDEX,
    are_positions,
    index_of,
    mismatch,
    places_of,
    tell_of_default_index,
)
from cklpe.tables.objects.rows import GivenRows

Ask = Callable[[GivenRows], Any]


def answer_in_order(ask: Ask, rows: GivenRows, whose: str, notices: Notices) -> Any:
    """Where an index could mean two things, asking again in another order shows which."""
    if rows.labels.index is None:
        rows = _renumbered(rows)
    answer = ask(rows)
    if not isinstance(answer, Mapping):
        return _ordered(answer, ask, rows, whose, notices)

    def of_arm(arm: Any) -> Any:
        return _ordered(answer[arm], lambda again: ask(again)[arm], rows, whose, notices)

    return {arm: of_arm(arm) for arm in answer}


def _ordered(answer: Any, ask: Ask, rows: GivenRows, whose: str, notices: Notices) -> Any:
    labels = index_of(answer)
    index = rows.labels.index
    if labels is None or labels.equals(index):
        return answer
    keys = list(range(labels.nlevels - index.nlevels))  # `groupby` puts them before the labels
    if keys and labels.names[len(keys) :] == index.names and labels.is_unique:
        bare = answer.droplevel(keys)
        return _ordered(bare, lambda again: ask(again).droplevel(keys), rows, whose, notices)
    if (places := _places_by_column(labels, rows)) is not None:
        return answer.iloc[places]
    has_all_rows = len(labels) == len(rows)
    if has_all_rows and are_positions(labels) and labels.names in ([None], index.names):
        if rows.labels.is_shuffled:
            return _asked_in_order_of_labels(answer, ask, rows, whose, notices)
        return answer.sort_index()
    if (places := rows.labels.places_in(labels)) is not None:
        return answer.iloc[places]
    if has_all_rows and not index.is_unique and labels.isin(index).all():
        return _asked_with_unique_labels(answer, ask, rows, whose, notices)
    if has_all_rows and not labels.is_unique and _follows_the_rows(answer, ask, rows):
        return answer
    raise mismatch(labels, rows.labels, whose)


def _places_by_column(labels: Any, rows: GivenRows) -> Any:
    """Each row's position in `labels`, if those are a feature's values, as after `set_index`."""
    if is_default(labels) and labels.name is None:
        return None
    frame = rows.as_pandas()
    if len(labels) == len(rows):
        wanted = labels.tolist()
        if any(cells.tolist() == wanted for _, cells in frame.items()):
            return np.arange(len(rows))
    return places_of(frame[labels.name], labels) if labels.name in rows.titles else None


def _asked_in_order_of_labels(
    first: Any, ask: Ask, rows: GivenRows, whose: str, notices: Notices
) -> Any:
    """Labels and positions then agree, so it does not matter which of them the answer has."""
    index = rows.labels.index
    in_order = rows[np.argsort(index.to_numpy())]
    second = ask(in_order)
    if is_default(first.index) and first.equals(second):  # it did not come from the rows at all
        tell_of_default_index(first, rows.labels, whose, notices)
    return _ordered(second, ask, in_order, whose, notices).iloc[index]


def _asked_with_unique_labels(
    first: Any, ask: Ask, rows: GivenRows, whose: str, notices: Notices
) -> Any:
    """That is sound only if each of the old labels still gets the same values."""
    renumbered = _renumbered(rows)
    second = ask(renumbered)
    if index_of(second) is not None and are_positions(second.index) and len(second) == len(rows):
        second = second.sort_index().set_axis(rows.labels.index)
        if _row_hashes(first) == _row_hashes(second):
            return second
    raise InputError(
        f"{whose}: its answer is in another order than the rows, whose index has repeated labels. "
        f"Give the table `.reset_index(drop=True)`. {WITHOUT_INDEX}"
    )


def _follows_the_rows(answer: Any, ask: Ask, rows: GivenRows) -> bool:
    """Whether it is reversed along with them, as a look-up by any key is."""
    again = ask(rows[np.arange(len(rows))[::-1]])
    return index_of(again) is not None and again.index.equals(answer.index[::-1])


def _renumbered(rows: GivenRows) -> GivenRows:
    import pandas as pd

    return replace(rows, labels=replace(rows.labels, index=pd.RangeIndex(len(rows))))


def _row_hashes(answer: Any) -> list[int]:
    import pandas as pd

    return sorted(pd.util.hash_pandas_object(answer, index=True))
