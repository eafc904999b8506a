"""Excel and OpenDocument workbooks: read only once they are known to fit in memory."""

import io
import subprocess
import sys
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import suppress
from xml.etree.ElementTree import ParseError

import polars as pl

from cklpe.errors import InputError
from cklpe.files import limits
from cklpe.files.content import Content
from cklpe.files.headers import TITLE_ROWS, find_header
from cklpe.files.sheet_choice import best_sheet
from cklpe.files.sheet_xml import Sheet, measure_sheets, overstates_strings, rewritten
from cklpe.files.table import FORMATS, ROW, Request, Table, row_numbers
from cklpe.notices import Notices

MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_DAMAGE = (ValueError, RuntimeError, EOFError, ParseError, zipfile.BadZipFile, zlib.error)
_LAST_ROWS = (2**16, 2**20)  # of a sheet in xls, and in the other formats
_FAR_CELLS = "Delete the cells that lie far from the table, or save it as CSV."
_BLANKS_PER_CELL = 50  # with more, a sheet's cells count as scattered
_CELL_BYTES = 64  # that the reader takes for a cell, blank or not; twice that for a filled one
_MARKUP_BYTES = 40  # of a cell that holds a number
_TEXT_COPIES = 3  # the reader's, Arrow's and polars'
# No limit shows as -1, which the remainder makes the largest.
_TRIAL = """
import resource, sys, fastexcel
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
most = resource.getrlimit(resource.RLIMIT_DATA)[1]
resource.setrlimit(resource.RLIMIT_DATA, (min(int(sys.argv[1]), most % 2**63), most))
book = fastexcel.read_excel(sys.stdin.buffer.read())
for sheet in book.sheet_names:
    book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=0)
"""


def open_workbook(content: Content, titles: Collection[str], notices: Notices) -> Table:
    import fastexcel

    name = content.name
    data = b"".join(content.within(limits.PARSED_FILE_BYTES).chunks())
    try:
        with limits.within_memory(name):
            sheets = _measured(data, name)
            title, cells = _read(data, sheets, titles, name, notices)
    except InputError:
        raise
    except (fastexcel.FastExcelError, *_DAMAGE):
        raise InputError(
            f"{name} is not a readable workbook or zip archive. Save it as {FORMATS}."
        ) from None
    sheet = sheets.get(title, Sheet(""))
    if sheet.hidden_rows:
        notices.warn(
            f"{name}: rows that are hidden or filtered out were read too: {sheet.hidden_rows:,}. "
            "Delete any that should not count."
        )
    if len(cells) in _LAST_ROWS and any(cells.row(-2)):
        notices.warn(f"{name}: {title!r} is full to its last row. Check that no rows were cut off.")
    rows = pl.Series(ROW, sorted(sheet.rows)) if sheet.has_wide_gaps else row_numbers(1, len(cells))
    top = find_header(name, cells.head(TITLE_ROWS).rows(), titles)
    body = cells[top + 1 :]

    def read(request: Request) -> Iterator[pl.DataFrame]:
        columns = [body.to_series(int(column)).alias(column) for column in request.columns]
        yield pl.DataFrame([rows.slice(top + 1, len(body)), *columns])

    header = [(cell or "").strip() for cell in cells.row(top)]
    return Table(name, header, read, typed=True, length=len(body))


def _measured(data: bytes, name: str) -> dict[str, Sheet]:
    """The sheets of an xlsx workbook. Any workbook that the reader would abort on is refused."""
    sheets = {}
    size = len(data)
    if data.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(data))
        size = sum(member.file_size for member in archive.infolist())
        limits.refuse_large_file(limits.UNPACKED_WORKBOOK_BYTES, size, f"{name}, unpacked")
        sheets = measure_sheets(archive, name)
    if not sheets:
        _try_apart(data, size, name)
    # What the markup of cells does not explain may be long texts.
    unusual = max(size - _MARKUP_BYTES * sum(sheet.cells for sheet in sheets.values()), 0)
    for title, sheet in sheets.items():
        if sheet.area > _BLANKS_PER_CELL * sheet.cells:
            what = f"{name}, rows × columns of {title!r}, which are nearly all blank"
            limits.refuse_past(limits.SCATTERED_SHEET_CELLS, sheet.area, what, _FAR_CELLS)
        text = size + sheet.shared_bytes
        limits.refuse_large_file(limits.UNPACKED_WORKBOOK_BYTES, text, f"{name}, unpacked")
        needed = _CELL_BYTES * (sheet.area + sheet.cells)
        limits.require_memory(needed + _TEXT_COPIES * (sheet.shared_bytes + unusual), name)
    return sheets


def _try_apart(data: bytes, size: int, name: str) -> None:
    """xls, xlsb and ods cannot be measured, so another process tries them, in bounded memory."""
    allowed = _CELL_BYTES * (limits.SCATTERED_SHEET_CELLS + size)
    command = [sys.executable, "-P", "-c", _TRIAL, str(allowed)]
    if subprocess.run(command, input=data, capture_output=True, check=False).returncode < 0:
        raise InputError(f"{name} takes far more memory than its size explains. {_FAR_CELLS}")


def _read(
    data: bytes, sheets: dict[str, Sheet], titles: Collection[str], name: str, notices: Notices
) -> tuple[str, pl.DataFrame]:
    import fastexcel

    if sheets:
        archive = zipfile.ZipFile(io.BytesIO(data))
        has_gaps = any(sheet.has_wide_gaps for sheet in sheets.values())
        if not has_gaps and not overstates_strings(archive):
            with suppress(fastexcel.FastExcelError):  # it may be a new kind of error in a cell
                return best_sheet(fastexcel.read_excel(data), titles, name, notices)
        data = rewritten(archive, sheets, name)
    return best_sheet(fastexcel.read_excel(data), titles, name, notices)
