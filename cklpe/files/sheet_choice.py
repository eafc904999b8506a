"""The visible sheet of a workbook whose header fits best, and whether others continue it."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from cklpe.files.headers import TITLE_ROWS, Cells, header_fit
from cklpe.files.names import fold, listed
from cklpe.method.arrays import row_slices
from cklpe.notices import Notices

_AS_IT_IS: dict[str, Any] = {"header_row": None, "skip_rows": 0}


@dataclass(frozen=True)
class _Head:
    """The first rows of a sheet."""

    records: list[Cells]
    is_visible: bool
    titles: Collection[str]  # those that are expected

    @classmethod
    def of(cls, book: Any, title: str, titles: Collection[str]) -> "_Head":
        sheet = book.load_sheet(title, dtypes="string", n_rows=TITLE_ROWS, **_AS_IT_IS)
        return cls(list(sheet.to_polars().rows()) or [()], sheet.visible == "visible", titles)

    @cached_property
    def _top(self) -> int:
        fits = [header_fit(record, self.titles) for record in self.records]
        return fits.index(max(fits))

    @property
    def fit(self) -> tuple[bool, int]:
        expected, filled = header_fit(self.records[self._top], self.titles)
        return self.is_visible and filled > 1, expected

    @cached_property
    def _columns(self) -> dict[str, list[str]]:
        """The cells below each title."""
        header, *body = self.records[self._top :]
        return {
            fold(title): [cell for row in body if (cell := row[place])]
            for place, title in enumerate(header)
            if title
        }

    def is_continued_by(self, other: "_Head") -> bool:
        """Whether `other` has rows of the same table, rather than another table or a summary."""
        ours = self._columns
        theirs = other._columns
        expected = [fold(title) for title in self.titles if fold(title) in ours]
        if not other.fit[0] or not any(theirs.values()):
            return False
        is_alike = ours.keys() == theirs.keys() or (
            len(expected) > 1 and theirs.keys() >= set(expected[:2])
        )
        return is_alike and not (expected and _is_summary(theirs[expected[0]], ours[expected[0]]))


def _is_summary(names: list[str], repeated: list[str]) -> bool:
    """Whether `names` has once each name that comes again and again in `repeated`."""
    return len(repeated) > len(names) == len(set(names)) and set(repeated) <= set(names)


def best_sheet(
    book: Any, titles: Collection[str], name: str, notices: Notices
) -> tuple[str, pl.DataFrame]:
    """The title and the cells of the sheet whose header fits `titles` best."""
    if len(book.sheet_names) == 1:
        return book.sheet_names[0], _cells(book, book.sheet_names[0])
    heads = {title: _Head.of(book, title, titles) for title in book.sheet_names}
    best = max(heads, key=lambda title: heads[title].fit)
    cells = _cells(book, best)

    def is_copy(title: str) -> bool:
        return heads[title].records == heads[best].records and _cells(book, title).equals(cells)

    others = [title for title in heads if title != best]
    unread = [t for t in others if heads[best].is_continued_by(heads[t]) and not is_copy(t)]
    notices.note(f"{name} has {len(heads)} sheets; only {best!r} was read.")
    if unread:
        notices.doubt(
            f"{name}: rows with the columns of {best!r} are also in {listed(unread)}, and were not "
            "read. Put all rows on one sheet, or hide the sheets that do not count."
        )
    return best, cells


def _cells(book: Any, sheet: str) -> pl.DataFrame:
    shown = _as_shown(book, sheet)
    # As text, numbers come rounded to nine decimals, so those are taken from a second pass.
    exact = book.load_sheet(sheet, dtypes="float", **_AS_IT_IS).to_polars()
    columns = []
    for part in row_slices(shown.width, shown.height):  # many columns at once, if they are short
        places = range(part.start, part.stop)
        text = pl.concat(map(shown.to_series, places), rechunk=True)
        numbers = pl.concat(map(exact.to_series, places), rechunk=True)
        is_rounded = (text.cast(pl.Float64, strict=False) != numbers).fill_null(False)
        if is_rounded.any():
            text = numbers.cast(pl.String).zip_with(is_rounded, text)
        columns += [text.slice(place * len(shown), len(shown)) for place in range(len(places))]
    return pl.DataFrame([cells.alias(str(place)) for place, cells in enumerate(columns)])


def _as_shown(book: Any, title: str) -> pl.DataFrame:
    sheet = book.load_sheet(title, dtypes="string", **_AS_IT_IS)
    # Taking the cells from pyarrow would reserve a gigabyte, which a cap on memory may not spare.
    faults = sheet.to_arrow_with_errors()[1]
    shown: pl.DataFrame = sheet.to_polars()
    for fault in faults.errors if faults else []:
        shown[fault.offset_position] = "#ERROR"  # such as #DIV/0!, which must not pass as blank
    return shown
