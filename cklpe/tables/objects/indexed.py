"""Picks, probabilities and predictions that were worked out beforehand, and carry an index."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from cklpe.files.columns import is_default, is_labelled
from cklpe.files.frames import as_arrow_table
from cklpe.files.names import fold, quoted
from cklpe.notices import Notices
from cklpe.tables.contexts import Contexts
from cklpe.tables.log.extras import distinct_names, row_labels
from cklpe.tables.log.roles import LogSource
from cklpe.tables.objects.labels import (
    WITHOUT_INDEX,
    RowLabels,
    are_positions,
    as_names,
    index_of,
    mismatch,
    places_of_names,
    tell_of_default_index,
)
from cklpe.tables.policies import Policies
from cklpe.tables.policies.arrays import read_named_arrays
from cklpe.tables.policies.named import LABEL
from cklpe.tables.policies.sources import is_named_arrays


def has_indexes(given: Any, context_title: str) -> bool:
    """Whether it is a dict of each policy's picks or probabilities, some of them in pandas."""
    if not isinstance(given, Mapping) or all(index_of(own) is None for own in given.values()):
        return False
    return is_named_arrays(given, context_title)


def read_indexed_policies(
    given: Mapping[Any, Any],
    sources: list[LogSource],
    contexts: Contexts | None,
    context_title: str,
    notices: Notices,
) -> Policies:
    """As `read_named_arrays`, with each policy's values in the order of what they are about."""
    indexed = [own for own in given.values() if index_of(own) is not None]
    first = next(filter(is_labelled, indexed), indexed[0]).index
    columns = [source.table.find(context_title) for source in sources]
    if contexts:
        rows = contexts.labels
        indexes = [rows.index, *(own.index for own in indexed)]
        if all(index is None or is_default(index) for index in indexes):
            return read_named_arrays(given, notices)
    elif sources and None in columns:
        rows = row_labels(sources)
    else:
        named = [s.with_role("context", str(c)) for s, c in zip(sources, columns, strict=True)]
        rows = RowLabels(len(first), first, _context_names(first, named, context_title))
    ordered = {
        name: in_order_of(rows, own, f"{LABEL}, policy {quoted(str(name))}", notices)
        for name, own in given.items()
    }
    return read_named_arrays(ordered, notices, rows.names)


def _context_names(labels: Any, sources: list[LogSource], title: str) -> pl.Series | None:
    """The contexts that `labels` stand for in the logs; None if they are numbered by position."""
    if not sources or is_default(labels):
        return None
    logged = pl.Series("context", distinct_names(sources, "context"), dtype=pl.String)
    index = row_labels(sources).index
    if index is not None and labels.equals(index) and len(logged) == len(labels):
        return logged  # a context for each row, in order
    # `design` has no log to go by, and numbers the contexts of its schedules by position.
    is_schedule = all("behavior" in source.columns for source in sources)
    if is_schedule and are_positions(labels) and fold(str(labels.name)) != fold(title):
        return None
    return None if places_of_names(logged, labels) is None else as_names(labels)


def in_order_of(rows: RowLabels, given: Any, whose: str, notices: Notices) -> Any:
    """`given` with a row for each of `rows`: by its index, or by position if a side has none."""
    labels = index_of(given)
    if labels is None:
        return given
    has_all_rows = len(labels) == rows.count
    if is_default(labels) and has_all_rows and not rows.is_shuffled:
        return given
    places = rows.places_in(labels)
    if places is None and rows.index is not None:
        raise mismatch(labels, rows, whose)
    if places is None:
        if are_positions(labels) and not is_default(labels):
            notices.warn(
                f"{whose} has a shuffled index, but the table of its rows has none, so it was "
                "matched by position. If that is wrong, give `.sort_index()`."
            )
        return given
    if is_default(labels) and has_all_rows:
        tell_of_default_index(given, rows, whose, notices)
    elif rows.index is not None and is_default(rows.index) and are_positions(labels):
        notices.note(f"{whose} was matched to the rows by its index. {WITHOUT_INDEX}")
    return given.iloc[places]


def ordered_predictions(
    given: Any,
    sources: list[LogSource],
    policies: Policies,
    contexts: Contexts | None,
    notices: Notices,
) -> Any:
    """A user's predictions of the rewards, with a row for each of the logs' rows or contexts."""
    if (arrow := as_arrow_table(given)) is not None:
        return arrow.to_pandas()
    columns = given.values() if isinstance(given, Mapping) else [given]
    if all(index_of(own) is None for own in columns):
        return given
    of_rows = row_labels(sources)

    def ordered(own: Any) -> Any:
        rows = of_rows
        names = policies.contexts
        if index_of(own) is not None and names is not None and len(own) == len(names) != rows.count:
            if is_default(own.index):
                return own
            rows = contexts.labels if contexts else RowLabels(len(own), names=names)
        return in_order_of(rows, own, "reward_model", notices)

    if isinstance(given, Mapping):
        return {arm: ordered(own) for arm, own in given.items()}
    return ordered(given)
