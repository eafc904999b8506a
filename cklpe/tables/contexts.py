"""The table of contexts: `context`, optionally `share`, then features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.encodings import UNCLEAR_ENCODING, is_illegible
from cklpe.files.names import quoted
from cklpe.files.numbers import NumberReader
from cklpe.files.sources import open_loaded_table
from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats, Ints
from cklpe.notices import Notices
from cklpe.tables.context_index import ContextIndex
from cklpe.tables.features import typed
from cklpe.tables.objects.labels import RowLabels
from cklpe.tables.objects.rows import GivenRows, rows_at, with_dates
from cklpe.tables.policies import Policies
from cklpe.tables.shares import are_surely_shares, lookalikes, read_shares

__all__ = ["ContextIndex", "Contexts", "align", "read_contexts"]


@dataclass(frozen=True)
class Contexts:
    names: pl.Series
    shares: Floats | None  # of the traffic; they sum to 1
    features: pl.DataFrame | None  # in the types of our reward model
    given_rows: Callable[[], GivenRows] | None = None  # the features, for the user's own models
    index: Any = None  # of a pandas table
    titles: Sequence[str] = ()
    share_lookalikes: pl.DataFrame = field(default_factory=pl.DataFrame)  # if there are no shares

    @property
    def labels(self) -> RowLabels:
        return RowLabels(len(self.names), self.index, self.names, self.titles)

    def at(self, rows: Ints, names: pl.Series) -> "Contexts":
        """These `rows`, with their `names` as the policies spell them."""
        given = self.given_rows
        return replace(
            self,
            names=names,
            shares=None if self.shares is None else self.shares[rows],
            features=None if self.features is None else self.features[rows],
            given_rows=given and (lambda: given()[rows]),
            index=None if self.index is None else self.index[rows],
            share_lookalikes=pl.DataFrame([cells[rows] for cells in self.share_lookalikes]),
        )


@limits.within_memory("The table of contexts")
def read_contexts(source: Any, notices: Notices, *, context_title: str = "context") -> Contexts:
    """The names are in the column `context`, or else in the column `context_title`."""
    table = open_loaded_table(source, "the contexts", ("context", "share", context_title), notices)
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
    shares = None if share is None else read_shares(table, frame, share, names, notices)
    rows = frame[ROW].to_numpy() - 1
    index = None if table.index is None else table.index[rows]
    found = Contexts(names, shares, None, index=index, titles=table.header)
    columns = [column for column in titled if column not in (context, share)]
    if not columns:
        return found
    features = _features(table, frame, columns)
    given = partial(_given_rows, table, frame, columns, features, found.labels)
    if index is not None and pl.String in features.dtypes:  # pandas' dates were read as text
        features = with_dates(features, given())
    found = replace(found, features=features, given_rows=given)
    return found if share else _with_other_shares(found, table, frame, notices)


def _given_rows(
    table: Table, frame: pl.DataFrame, columns: list[str], features: pl.DataFrame, labels: RowLabels
) -> GivenRows:
    if table.original is None:
        return GivenRows.of_text(frame.select(columns), features, labels)
    original = rows_at(table.original(columns), frame[ROW].to_numpy() - 1)
    return GivenRows.of_frames([original], features.columns, labels)


def _with_other_shares(
    contexts: Contexts, table: Table, frame: pl.DataFrame, notices: Notices
) -> Contexts:
    """A column that is surely the shares is used. The verdict is checked against any other."""
    assert contexts.features is not None
    alike = lookalikes(contexts.features)
    sure = [cells.name for cells in alike if are_surely_shares(cells)]
    if len(sure) != 1:
        return replace(contexts, share_lookalikes=alike)
    notices.note(f"{table.name}: the column {quoted(sure[0])} was read as the shares.")
    column = str(table.header.index(sure[0]))
    shares = read_shares(table, frame, column, contexts.names, notices)
    others = pl.DataFrame([cells for cells in contexts.features if cells.name != sure[0]])
    return replace(contexts, shares=shares, features=others if others.width else None)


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
    return policies, contexts.at(rows, policies.contexts)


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
