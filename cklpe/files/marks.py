"""Whether the mark in `1.078` or `1,078` is a decimal or a thousands mark.

The column's other cells decide, and failing those the table's. The whole table is consulted, so
the answer does not depend on where in a file the evidence stands.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import polars as pl

from cklpe.files.names import quoted
from cklpe.files.spellings import readings
from cklpe.files.table import ROW, Table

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
    "largest_dotted": _POINT.abs().filter(_DOTTED).max(),
    "largest_whole": _POINT.abs().filter(_POINT == _COMMA).max(),
    "padded": (_DOTTED & _DIGITS.str.ends_with("0")).any(),
    "row": pl.col(ROW).filter(AMBIGUOUS).first(),
    "cell": pl.col("cell").filter(AMBIGUOUS).first(),
}
_FIRSTS = ("row", "cell")


def decimal_marks(
    table: Table,
    pieces: Iterable[pl.DataFrame],
    columns: Sequence[str],
    probabilities: Collection[str],
) -> dict[str, str]:
    """For each text column, "point" or "comma": the reading that its ambiguous cells take."""
    found: dict[str, list[pl.DataFrame]] = {}
    for piece in pieces:
        for column in columns:
            if piece[column].dtype == pl.String:
                cells = piece.select(ROW, cell=column).unique("cell", keep="first").sort(ROW)
                read = cells.hstack(readings(cells["cell"]))
                found.setdefault(column, []).append(read.select(**_EVIDENCE))
    whole = pl.exclude(_FIRSTS).max(), pl.col(_FIRSTS).drop_nulls().first()
    evidence = {c: pl.concat(parts).select(*whole).row(0, named=True) for c, parts in found.items()}
    shown = {mark for mark in ("point", "comma") for own in evidence.values() if own[mark]}
    marks = {}
    for column, own in evidence.items():
        if own["row"] is None or column in probabilities:
            continue
        mark = _decide(own, shown, table.typed)
        if mark is None:
            raise table.error(
                own["row"],
                column,
                f"{quoted(own['cell'])} could have a decimal mark or a thousands mark. Write "
                "numbers without thousands marks; if it is a decimal, give it a point and a "
                "fourth decimal, as in 1.0780.",
            )
        marks[column] = mark
    return marks


def _decide(own: dict[str, Any], shown: set[str], typed: bool) -> str | None:
    """The decimal mark of a column with the `own` evidence, or None if that stays unclear.

    `shown` are the marks that some cell of the table can only have as a decimal mark.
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
    fills_gap = max(own["largest_dotted"], 99 if shown else 9) < whole < 1000
    unpadded = own["padded"] and 1 < whole < 1000
    return None if fills_gap or unpadded else "point"
