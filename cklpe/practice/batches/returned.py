"""Which row of the schedule each value belongs to, if a user's function returns a table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from cklpe.errors import InputError, describe
from cklpe.files.frames import as_arrow_table, is_records
from cklpe.files.names import fold, listed
from cklpe.method.arrays import Ints
from cklpe.notices import Notices
from cklpe.tables.plans.sheets import KeyNames, codes_of, places_among, spelt_as

_LABEL_TITLES = ("index", "level_0", "level_1", "__index_level_0__")  # of pandas' former indexes
_FEW_CHOICES = 1e5  # with more ways to pick the rows, the very first ones do not come up
_FIX = "Return the schedule with its column `reward` filled in, or a list in its order."


@dataclass(frozen=True)
class Returned:
    values: list[Any]
    columns: dict[str, list[Any]]  # the others, and the named levels of an index, by folded title
    labels: list[list[Any]]  # an index's levels, and former ones
    is_series: bool = False


def in_memory(returned: Any) -> Any:
    """Arrow's streams can be read just once, and may carry a pandas index."""
    if isinstance(returned, pl.LazyFrame):
        return returned.collect()
    if (arrow := as_arrow_table(returned)) is not None:
        return arrow.to_pandas()
    return returned.to_pylist() if hasattr(returned, "to_pylist") else returned


def as_table(returned: Any) -> Returned | None:
    """None for anything that has neither an index nor columns."""
    levels = []
    if hasattr(returned, "iloc"):
        index = returned.index
        levels = [(n, index.get_level_values(i).tolist()) for i, n in enumerate(index.names)]
        if returned.ndim == 1:
            named = {fold(str(name)): cells for name, cells in levels}
            return Returned(returned.tolist(), named, [cells for _, cells in levels], True)
        columns = list(returned.items())
    elif isinstance(returned, pl.DataFrame):
        columns = list(returned.to_dict().items())
    elif isinstance(returned, Mapping):
        # As in pandas, the Series among the columns are aligned with one another.
        if any(hasattr(cells, "iloc") for cells in returned.values()):
            return as_table(_as_pandas(returned))
        columns = list(returned.items())
    elif is_records(returned):
        columns = [(title, [row.get(title) for row in returned]) for title in returned[0]]
    else:
        return None
    titles = [fold(str(title)) for title, _ in columns]
    if titles.count("reward") != 1:
        found = listed([str(title) for title, _ in columns]) or "no columns"
        raise InputError(
            f"collect returned a {type(returned).__name__} with {found}, where one column "
            f"`reward` is needed. {_FIX}"
        )
    table = {fold(str(title)): as_list(cells) for title, cells in [*levels, *columns]}
    values = table.pop("reward")
    table = {title: cells for title, cells in table.items() if len(cells) == len(values)}
    former = [table[title] for title in _LABEL_TITLES if title in table]
    return Returned(values, table, former + [cells for _, cells in levels])


def _as_pandas(columns: Mapping[Any, Any]) -> Any:
    import pandas as pd

    series = [cells for cells in columns.values() if hasattr(cells, "iloc")]
    # pandas would pair a list with the Series by position, which may be right or wrong.
    if len(series) < len(columns) and not all(s.index.is_monotonic_increasing for s in series):
        raise InputError(
            f"collect returned a dict that mixes lists with a reordered Series. {_FIX}"
        )
    try:
        return pd.DataFrame(dict(columns))
    except (ValueError, TypeError) as error:
        raise InputError(f"collect returned unlike columns ({describe(error)}). {_FIX}") from None


def as_list(cells: Any) -> list[Any]:
    for method in ("tolist", "to_pylist", "to_list"):
        if hasattr(cells, method):
            cells = getattr(cells, method)()
            break
    return list(cells) if isinstance(cells, Iterable) and not isinstance(cells, str) else [cells]


def wrong_count(values: int, rows: int) -> InputError:
    return InputError(
        f"collect returned {values:,} rewards for {rows:,} rows. Return one for each row, in order."
    )


