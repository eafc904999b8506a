import bz2
import gzip
import io
import json
import lzma
import sys
import zipfile

import pandas as pd
import polars as pl
import pyarrow
import pytest
import xlsxwriter

from cklpe import InputError
from cklpe.files import limits
from cklpe.files.batches import batches
from cklpe.files.sources import open_table
from cklpe.notices import Notices
from tests.files.reading import read, write

CSV = b"arm,reward\na,1\nb,2.5\n"
FRAME = pl.read_csv(CSV)


def values(source, notes=None):
    return [row[1:] for row in read(source, notes)]


def zipped(data, *others):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("log", "__MACOSX/._log", *others):
            archive.writestr(name, data)
    return buffer.getvalue()


def zstd(data):
    return pyarrow.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("pack", [gzip.compress, zstd, zipped, bz2.compress, lzma.compress])
def test_compressed_files_and_standard_input(tmp_path, monkeypatch, pack):
    FRAME.write_parquet(parquet := io.BytesIO())
    for data in (CSV, parquet.getvalue(), FRAME.write_ndjson().encode()):
        assert values(write(tmp_path, pack(data))) == FRAME.rows()
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(data))))
        assert values("-") == FRAME.rows()
    long = pack(CSV + b"a,1\n" * 5000)
    with pytest.raises(InputError, match=r"cut short|not a readable"):
        read(write(tmp_path, long[:-5]))
    monkeypatch.setattr(limits, "STREAMED_FILE_BYTES", 10_000)
    with pytest.raises(InputError, match="past the limit"):
        read(write(tmp_path, long))


def test_an_archive_of_several_files_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds 2: 'log', 'more'"):
        read(write(tmp_path, zipped(CSV, "more")))


def test_a_folder_of_parquet_parts(tmp_path):
    for arm, reward in (("a%20b", 1), ("c", 2.5)):
        (tmp_path / f"arm={arm}").mkdir()
        pl.DataFrame({"reward": [reward]}).write_parquet(tmp_path / f"arm={arm}" / "part-0")
    for name in ("_SUCCESS", ".part-0.crc", "README.md"):
        write(tmp_path, "", name)
    assert values(tmp_path, notes := Notices()) == [("a b", 1), ("c", 2.5)]
    assert notes.texts() == [f"{tmp_path}: files that are not Parquet were passed over: README.md."]
    write(tmp_path, "", "late.parquet")
    with pytest.raises(InputError, match=r"late\.parquet is not Parquet"):
        read(tmp_path)


def test_json(tmp_path):
    write(tmp_path, '{"arm": "other", "reward": 0}', "log1.jsonl")
    assert values(write(tmp_path, FRAME.write_ndjson(), "log[1].jsonl")) == FRAME.rows()
    assert values(write(tmp_path, json.dumps(FRAME.to_dicts(), indent=2))) == FRAME.rows()
    lines = (json.dumps({"arm": "a", "reward": 1, f"key{i}": {"x": [i]}}) for i in range(5000))
    assert values(write(tmp_path, "\n".join(lines)), notes := Notices()) == [("a", 1)] * 5000
    assert "5,000 keys that few rows have" in notes.texts()[0]


def test_unused_columns_of_a_frame_may_hold_anything():
    frame = pd.DataFrame(FRAME.to_dict(as_series=False))
    frame = frame.assign(blob=[b"\xff", b"\xfe"], rare=pd.arrays.SparseArray([0, 1]), z=[1j, 2j])
    assert values(frame) == values(frame.to_dict("records")) == FRAME.rows()
    (batch,) = batches(open_table(frame, "", [], Notices()), raw=["3", "4", "5"])
    assert batch["4"].to_list() == [0, 1]


def test_a_hidden_sheet_and_a_new_kind_of_error_are_passed_over(tmp_path):
    with xlsxwriter.Workbook(buffer := io.BytesIO()) as book:
        old, new = book.add_worksheet("old"), book.add_worksheet("new")
        for sheet, reward in ((old, 9), (new, 1)):
            sheet.write_row(0, 0, ["arm", "reward", "extra"])
            sheet.write_row(1, 0, ["a", reward])
        new.write_formula(1, 2, "=1/0", None, "#DIV/0!")
        new.activate()
        old.hide()
    path = tmp_path / "log.xlsx"
    with zipfile.ZipFile(buffer) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b"#DIV/0!", b"#SPILL!"))
    assert values(path) == [("a", 1)]
