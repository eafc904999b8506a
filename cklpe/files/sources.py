"""Opening a file or a frame as a `Table`. A file's format is told from its content."""

import json
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits, text
from cklpe.files.names import fold
from cklpe.files.table import OVERFLOW, ROW, Table

_TITLE_ROWS = 50
_FORMATS = "CSV, TSV, Parquet, xlsx or JSON Lines"

Record = Sequence[str | None]


def as_path(source: Any) -> Path | None:
    """The readable file that `source` names, or None if it is data in memory."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    path = Path(source).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file in it.")
    if not path.is_file():
        problem = "is not a regular file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Check the path.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} may not be read. Check its permissions.")
    return path


def open_table(source: Any, label: str, titles: Collection[str], notes: list[str]) -> Table:
    """`source` as a table. `titles` are the expected columns, by which the header is found."""
    path = as_path(source)
    if path is None:
        return _from_frame(source, label)
    name, size = str(path), path.stat().st_size
    head = text.head_of(path)
    _limit_size(name, size, limits.STREAMED_FILE_BYTES)
    if head.startswith(b"PAR1"):
        return _from_scan(name, lambda: pl.scan_parquet(path, glob=False), "Parquet")
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        _limit_size(name, size, limits.PARSED_FILE_BYTES)
        return _from_workbook(path, titles, notes)
    if size > len(head) and text.is_plain_utf8(head):
        if not _is_json(head):
            return _from_large_text(name, path, titles)
        if head.startswith(b"{"):
            return _from_scan(
                name, lambda: pl.scan_ndjson(path, infer_schema_length=None), "JSON Lines"
            )
    _limit_size(name, size, limits.LOADED_FILE_BYTES)
    content = text.to_utf8(path.read_bytes(), name, notes)
    if _is_json(content) or path.suffix.lower() in (".jsonl", ".ndjson"):
        return _from_json(name, content)
    if len(content) > len(head) and size > len(head):
        return _from_large_text(name, content, titles)
    records, lines = text.split(content.decode(), text.find_separator(content), name)
    return _from_records(name, records, [line + 1 for line in lines], titles)


def _limit_size(name: str, size: int, limit: int) -> None:
    limits.refuse_past(limit, size, f"{name}, in bytes", "Split it, or save it as Parquet.")


def _is_json(head: bytes) -> bool:
    return b"".join(head[:200].removeprefix(b"\xef\xbb\xbf").split()).startswith((b'{"', b"[{"))


def _by_position(name: str, header: Sequence[Any], rows: pl.LazyFrame) -> Table:
    places = {column: str(place) for place, column in enumerate(rows.collect_schema())}
    titles = [str(cell).strip() for cell in header]
    return Table(name, titles, rows.rename(places).with_row_index(ROW, offset=1))


def _from_frame(source: Any, label: str) -> Table:
    if isinstance(source, pl.DataFrame | pl.LazyFrame):
        return _by_position(label, source.collect_schema().names(), source.lazy())
    if hasattr(source, "iloc") and hasattr(source, "columns"):
        titles = [name or "" for name in source.index.names]
        frame = source.reset_index(allow_duplicates=True)
        columns = [frame.iloc[:, place] for place in range(frame.shape[1])]
        columns = [c if c.dtype.kind in "biuf" else c.astype("string") for c in columns]
        converted = {str(place): pl.from_pandas(column) for place, column in enumerate(columns)}
        return _by_position(label, [*titles, *source.columns], pl.LazyFrame(converted))
    if isinstance(source, Mapping):
        try:
            series = {str(i): pl.Series(c, strict=False) for i, c in enumerate(source.values())}
            return _by_position(label, list(source), pl.LazyFrame(series))
        except (TypeError, ValueError, pl.exceptions.PolarsError):
            raise InputError(f"{label}: give one flat column of equal length per key.") from None
    raise InputError(
        f"{label} is a {type(source).__name__}. Give a path, a polars or pandas frame, "
        "a NumPy array, or a dict of columns."
    )


def _from_scan(name: str, scan: Callable[[], pl.LazyFrame], kind: str) -> Table:
    try:
        rows = scan()
        return _by_position(name, rows.collect_schema().names(), rows)
    except (pl.exceptions.PolarsError, OSError):
        raise InputError(f"{name} is a damaged {kind} file. Export it again.") from None


def _from_json(name: str, content: bytes) -> Table:
    _limit_size(name, len(content), limits.PARSED_FILE_BYTES)
    whole = content.lstrip().startswith(b"[")
    records: list[dict[str, Any]] = []
    numbers: list[int] = []
    for number, line in enumerate([content] if whole else content.split(b"\n"), start=1):
        if not line.strip():
            continue
        try:
            # Numbers stay text, so that they are read like those of any other file.
            parsed = json.loads(line, parse_float=str, parse_int=str, parse_constant=str)
        except (ValueError, RecursionError):
            parsed = None
        found = parsed if whole and isinstance(parsed, list) else [parsed]
        if not all(isinstance(record, dict) for record in found):
            raise InputError(f"{name}, row {number}: not a JSON object. Write one object a line.")
        records += found
        numbers += range(1, len(found) + 1) if whole else [number]
    header = list(dict.fromkeys(key for record in records for key in record))
    cells = [
        [None if record.get(key) is None else str(record[key]) for key in header]
        for record in records
    ]
    return _from_records(name, [header, *cells], [0, *numbers], None)


def _from_workbook(path: Path, titles: Collection[str], notes: list[str]) -> Table:
    import fastexcel

    def records_of(sheet: str, rows: int | None = None) -> list[Record]:
        options: dict[str, Any] = {"header_row": None, "skip_rows": 0, "n_rows": rows}
        batch, faults = book.load_sheet(sheet, dtypes="string", **options).to_arrow_with_errors()
        shown = pl.DataFrame(batch)
        for fault in faults.errors if faults else []:
            shown[fault.offset_position] = "#ERROR"  # such as #DIV/0!, which must not pass as blank

        # As text, numbers come rounded to nine decimals, so those are taken from a second pass.
        exact = book.load_sheet(sheet, dtypes="float", **options).to_polars()
        rounded = [shown[c].cast(pl.Float64, strict=False) != exact[c] for c in shown.columns]
        columns = [
            exact[c].cast(pl.String).zip_with(differs.fill_null(False), shown[c])
            for c, differs in zip(shown.columns, rounded, strict=True)
        ]
        return list(pl.DataFrame(columns).rows())

    try:
        book = fastexcel.read_excel(path.read_bytes())
        fits = {
            sheet: max((_header_fit(r, titles) for r in records_of(sheet, _TITLE_ROWS)), default=())
            for sheet in book.sheet_names
        }
        sheet = max(fits, key=lambda title: fits[title][:1])
        records = records_of(sheet)
    except (fastexcel.FastExcelError, ValueError):
        raise InputError(f"{path} is not a readable workbook. Save it as {_FORMATS}.") from None
    if len(fits) > 1:
        notes.append(f"{path} has {len(fits)} sheets; only {sheet!r} was read.")
    return _from_records(str(path), records, range(1, len(records) + 1), titles)


def _header_fit(record: Record, titles: Collection[str]) -> tuple[int, int]:
    """How many expected titles a record holds, then how many cells."""
    cells = [fold(cell) for cell in record if cell and cell.strip()]
    expected = {fold(title) for title in titles} & set(cells)
    return len(expected) if len(cells) > 1 else 0, len(cells)


def _find_header(name: str, records: Sequence[Record], titles: Collection[str]) -> int:
    fits = [_header_fit(record, titles) for record in records[:_TITLE_ROWS]]
    if not any(cells for _, cells in fits):
        raise InputError(f"{name} is empty. Give a table as {_FORMATS}.")
    best = max(fits)
    if best[0]:
        return fits.index(best)
    # No expected title: the first row that is full but for the corner above an index column.
    return next(
        place
        for place, (_, cells) in enumerate(fits)
        if cells == best[1] or (cells == best[1] - 1 > 0 and _starts_blank(records[place]))
    )


def _starts_blank(record: Record) -> bool:
    return not (record[0] or "").strip()


def _from_records(
    name: str, records: Sequence[Record], numbers: Sequence[int], titles: Collection[str] | None
) -> Table:
    if titles is None and not records[0]:
        raise InputError(f"{name} is empty. Give a table as {_FORMATS}.")
    top = 0 if titles is None else _find_header(name, records, titles)
    header, body = [(cell or "").strip() for cell in records[top]], records[top + 1 :]
    columns: dict[str, Any] = {
        str(place): [record[place] if place < len(record) else None for record in body]
        for place in range(len(header))
    }
    columns[OVERFLOW] = ["".join(cell or "" for cell in record[len(header) :]) for record in body]
    rows = pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
    row_numbers = pl.Series(ROW, list(numbers[top + 1 : len(records)]), dtype=pl.UInt32)
    return Table(name, header, rows.with_columns(row_numbers).lazy())


def _from_large_text(name: str, source: Path | bytes, titles: Collection[str]) -> Table:
    head = text.head_of(source)
    separator = text.find_separator(head)
    start = head.decode("utf-8-sig", errors="ignore")
    records, lines = text.split(start, separator, name, most=_TITLE_ROWS)
    top = _find_header(name, records, titles)
    # Polars overlooks surplus fields in columns that are not asked for; one more column shows them.
    columns = [*map(str, range(len(records[top]))), OVERFLOW]
    rows = pl.scan_csv(
        source,
        has_header=False,
        separator=separator,
        skip_lines=lines[top + 1],
        schema=dict.fromkeys(columns, pl.String),
        missing_columns="insert",
        extra_columns="ignore",
        truncate_ragged_lines=True,
        glob=False,
    )
    header = [cell.strip() for cell in records[top]]
    return Table(name, header, rows.with_row_index(ROW, offset=lines[top + 1] + 1))
