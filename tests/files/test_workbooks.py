import io
import re
import sys
import zipfile

import pytest
import xlsxwriter
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from xlsxwriter.utility import xl_rowcol_to_cell

from cklpe import InputError
from cklpe.files import limits, sheet_xml
from cklpe.notices import Kind, Notices
from tests.files.reading import read, write

HEADER = ["arm", "reward"]
LOG = [HEADER, ["a", 1], ["b", 2], ["a", 3]]
ROWS = [(2, "a", 1), (3, "b", 2), (4, "a", 3)]


def workbook(*sheets, change=lambda sheet: None):
    with xlsxwriter.Workbook(buffer := io.BytesIO(), {"in_memory": True}) as book:
        for rows in sheets:
            sheet = book.add_worksheet()
            for place, row in enumerate(rows):
                sheet.write_row(place, 0, row)
        change(sheet)
    return buffer.getvalue()


def edited(data, pattern, replacement):
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(copy := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(pattern, replacement, old.read(name)))
    return copy.getvalue()


def with_far_cell(*sheets):
    """In the last sheet. Writing it at its place would take seconds."""
    data = workbook(*sheets, change=lambda sheet: sheet.write("D9", "x"))
    return edited(data, rb'<row r="9".*?"D9"', b'<row r="1048576"><c r="XFD1048576"')


def scattered(cells):
    """A sheet with text at each (row, column), counted from 0."""
    rows = (
        f'<row><c r="{xl_rowcol_to_cell(*place)}" t="str"><v>{text}</v></c></row>'
        for place, text in sorted(cells.items())
    )
    return edited(
        workbook([]), rb"<sheetData/>", f"<sheetData>{''.join(rows)}</sheetData>".encode()
    )


FAR = with_far_cell(LOG)


@pytest.mark.parametrize(
    "data",
    [
        FAR,
        edited(FAR, rb' r="[A-B][1-4]"| r="[1-4]"', b""),  # places may be implied
        edited(FAR, rb'<c r="(\w+)"( t="s")?', rb"<c\2 r='\1'"),
        edited(FAR, rb"<(/?)(row|c|v)\b", rb"<\1x:\2"),
        edited(FAR, rb"XFD1048576", b"ZZZZ99999999"),
        edited(FAR, rb'(<c r="XFD\d+") t="s">.*?</c>', rb"\1/>"),
        edited(workbook(LOG), rb'ref="A1:B4"', b'ref="A1:XFD1048576"'),
        edited(workbook(LOG), rb'ref="A1:B4"', b'ref="A1:B2"'),
        edited(workbook(LOG), rb'ount="\d+"', b'ount="99999999999"'),
        with_far_cell(LOG, [["a remark"]]),
    ],
    ids=range(10),
)
def test_far_cells_and_false_sizes_change_nothing(tmp_path, data):
    assert read(write(tmp_path, data)) == ROWS


@seed(0)
@settings(max_examples=20, deadline=None)
@given(
    st.sets(st.integers(0, 2**20 - 1), min_size=2, max_size=5),
    st.lists(st.integers(0, 2**14 - 1), min_size=2, max_size=2, unique=True),
    st.sampled_from([9, 2**20]),
)
def test_scattered_rows_keep_their_numbers(tmp_path_factory, places, columns, chunk):
    top, *rows = sorted(places)
    cells = {
        (row, column): cell
        for row in places
        for column, cell in zip(columns, HEADER if row == top else ["a", row], strict=True)
    }
    path = write(tmp_path_factory.mktemp("log"), scattered(cells))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sheet_xml, "_HARMLESS_CELLS", 0)
        patch.setattr(sheet_xml, "_CHUNK_BYTES", chunk)
        assert read(path) == [(row + 1, "a", row) for row in rows]


def test_a_sheet_of_nearly_nothing_but_blanks_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"nearly all blank: 36,000,000 is past the limit"):
        read(write(tmp_path, scattered({(place, place): 1 for place in range(6000)})))


def test_a_shared_text_counts_each_time_that_it_is_used(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_WORKBOOK_BYTES", 10**6)
    row = ["a", 1, "x" * 30_000]
    assert len(read(write(tmp_path, workbook([HEADER] + [row] * 20)))) == 20
    with pytest.raises(InputError, match=r"unpacked.* past the limit"):
        read(write(tmp_path, workbook([HEADER] + [row] * 40)))


def ods(repeats):
    def row(*cells, times=1):
        repeated = f'table:number-rows-repeated="{times}"'
        return f"<table:table-row {repeated}>{''.join(cells)}</table:table-row>"

    def cell(text, times=1):
        kind = f'office:value-type="string" table:number-columns-repeated="{times}"'
        return f"<table:table-cell {kind}><text:p>{text}</text:p></table:table-cell>"

    rows = row(cell("arm"), cell("reward")) + row(cell("a"), cell(1, repeats), times=repeats)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="s">{rows}</table:table>')
    return buffer.getvalue()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the bound on memory")
def test_other_formats_are_tried_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SCATTERED_SHEET_CELLS", 4 * 10**6)
    assert read(write(tmp_path, ods(1))) == [(2, "a", 1)]
    with pytest.raises(InputError, match="far more memory than its size explains"):
        read(write(tmp_path, ods(9000)))


@pytest.mark.parametrize(
    ("other", "is_doubted"),
    [
        ([HEADER, ["b", 9], ["b", 8]], True),
        ([["February"], ["Reward", "Arm", "note"], [9, "c", "late"]], True),
        (LOG, False),
        ([HEADER], False),
        ([HEADER, ["a", 2], ["b", 2]], False),  # the means
        ([["arm", "description"], ["a", "old"], ["a", "new"]], False),
    ],
    ids=range(6),
)
def test_rows_on_another_sheet_are_a_doubt(tmp_path, other, is_doubted):
    assert read(write(tmp_path, workbook(LOG, other)), notes := Notices()) == ROWS
    assert ["also in 'Sheet2'" in text for text in notes.texts(Kind.DOUBT)] == [True] * is_doubted


def test_hidden_rows_are_read_and_counted(tmp_path):
    def hide(sheet):
        for row in (2, 3, 7):  # the last is blank
            sheet.set_row(row, options={"hidden": True})

    assert read(write(tmp_path, workbook(LOG, change=hide)), notes := Notices()) == ROWS
    assert "hidden or filtered out were read too: 2." in notes.texts(Kind.WARNING)[0]


def test_a_full_sheet_may_have_been_cut_off(tmp_path, monkeypatch):
    monkeypatch.setattr("cklpe.files.workbooks._LAST_ROWS", (len(LOG),))
    assert read(write(tmp_path, workbook(LOG)), notes := Notices()) == ROWS
    assert "full to its last row" in notes.texts(Kind.WARNING)[0]