class Aligner:
    """Goes by the schedule's keys if a table has them all, else by its index, else by position."""

    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._index_is_ours: bool | None = None  # as earlier batches have shown

    def rows(self, table: Returned, schedule: pl.DataFrame, names: KeyNames) -> Ints:
        """The schedule's row for each value. Some rows may be left without one."""
        keys = _carried_keys(table, schedule, names)
        count = len(table.values)
        if keys.width == len(names):
            rows = places_among(codes_of(keys), codes_of(schedule.select(keys.columns)))
            if (rows < 0).any():
                stray = listed(keys.row(int(rows.argmin())))
                raise InputError(
                    f"collect returned {count:,} rewards for {len(schedule):,} rows, and more for "
                    f"{stray} than the schedule asks for. {_FIX}"
                )
            return rows
        if count != len(schedule):
            raise wrong_count(count, len(schedule))
        looked_up = table.is_series and keys.width and _fits(table, keys, schedule)
        rows = np.arange(count) if looked_up else self._by_index(table, schedule, names)
        if not _fits(table, keys, schedule[rows]):
            lacking = " and ".join(f"`{title}`" for title in names if title not in keys)
            raise InputError(
                f"collect returned rows in another order than the schedule's, and without "
                f"{lacking} they cannot be matched. {_FIX}"
            )
        return rows

    def _by_index(self, table: Returned, schedule: pl.DataFrame, names: KeyNames) -> Ints:
        """Once an index was foreign, a later one that looks like ours does so by chance."""
        in_order = np.arange(len(schedule))
        numbers = [np.array(level) for level in table.labels if all(map(_is_whole, level))]
        moved = [level for level in numbers if not np.array_equal(level - level.min(), in_order)]
        for level in [] if self._index_is_ours is False else moved:
            if np.array_equal(np.sort(level) - level.min(), in_order):
                in_doubt = not self._index_is_ours and _could_be_a_look_up(schedule, names)
                if in_doubt or level.min() != 0:
                    raise _unclear_index()
                self._index_is_ours = True
                return level
        if table.labels and len(moved) == len(numbers):
            self._index_is_ours = False
            self._notices.warn(
                "The index that collect returned does not number the schedule's rows, so its "
                "rewards were taken in their order. If it reorders the rows, return their columns."
            )
        return in_order


def _is_whole(label: Any) -> bool:
    return isinstance(label, int) and not isinstance(label, bool)


def _carried_keys(table: Returned, schedule: pl.DataFrame, names: KeyNames) -> pl.DataFrame:
    found = {title: _carried(table, schedule[title], names[title]) for title in names}
    return pl.DataFrame({title: cells for title, cells in found.items() if cells is not None})


def _carried(table: Returned, wanted: pl.Series, names: Sequence[str]) -> pl.Series | None:
    """The column of that title, or else an index or a renamed column with just the same names."""

    def spelt(cells: list[Any]) -> pl.Series:
        return spelt_as(pl.Series([str(cell) for cell in cells], dtype=pl.String), names)

    titled = table.columns.get(wanted.name)
    if titled is not None and not table.is_series:
        return spelt(titled)
    if len(table.values) != len(wanted):
        return None
    texts = [cells for cells in table.columns.values() if isinstance(cells[0], str)]
    for given in [titled] if titled else table.labels + texts:
        cells = spelt(given)
        if not cells.sort().equals(wanted.sort()):
            continue
        if titled or not _is_whole(given[0]):
            return cells
        # Bare numbers may as well count the rows, or those of a table with a row for each name.
        if len(set(zip(given, wanted, strict=True))) > wanted.n_unique():
            raise _unclear_index()
    return None


def _unclear_index() -> InputError:
    return InputError(
        "collect returned an index that could stand for the schedule's rows in another order, or "
        f"for those of some other table. {_FIX}"
    )


def _fits(table: Returned, keys: pl.DataFrame, rows: pl.DataFrame) -> bool:
    """Whether the schedule's columns that the table carries are those of `rows`."""
    if "propensity" in table.columns and "propensity" in rows:
        carried = pl.Series(table.columns["propensity"], dtype=pl.Float64, strict=False)
        if not np.allclose(carried.to_numpy(), rows["propensity"].to_numpy(), rtol=1e-5, atol=0):
            return False
    return all(column.equals(rows[column.name]) for column in keys)


def _could_be_a_look_up(schedule: pl.DataFrame, names: KeyNames) -> bool:
    """Whether n rows may well be the first n of a table with one for each name, or each pair."""
    count = len(schedule)
    for titles in [*([title] for title in names), list(names)]:
        size = math.prod(len(names[title]) for title in titles)
        if schedule.select(titles).n_unique() == count:
            choices = math.lgamma(size + 1) - math.lgamma(count + 1) - math.lgamma(size - count + 1)
            if choices < math.log(_FEW_CHOICES):
                return True
    return False
