"""The table of contexts: `context`, optionally `share`, then features."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible
from cklpe.files.names import is_total, quoted
from cklpe.files.numbers import NumberReader, read_numbers, require
from cklpe.files.sources import open_table
from cklpe.files.table import ROW, TOTALS_ROW, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.notices import Notices
from cklpe.tables.context_index import ContextIndex
from cklpe.tables.features import typed
from cklpe.tables.policies import Policies

__all__ = ["ContextIndex", "Contexts", "align", "read_contexts"]

_EXACT = 1e-9
_ROUNDING = 0.005


@dataclass(frozen=True)
class Contexts:
    names: pl.Series
    shares: Floats | None  # of the traffic; they sum to 1
    features: pl.DataFrame | None


def read_contexts(source: Any, notices: Notices, *, context_title: str = "context") -> Contexts:
    """The names are in the column `context`, or else in the column `context_title`."""
    table = open_table(source, "the contexts", ("context", "share", context_title), notices)
    fix = "A table of contexts has the columns `context`, optionally `share`, then features."
    context = table.find("context") or table.require(context_title, fix)
    share = table.find("share")
    titled = [c for c in table.columns if not table.is_index(c)]
    frame = table.load(titled)
    names = table.names(frame, context).alias("context")
    if is_illegible(names.str.join().item()):
        raise InputError(f"{table.name}: {UNCLEAR_ENCODING}")
    if names.n_unique() < len(names):
        row = int((~names.is_first_distinct()).arg_true()[0])
        problem = f"the context {quoted(names[row])} appears twice. Keep one row per context."
        raise table.error(frame[ROW][row], context, problem)
    shares = None if share is None else _shares(table, frame, share, names, notices)
    columns = [column for column in titled if column not in (context, share)]
    return Contexts(names, shares, _features(table, frame, columns) if columns else None)


def _shares(
    table: Table, frame: pl.DataFrame, column: str, names: pl.Series, notices: Notices
) -> Floats:
    shares = read_numbers(table, frame, [column])[:, 0]
    require(table, frame, column, shares >= 0, "a share cannot be negative.")
    total = shares.sum()
    if not 0 < total < np.inf:
        raise InputError(f"{table.name}: the shares sum to {total:g}. Fill them in or remove them.")
    if len(names) > 2 and is_total(names[-1]) and np.isclose(2 * shares[-1], total, rtol=0.01):
        raise table.error(frame[ROW][-1], column, TOTALS_ROW)
    if abs(total / 100 - 1) <= _ROUNDING:
        notices.note(f"{table.name}: the shares sum to {total:.6g}, so they were read as percent.")
    elif abs(total - 1) > _ROUNDING:
        notices.note(
            f"{table.name}: the shares sum to {total:,.10g}, not 1, so each was divided by that. "
            "This is right for counts; otherwise check for a missing context."
        )
    elif abs(total - 1) > _EXACT:
        notices.note(
            f"{table.name}: the shares sum to 1 only up to rounding (off by "
            f"{abs(total - 1):.2g}), so they were rescaled."
        )
    return shares / total


def _features(table: Table, frame: pl.DataFrame, columns: list[str]) -> pl.DataFrame:
    titles = [table.title(column) for column in columns]
    if len(set(titles)) < len(titles):
        twice = next(title for title in titles if titles.count(title) > 1)
        raise InputError(f"{table.name} has two columns named {quoted(twice)}. Rename one.")
    features = typed(frame.select(columns))
    numbers = [c for c in columns if frame[c].dtype == pl.String and features[c].dtype.is_float()]
    # What the comma in 1,078 means is for the whole table to decide.
    reader = NumberReader(table, numbers, (), lambda: [frame])
    marked = [c for c in numbers if frame[c].str.contains(",", literal=True).any()]
    features = features.with_columns(reader.read(frame, column) for column in marked)
    features.columns = titles
    return features


def align(policies: Policies, contexts: Contexts, notices: Notices) -> tuple[Policies, Contexts]:
    """Both with the same contexts in the same order, which is that of the policies."""
    if policies.contexts is None:
        return policies.repeated_over(contexts.names), contexts
    index = ContextIndex(policies.contexts)
    count = len(policies.contexts)
    places = index.find(contexts.names)
    if policies.numbered and len(places) == count:
        if (places < 0).any():
            notices.note(
                "The policies' contexts have no names, so they were taken to be the rows of the "
                "table of contexts, in order."
            )
            return replace(policies, contexts=contexts.names, numbered=False), contexts
        if (places != np.arange(count)).any():
            notices.note(
                "The table of contexts is not in order of its numbers. Its context 0 was matched "
                "with the policies' first row, and so on, wherever it stands in the table."
            )
    unknown = places < 0
    needed = unknown if contexts.shares is None else unknown & (contexts.shares > 0)
    if needed.any() and policies.numbered:
        raise InputError(
            f"The policies have {count:,} contexts and the table of contexts has "
            f"{len(places):,}. Give the table one row for each, in the same order."
        )
    if needed.any():
        problem = index.explain_miss(contexts.names[int(needed.argmax())])
        raise InputError(f"In the table of contexts, {problem}")
    rows = _rows_in_order(policies.contexts, contexts.names, places)
    if unknown.any():
        notices.note(
            f"Contexts that have a share of 0 and that the policies lack were left out: "
            f"{unknown.sum():,}, such as {quoted(contexts.names[int(unknown.argmax())])}."
        )
    shares = None if contexts.shares is None else contexts.shares[rows]
    features = None if contexts.features is None else contexts.features[rows]
    return policies, Contexts(policies.contexts, shares, features)


def _rows_in_order(wanted: pl.Series, given: pl.Series, places: Ints) -> Ints:
    """The row of each wanted context, from the place of each given one."""
    known = np.flatnonzero(places >= 0)
    counts = np.bincount(places[known], minlength=len(wanted))
    if counts.max() > 1:
        one, other = given.filter(places == counts.argmax())[:2]
        raise InputError(
            f"The table of contexts has both {quoted(one)} and {quoted(other)}, which are one "
            "context of the policies. Keep one row per context."
        )
    if counts.min() == 0:
        raise InputError(
            f"The table of contexts lacks {quoted(wanted[int(counts.argmin())])}, a context of the "
            "policies. Add a row for it, with a share of 0 if it never occurs."
        )
    rows = np.empty(len(wanted), dtype=np.int64)
    rows[places[known]] = known
    return rows
