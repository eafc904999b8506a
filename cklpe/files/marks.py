"""Whether the mark in `1.078` or `1,078` is a decimal or a thousands mark.

The column's other cells decide, failing those the table's, and failing those a column that must
hold whole numbers. The whole table is consulted, so the answer does not depend on where in a file
the evidence stands.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cklpe.files.names import quoted
from cklpe.files.spellings import readings
from cklpe.files.table import ROW, Table, is_text
from cklpe.notices import Notices, OtherReading

# Columns of `readings`.
_POINT = pl.col("point")
_COMMA = pl.col("comma")
_DIGITS = pl.col("digits")
AMBIGUOUS = (_POINT != _COMMA).fill_null(False)
_DOTTED = AMBIGUOUS & _DIGITS.str.contains(".", literal=True)
_EVIDENCE = {
    "point": (_POINT.is_not_null() & _COMMA.is_null()).any(),
    "comma": (_COMMA.is_not_null() & _POINT.is_null()).any(),
    "has_commas": (AMBIGUOUS & ~_DOTTED).any(),
    "largest_as_decimal": pl.min_horizontal(_POINT.abs(), _COMMA.abs()).filter(AMBIGUOUS).max(),
    "largest_whole": _POINT.abs().filter(_POINT == _COMMA).max(),
    "padded": (_DOTTED & _DIGITS.str.ends_with("0")).any(),
    "fractional": (AMBIGUOUS & ~_DIGITS.str.ends_with("000")).any(),
    "row": pl.col(ROW).filter(AMBIGUOUS).first(),
    "cell": pl.col("cell").filter(AMBIGUOUS).first(),
}
_FIRSTS = ("row", "cell")
# A thousand times the samples leave the means alone, and narrow the margins.
_THOUSANDFOLD = OtherReading(np.zeros(0), np.zeros(0), widening=1000**-0.5)

_Evidence = dict[str, dict[str, Any]]  # by column


class Whole(NamedTuple):
    """The columns that must hold whole numbers."""

    counts: str | None = None
    trials: str | None = None
    successes: str | None = None


NONE_WHOLE = Whole()


def decimal_marks(
    table: Table,
    pieces: Iterable[pl.DataFrame],
    columns: Sequence[str],
    *,
    probabilities: Collection[str],
    whole: Whole,
    notices: Notices,
) -> dict[str, str]:
    """For each text column, "point" or "comma": the reading that its ambiguous cells take."""
    evidence = _gather(pieces, columns)
    proved = _proved_marks(evidence)
    shown = proved or _implied_marks(evidence, whole, table.typed)
    marks = {}
    for column, own in evidence.items():
        if own["row"] is None or column in probabilities:
            continue
        mark = _decide(own, shown, table.typed)
        cell = quoted(own["cell"])
        if mark is None:
            raise table.error(
                own["row"],
                column,
                f"{cell} could have a decimal mark or a thousands mark. Write numbers without "
                "thousands marks; if it is a decimal, give it a point and a fourth decimal, as in "
                "1.0780.",
            )
        marks[column] = mark
        where = f"{table.name}, column {quoted(table.title(column))}"
        if shown and not proved and (mark == "point") == own["has_commas"]:
            notices.note(f"{where}: {cell} was read with a thousands mark, as counts are whole.")
        elif not shown and not table.typed and column in (whole.counts, whole.trials):
            problem = (
                f"{where}: {cell} was read with a decimal point, but may have a thousands mark. "
                "Write whole numbers without marks."
            )
            if column == whole.counts:
                notices.suspect(problem, _THOUSANDFOLD)
            else:
                notices.doubt(problem)
    return marks


def points_mark_thousands(
    table: Table, rows: pl.DataFrame, columns: Sequence[str], whole: Whole
) -> bool:
    """Whether these `rows` show that points in the table's numbers separate thousands."""
    evidence = _gather([rows.with_columns(pl.lit(0).alias(ROW))], columns)
    shown = _proved_marks(evidence) or _implied_marks(evidence, whole, table.typed)
    return shown == {"comma"} and not table.typed


def _gather(pieces: Iterable[pl.DataFrame], columns: Sequence[str]) -> _Evidence:
    found: dict[str, list[pl.DataFrame]] = {}
    for piece in pieces:
        for column in columns:
            if is_text(piece[column].dtype):
                cells = piece.select(ROW, cell=pl.col(column).cast(pl.String))
                cells = cells.unique("cell", keep="first").sort(ROW)
                read = cells.hstack(readings(cells["cell"]))
                found.setdefault(column, []).append(read.select(**_EVIDENCE))
    joined = pl.exclude(_FIRSTS).max(), pl.col(_FIRSTS).drop_nulls().first()
    return {c: pl.concat(parts).select(*joined).row(0, named=True) for c, parts in found.items()}


def _proved_marks(evidence: _Evidence) -> set[str]:
    """The marks that some cell can only have as a decimal mark."""
    return {mark for mark in ("point", "comma") for own in evidence.values() if own[mark]}


def _implied_marks(evidence: _Evidence, whole: Whole, typed: bool) -> set[str]:
    """The decimal marks that go with the thousands marks in columns of whole numbers.

    `9.616` has such a mark. `2.000` may come from a format with three decimals, unless a number
    beside it is written without them, or there are more successes than that in the trials.
    """
    successes = evidence.get(whole.successes or "", {}).get("largest_whole") or 0
    marks = set()
    for column, own in evidence.items():
        if column not in whole or own["row"] is None:
            continue
        too_few = column == whole.trials and own["largest_as_decimal"] < successes
        if own["fractional"] or (own["largest_whole"] or 0) > 1 or too_few:
            marks.add("point" if own["has_commas"] else "comma")
    return marks - {"comma"} if typed else marks


def _decide(own: dict[str, Any], shown: set[str], typed: bool) -> str | None:
    """The decimal mark of a column with the `own` evidence, or None if that stays unclear.

    `shown` are the decimal marks that the table is known to use.
    """
    if own["point"] and own["comma"]:
        return None
    if own["point"] or own["comma"]:
        return "point" if own["point"] else "comma"
    if own["has_commas"]:
        return next(iter(shown)) if len(shown) == 1 else None
    if typed:
        return "point"
    if "comma" in shown:
        return None if "point" in shown else "comma"
    # Only whole numbers and cells like 1.078 are left. Those are decimals, unless whole numbers
    # hint at thousands: 950 beside 1.078, or a 5 that is not padded to 5.000 as 1.120 is.
    whole = own["largest_whole"] or 0
    fills_gap = max(own["largest_as_decimal"], 99 if shown else 9) < whole < 1000
    unpadded = own["padded"] and 1 < whole < 1000
    return None if fills_gap or unpadded else "point"
