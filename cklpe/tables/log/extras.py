"""Columns of a log that are read apart from its rewards: features, policies, and distinct names.

Their rows are those that name an arm, in order, which is what a cell's `row` counts.
"""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np
import polars as pl
from numpy.typing import NDArray

from cklpe.errors import InputError
from cklpe.files.batches import batches
from cklpe.files.limits import refuse_past
from cklpe.files.table import ROW, trimmed
from cklpe.method.arrays import Bools, Floats, Ints
from cklpe.tables.features import typed
from cklpe.tables.log.roles import LogSource
from cklpe.tables.objects.labels import RowLabels
from cklpe.tables.objects.rows import GivenRows, rows_at, with_dates

_MOST_FEATURE_CELLS = 100_000_000  # rows × columns, which are held in memory: 0.8 GB as floats


def distinct_names(sources: list[LogSource], role: str) -> list[str]:
    found: dict[str, None] = {}
    for source in sources:
        column = source.columns[role]
        for frame in batches(source.table, names=[column]):
            names = trimmed(frame[column].unique(maintain_order=True)).drop_nulls()
            found |= dict.fromkeys(names.to_list())
    return list(found)


def named_rows(source: LogSource, columns: list[str], *, numbers: bool) -> Iterator[pl.DataFrame]:
    arm = source.columns["arm"]
    names = [] if arm in columns else [arm]
    read = columns if numbers else []
    raw = [] if numbers else columns
    for frame in batches(source.table, names=names, numbers=read, probabilities=read, raw=raw):
        yield frame.filter(trimmed(frame[arm]).is_not_null())


def read_features(sources: list[LogSource], titles: list[str]) -> pl.DataFrame:
    """The features of the logs' rows, in the types that our reward model takes."""
    features = typed(_compact_cells(sources, titles, set()))
    texts = [cells.name for cells in features if cells.dtype == pl.String]
    if texts and all(source.table.index is not None for source in sources):
        return with_dates(features, given_features(sources, texts))
    return features


def given_features(sources: list[LogSource], titles: list[str]) -> GivenRows:
    """The features of the logs' rows, in the types and with the index that the user gave them."""
    places = [np.flatnonzero(names_an_arm(source)) for source in sources]
    labels = _labels_at(sources, places)
    frames = []
    for source, own in zip(sources, places, strict=True):
        if source.table.original is None:
            cells = _joined(list(_feature_frames(sources, titles)))
            return GivenRows.of_text(cells, typed(cells), labels)
        frames.append(rows_at(source.table.original(source.named_by(titles, "--features")), own))
    return GivenRows.of_frames(frames, titles, labels)


def row_labels(sources: list[LogSource]) -> RowLabels:
    return _labels_at(sources, [np.flatnonzero(names_an_arm(source)) for source in sources])


def _labels_at(sources: list[LogSource], places: list[Ints]) -> RowLabels:
    titles = {title for source in sources for title in source.table.header}
    index = None
    if all(source.table.index is not None for source in sources):
        first, *others = (s.table.index[own] for s, own in zip(sources, places, strict=True))
        index = first.append(others) if others else first
    return RowLabels(sum(map(len, places)), index, titles=titles)


def names_an_arm(source: LogSource) -> Bools:
    """For each row of the log's table, whether its arm is filled in. It takes a pass."""
    arm = source.columns["arm"]
    frames = batches(source.table, names=[arm])
    return np.concatenate([trimmed(frame[arm]).is_not_null().to_numpy() for frame in frames])


def _feature_frames(sources: list[LogSource], titles: list[str]) -> Iterator[pl.DataFrame]:
    def refuse_past_limit(rows: int) -> None:
        what = f"Cells of {len(titles):,} features in {rows:,} rows or more"
        fix = "Give fewer features, or a random sample of the rows."
        refuse_past(_MOST_FEATURE_CELLS, rows * len(titles), what, fix)

    refuse_past_limit(sum(source.table.length or 0 for source in sources))
    rows = 0
    for source in sources:
        columns = source.named_by(titles, "--features")
        if source.columns["arm"] in columns:
            raise InputError(f"--features names the arm, {source.title('arm')!r}. Leave it out.")
        for frame in named_rows(source, columns, numbers=False):
            rows += len(frame)
            refuse_past_limit(rows)
            yield pl.DataFrame(dict(zip(titles, map(frame.get_column, columns), strict=True)))


def _compact_cells(sources: list[LogSource], titles: list[str], kept: set[str]) -> pl.DataFrame:
    """With floats for text that holds only plain numbers, which would take 2 to 5 times as much.

    The titles of other columns join those that are `kept` as they are.
    """
    converted = set()

    def compact(cells: pl.Series) -> pl.Series:
        if cells.name in kept or cells.dtype.is_numeric():
            return cells
        numbers = cells.cast(pl.Float64, strict=False) if cells.dtype == pl.String else None
        if numbers is None or numbers.null_count() > cells.null_count():
            kept.add(cells.name)
            return cells
        converted.add(cells.name)
        return (numbers.fill_null(np.nan) if numbers.has_nulls() else numbers).rechunk()

    parts = [pl.DataFrame([*map(compact, frame)]) for frame in _feature_frames(sources, titles)]
    if converted & kept:  # their first rows are needed as text after all
        parts.clear()
        return _compact_cells(sources, titles, kept)
    # NumPy shares the memory of a column in one piece. Joining one at a time keeps the peak low.
    columns = _joined(parts).get_columns()
    parts.clear()
    return pl.DataFrame([columns.pop(0).rechunk() for _ in titles])


def _joined(parts: list[pl.DataFrame]) -> pl.DataFrame:
    try:
        return pl.concat(parts, how="vertical_relaxed")
    except pl.exceptions.PolarsError:
        raise InputError("The logs' features differ in type. Save them alike.") from None


class PolicyColumns:
    """Each policy's probability of the logged arm, kept on disk as the logs stream by."""

    def __init__(self, sources: list[LogSource], titles: list[str]) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._width = len(titles)
        weakref.finalize(self, self._file.close)
        for source in sources:
            columns = source.named_by(titles, "--policy-columns")
            for frame in named_rows(source, columns, numbers=True):
                values = frame.select(columns).to_numpy(order="c")
                if len(values) and not 0 <= values.min() <= values.max() <= 1:
                    row, place = np.argwhere(~((values >= 0) & (values <= 1)))[0].tolist()
                    cell = frame[columns[place]][row]
                    found = "the cell is blank" if cell is None else f"found {cell:.15g}"
                    problem = "it is this policy's probability of the row's arm, from 0 to 1."
                    raise source.table.error(
                        frame[ROW][row], columns[place], f"{found}, but {problem}"
                    )
                self._file.write(values.data if len(values) else b"")

    def at(self, places: NDArray) -> Floats:
        """(N, G), for G rows in ascending order."""
        first = int(places[0])
        rows = int(places[-1]) - first + 1
        self._file.seek(8 * self._width * first)
        values = np.frombuffer(self._file.read(8 * self._width * rows)).reshape(rows, self._width)
        return np.ascontiguousarray(values[places - first].T)
