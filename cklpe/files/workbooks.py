"""Excel and OpenDocument workbooks: the visible sheet whose header fits best."""

import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.content import Content
from cklpe.files.headers import TITLE_ROWS, find_header, header_fit
from cklpe.files.table import FORMATS, Request, Table, row_numbers
from cklpe.notices import Notices

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_ERROR_CELL = re.compile(rb"""(\bt=["']e["'](?:(?!</?(?:\w+:)?c\b).)*?<(?:\w+:)?v>)#[^<]*""", re.S)


def open_workbook(content: Content, titles: Collection[str], notices: Notices) -> Table:
    import fastexcel

    name = content.name
    data = b"".join(content.within(limits.PARSED_FILE_BYTES).chunks())
    try:
        if data.startswith(b"PK"):
            size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
            limits.refuse_large_file(limits.UNPACKED_WORKBOOK_BYTES, size, f"{name}, unpacked")
        try:
            sheet, sheets, cells = _best_sheet(fastexcel.read_excel(data), titles)
        except fastexcel.FastExcelError:
            book = fastexcel.read_excel(_with_known_errors(data))
            sheet, sheets, cells = _best_sheet(book, titles)
    except InputError:
        raise
    except (fastexcel.FastExcelError, ValueError, zipfile.BadZipFile, zlib.error, RuntimeError):
        raise InputError(
            f"{name} is not a readable workbook or zip archive. Save it as {FORMATS}."
        ) from None
    if sheets > 1:
        notices.note(f"{name} has {sheets} sheets; only {sheet!r} was read.")
    top = find_header(name, cells.head(TITLE_ROWS).rows(), titles)
    body = cells[top + 1 :]

    def read(request: Request) -> Iterator[pl.DataFrame]:
        columns = [body.to_series(int(column)).alias(column) for column in request.columns]
        yield pl.DataFrame([row_numbers(top + 2, len(body)), *columns])

    return Table(name, [(cell or "").strip() for cell in cells.row(top)], read, typed=True)


def _best_sheet(book: Any, titles: Collection[str]) -> tuple[str, int, pl.DataFrame]:
    """Its name, the number of sheets, and its cells."""

    def fit(sheet: str) -> tuple[bool, int]:
        records = _cells(book, sheet, TITLE_ROWS).rows()
        expected, filled = max((header_fit(record, titles) for record in records), default=(0, 0))
        visible = book.load_sheet(sheet, header_row=None, n_rows=0).visible == "visible"
        return visible and filled > 1, expected

    sheet = max(book.sheet_names, key=fit) if len(book.sheet_names) != 1 else book.sheet_names[0]
    return sheet, len(book.sheet_names), _cells(book, sheet)


def _cells(book: Any, sheet: str, rows: int | None = None) -> pl.DataFrame:
    options: dict[str, Any] = {"header_row": None, "skip_rows": 0, "n_rows": rows}
    batch, faults = book.load_sheet(sheet, dtypes="string", **options).to_arrow_with_errors()
    shown = pl.DataFrame(batch)
    for fault in faults.errors if faults else []:
        shown[fault.offset_position] = "#ERROR"  # such as #DIV/0!, which must not pass as blank

    # As text, numbers come rounded to nine decimals, so those are taken from a second pass.
    exact = book.load_sheet(sheet, dtypes="float", **options).to_polars()
    rounded = [shown[c].cast(pl.Float64, strict=False) != exact[c] for c in shown.columns]
    return pl.DataFrame(
        [
            exact[c].cast(pl.String).zip_with(differs.fill_null(False), shown[c])
            for c, differs in zip(shown.columns, rounded, strict=True)
        ]
    )


def _with_known_errors(data: bytes) -> bytes:
    """The workbook with #VALUE! for every error, as newer ones such as #SPILL! stop the reader."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(copy, "w") as new:
        for member in old.namelist():
            part = old.read(member)
            if "worksheets/" in member:
                part = _ERROR_CELL.sub(rb"\1#VALUE!", part)
            new.writestr(member, part)
    return copy.getvalue()
