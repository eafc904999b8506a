"""A look at the XML of an xlsx workbook before it is read.

The reader keeps every cell between the first and the last in memory, and aborts the process if it
cannot. So sheets are measured first, and rewritten without the gaps between cells that lie far off.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from xml.etree import ElementTree

import numpy as np

from cklpe.files import limits
from cklpe.method.arrays import Ints

_CHUNK_BYTES = 2**20
_HARMLESS_CELLS = 10**5
_ROW_OR_CELL = re.compile(rb"<((?:\w+:)?(?:row|c))(?=[\s/>])([^>]*)>")
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)["']""")
# A cell with content, as nearly all programs write it; then one that starts in any other way.
_USUAL_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_UNUSUAL_CELL = re.compile(rb'c(?<=[<:]c)(?=[\s/>])(?<!<c(?= r="[A-Z]))')
_HIDDEN_ROW = re.compile(rb"""hidden=["'](?:1|true)["'][^>]*><(?:\w+:)?c\b""")
_SHARED_CELL = re.compile(rb"""t=["']s["'][^>]*>\s*<(?:\w+:)?v>(\d{1,9})<""")
_SHARED_STRING = re.compile(rb"<(?:\w+:)?si[\s/>]")
_STRING_COUNT = re.compile(rb"""\suniqueCount\s*=\s*["'](\d+)["']""")
_ERROR_CELL = re.compile(rb"""(\bt=["']e["'](?:(?!</?(?:\w+:)?c\b).)*?<(?:\w+:)?v>)#[^<]*""", re.S)


@dataclass
class Sheet:
    """Rows and columns count from 1."""

    member: str  # of the archive
    rows: set[int] = field(default_factory=set)  # those that have a cell with content
    columns: set[int] = field(default_factory=set)
    cells: int = 0
    hidden_rows: int = 0
    shared_bytes: int = 0  # of text that cells refer to, counted for each

    @property
    def _span(self) -> int:
        return max(self.rows) * (max(self.columns) - min(self.columns) + 1) if self.cells else 0

    @property
    def has_wide_gaps(self) -> bool:
        return self._span > 2 * len(self.rows) * len(self.columns) + _HARMLESS_CELLS

    @property
    def area(self) -> int:
        """The cells that the reader will keep."""
        return len(self.rows) * len(self.columns) if self.has_wide_gaps else self._span


def measure_sheets(archive: zipfile.ZipFile, name: str) -> dict[str, Sheet]:
    """The sheets of an xlsx workbook, by title. A workbook of another format gives none."""
    lengths = _shared_lengths(archive, name)
    sheets = {title: Sheet(member) for title, member in _members(archive).items()}
    for sheet in sheets.values():
        is_usual = True
        for chunk in _chunks(archive, sheet.member, name):
            is_usual = is_usual and not _UNUSUAL_CELL.search(chunk)
            references = _USUAL_CELL.findall(chunk)
            sheet.rows.update(map(int, {row for _, row in references}))
            sheet.columns.update(map(_number, {letters for letters, _ in references}))
            sheet.cells += len(references)
            sheet.hidden_rows += len(_HIDDEN_ROW.findall(chunk))
            shared = np.array(list(map(int, _SHARED_CELL.findall(chunk))), dtype=np.int64)
            sheet.shared_bytes += int(lengths[shared[shared < len(lengths)]].sum())
        if not is_usual:
            _follow_cells(archive, sheet, name)
    return sheets


def _follow_cells(archive: zipfile.ZipFile, sheet: Sheet, name: str) -> None:
    """Finds the cells however they are written, which takes several times as long."""
    cursor = _Cursor()
    sheet.cells = 0
    for chunk in _chunks(archive, sheet.member, name):
        for tag, attributes in _ROW_OR_CELL.findall(chunk):
            if cursor.move(tag, attributes):
                sheet.rows.add(cursor.row)
                sheet.columns.add(cursor.column)
                sheet.cells += 1


def overstates_strings(archive: zipfile.ZipFile) -> bool:
    """Whether it claims more shared texts than could fit. The reader would make room for them."""
    for member in filter(_holds_strings, archive.namelist()):
        with archive.open(member) as part:
            claim = _STRING_COUNT.search(part.read(_CHUNK_BYTES))
        if claim and int(claim[1]) > archive.getinfo(member).file_size:
            return True
    return False


def _holds_strings(member: str) -> bool:
    return member.lower().endswith("sharedstrings.xml")


