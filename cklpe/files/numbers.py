"""Numbers as people write them: decimal commas, thousands marks, percentages, true and false."""

from collections.abc import Collection

import numpy as np
import polars as pl

from cklpe.files.table import ROW, Table
from cklpe.method.arrays import Floats

_CELL = pl.col("cell")


def _reading(text: pl.Expr, decimal: str, thousands: str) -> pl.Expr:
    grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{thousands} ']\d{{3}})+([{decimal}]\d*)?$")
    plain = pl.when(grouped).then(text.str.replace_all(f"[{thousands} ']", "")).otherwise(text)
    number = plain.str.replace(decimal, ".", literal=True).cast(pl.Float64, strict=False)
    return pl.when(~plain.str.contains(thousands, literal=True)).then(number)


def readings(cells: pl.Series) -> pl.DataFrame:
    """Each cell's value with a decimal `point` and with a decimal `comma`; null if it has none."""
    text = _CELL.str.normalize("NFKC").str.to_lowercase().str.replace("−", "-", literal=True)
    frame = cells.to_frame("cell").select(text.replace({"true": "1", "false": "0"}))
    frame = frame.select(_CELL.str.replace(r"\s*%$", ""), percent=_CELL.str.ends_with("%"))
    scale = pl.when("percent").then(100.0).otherwise(1.0)
    return frame.select(
        point=_reading(_CELL, ".", ",") / scale, comma=_reading(_CELL, ",", ".") / scale
    )


def _parse_text(
    table: Table, frame: pl.DataFrame, columns: list[str], probabilities: Collection[str]
) -> pl.DataFrame:
    """Text columns as numbers. One cell's decimal mark settles that of the others."""
    cells = pl.concat([frame[column] for column in columns])
    point, comma = readings(cells)

    def fail(faulty: pl.Series, problem: str) -> None:
        if faulty.any():
            place = faulty.arg_true()[0]
            row, column = frame[ROW][place % len(frame)], columns[place // len(frame)]
            raise table.error(row, column, f"{cells[place]!r} {problem}")

    fail(
        cells.is_not_null() & point.is_null() & comma.is_null(),
        "is not a number. Correct it, or remove the row.",
    )
    uses_point = (point.is_not_null() & comma.is_null()).any()
    uses_comma = (comma.is_not_null() & point.is_null()).any()
    if uses_comma and not uses_point:
        values = comma
    elif not uses_comma and (uses_point or not cells.str.contains(",", literal=True).any()):
        values = point
    else:
        at_most_one = pl.Series(np.repeat([c in probabilities for c in columns], len(frame)))
        fail(
            (point != comma) & ~at_most_one,
            "could have a decimal mark or a thousands mark. Write numbers with a decimal point "
            "and no thousands marks.",
        )
        values = pl.DataFrame([point, comma]).min_horizontal()
    return pl.DataFrame(
        {column: values.slice(i * len(frame), len(frame)) for i, column in enumerate(columns)}
    )


def loose_numbers(cells: pl.Series) -> pl.Series:
    """`cells` as floats, with null for whatever is no number."""
    if is_numeric(cells.dtype):
        return cells.cast(pl.Float64)
    if cells.dtype != pl.String:
        return pl.Series(cells.name, [None] * len(cells), dtype=pl.Float64)
    point, comma = readings(cells.str.strip_chars())
    return point.fill_null(comma).alias(cells.name)


def is_numeric(dtype: pl.DataType) -> bool:
    return dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)


def read_numbers(
    table: Table,
    frame: pl.DataFrame,
    columns: list[str],
    *,
    probabilities: Collection[str] = (),
    blanks: bool = False,
) -> Floats:
    """`columns` of a loaded frame as finite numbers (rows, columns); NaN for allowed `blanks`."""
    schema = frame.schema
    text = [column for column in columns if not is_numeric(schema[column])]
    for column in text:
        if schema[column] != pl.String:
            raise table.error(frame[ROW][0], column, f"expected numbers, found {schema[column]}.")
    parsed = frame.select(pl.col(columns).cast(pl.Float64, strict=False))
    if any(parsed[column].null_count() > frame[column].null_count() for column in text):
        parsed = parsed.with_columns(_parse_text(table, frame, text, probabilities))
    values = parsed.to_numpy(order="c", writable=True)
    faulty = ~np.isfinite(values)
    if blanks and faulty.any():
        faulty &= parsed.select(pl.all().is_not_null()).to_numpy()
    if faulty.any():
        row, place = divmod(int(faulty.argmax()), len(columns))
        cell = frame[columns[place]][row]
        problem = "the cell is blank" if cell is None else f"{cell!r} is not a finite number"
        raise table.error(frame[ROW][row], columns[place], f"{problem}. Fill in its value.")
    return values


def require(
    table: Table, frame: pl.DataFrame, column: str, valid: np.ndarray, requirement: str
) -> None:
    """Stop at the first row of `frame` that is not `valid`, quoting its cell."""
    if not valid.all():
        row = int(valid.argmin())
        cell = frame[column][row]
        found = "the cell is blank" if cell is None else f"found {cell}"
        raise table.error(frame[ROW][row], column, f"{found}, but {requirement}")