def rewritten(archive: zipfile.ZipFile, sheets: dict[str, Sheet], name: str) -> bytes:
    """The workbook without what stops the reader: wide gaps, a count of texts, new error values."""
    by_member = {sheet.member: sheet for sheet in sheets.values()}
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new:
        for member in archive.namelist():
            with new.open(member, "w", force_zip64=True) as part:
                if member in by_member:
                    part.writelines(_rewritten_sheet(archive, by_member[member], name))
                else:
                    with archive.open(member) as old:
                        if _holds_strings(member):
                            part.write(_STRING_COUNT.sub(b"", old.read(_CHUNK_BYTES), count=1))
                        part.writelines(iter(partial(old.read, _CHUNK_BYTES), b""))
    return copy.getvalue()


def _rewritten_sheet(archive: zipfile.ZipFile, sheet: Sheet, name: str) -> Iterator[bytes]:
    rows = {row: place for place, row in enumerate(sorted(sheet.rows), start=1)}
    columns = {old: _letters(place) for place, old in enumerate(sorted(sheet.columns), start=1)}
    cursor = _Cursor()

    def moved(found: re.Match[bytes]) -> bytes:
        tag, attributes = found.groups()
        if not cursor.move(tag, attributes):
            return found[0]
        others = _REFERENCE.sub(b"", attributes)
        return b'<%b r="%b%d"%b>' % (tag, columns[cursor.column], rows[cursor.row], others)

    for chunk in _chunks(archive, sheet.member, name):
        chunk = _ERROR_CELL.sub(rb"\1#VALUE!", chunk)
        yield _ROW_OR_CELL.sub(moved, chunk) if sheet.has_wide_gaps else chunk


class _Cursor:
    """Where a cell is. One without a reference follows the one before it, and so does a row."""

    def __init__(self) -> None:
        self.row = 0
        self.column = 0

    def move(self, tag: bytes, attributes: bytes) -> bool:
        """To a row or cell that starts. True for a cell with content."""
        reference = _REFERENCE.search(attributes)
        if tag.endswith(b"row"):
            self.row = int(reference[2]) if reference else self.row + 1
            self.column = 0
            return False
        if reference:
            self.row = int(reference[2])
        self.column = _number(reference[1]) if reference else self.column + 1
        return not attributes.endswith(b"/")


@cache
def _number(letters: bytes) -> int:
    return _number(letters[:-1]) * 26 + letters.upper()[-1] - ord("A") + 1 if letters else 0


def _letters(number: int) -> bytes:
    before, last = divmod(number - 1, 26)
    return _letters(before) + bytes([ord("A") + last]) if number else b""


def _members(archive: zipfile.ZipFile) -> dict[str, str]:
    members = {member.lower().replace("\\", "/"): member for member in archive.namelist()}
    book = min((m for m in members if posixpath.basename(m) == "workbook.xml"), key=len, default="")
    folder = posixpath.dirname(book)
    links = posixpath.join(folder, "_rels/workbook.xml.rels")
    if not book or links not in members:
        return {}
    targets = {}
    for link in ElementTree.fromstring(archive.read(members[links])):
        target = link.get("Target", "").lower()
        path = posixpath.normpath(posixpath.join(folder, target)).lstrip("/")
        targets[link.get("Id")] = members.get(path) or members.get(target)
    found = {}
    for sheet in ElementTree.fromstring(archive.read(members[book])).iterfind(".//{*}sheet"):
        link_id = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if member := targets.get(link_id):
            found[sheet.get("name", "")] = member
    return found


def _shared_lengths(archive: zipfile.ZipFile, name: str) -> Ints:
    """The bytes of each text that cells can refer to, with its markup."""
    starts = [np.zeros(0, dtype=np.int64)]
    size = 0
    for member in filter(_holds_strings, archive.namelist()):
        for chunk in _chunks(archive, member, name):
            places = [size + found.start() for found in _SHARED_STRING.finditer(chunk)]
            starts.append(np.array(places, dtype=np.int64))
            size += len(chunk)
    return np.diff(np.concatenate(starts), append=size).astype(np.int64)


def _chunks(archive: zipfile.ZipFile, member: str, name: str) -> Iterator[bytes]:
    """The member's XML in pieces, which end after a cell if they can, and never within a tag."""
    rest: list[bytes] = []
    with archive.open(member) as part:
        while chunk := part.read(_CHUNK_BYTES):
            cut = chunk.rfind(b"c>") + 2 if b"c>" in chunk else chunk.rfind(b"<")
            if cut >= 0:
                yield b"".join([*rest, chunk[:cut]])
                rest = []
            rest.append(chunk[max(cut, 0) :])
            what = f"{name}, bytes in one cell"
            limits.refuse_past(limits.ROW_BYTES, sum(map(len, rest)), what, "Shorten its text.")
    yield b"".join(rest)
