"""Files that were packed, padded or joined give all their rows, or a refusal."""

import bz2
import gzip
import io
import json
import lzma
import tarfile
import zipfile

import polars as pl
import pytest
from backports import zstd
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from cklpe import InputError
from cklpe.files import json_lines, parquet, streams
from tests.files.reading import read, write

CSV = b"arm,reward\n" + b"".join(b"a,%d\n" % number for number in range(20))
REWARDS = list(range(20))
PACKERS = [gzip.compress, bz2.compress, lambda data: lzma.compress(data, preset=0), zstd.compress]
NAMES = ["gzip", "bzip2", "xz", "zstd"]


def rewards(folder, data):
    return [reward for _, _, reward in read(write(folder, data))]


def tarred(*files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for number, data in enumerate(files):
            member = tarfile.TarInfo(f"logs/{number}.csv")
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("log.csv", data)
    return buffer.getvalue()


@seed(0)
@settings(max_examples=40, deadline=None)
@given(st.sampled_from(PACKERS), st.lists(st.integers(0, len(CSV)), max_size=3), st.data())
def test_every_stream_is_read_past_any_padding(tmp_path_factory, pack, cuts, data):
    ends = [0, *sorted(cuts), len(CSV)]
    padding = st.sampled_from([0, 4, 100]).map(bytes)
    packed = b"".join(
        pack(CSV[ends[i] : ends[i + 1]]) + data.draw(padding) for i in range(len(cuts) + 1)
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "_READ_BYTES", data.draw(st.sampled_from([1, 7, 2**16])))
        assert rewards(tmp_path_factory.mktemp("log"), packed) == REWARDS


@pytest.mark.parametrize("pack", PACKERS, ids=NAMES)
def test_what_follows_a_stream_is_never_passed_over(tmp_path, pack):
    more = pack(b"b,1\n")
    for tail in (b"b,1\n", b"x", more[:3], more[:-1], b"?" + more[1:], b"\0\0\0\0b,1\n"):
        with pytest.raises(InputError, match="damaged, cut short"):
            rewards(tmp_path, pack(CSV) + tail)


def test_zstd_with_skippable_frames_and_a_long_window(tmp_path):
    skippable = b"\x50\x2a\x4d\x18\x03\0\0\0abc"
    frames = [skippable, zstd.compress(CSV[:30]), skippable, zstd.compress(CSV[30:]), skippable]
    assert rewards(tmp_path, b"".join(frames)) == REWARDS
    packer = zstd.ZstdCompressor(options={zstd.CompressionParameter.window_log: 30})
    packed = packer.compress(CSV) + packer.flush()
    assert packed[5] >> 3 == 30 - 10  # the frame does ask for that window
    assert rewards(tmp_path, packed) == REWARDS


def test_archives(tmp_path):
    for packed in (tarred(CSV), gzip.compress(tarred(CSV)), zipped(gzip.compress(CSV))):
        assert rewards(tmp_path, packed) == REWARDS
    for packed, problem in (
        (gzip.compress(tarred(CSV, CSV)), "holds 2: 'logs/0.csv', 'logs/1.csv'"),
        (tarred(CSV) + tarred(CSV), "holds 2"),
        (tarred(CSV * 20)[:1024], "cut short"),
        (zipped(CSV) + zipped(CSV), "several archives or workbooks joined"),
    ):
        with pytest.raises(InputError, match=problem):
            rewards(tmp_path, packed)


@pytest.mark.parametrize("is_large", [False, True])
def test_joined_parquet_files_are_refused(tmp_path, monkeypatch, is_large):
    pl.DataFrame({"arm": ["PAR1PAR1"], "reward": [1]}).write_parquet(
        buffer := io.BytesIO(), compression="uncompressed"
    )
    one = buffer.getvalue()
    assert rewards(tmp_path, one) == [1]
    if is_large:
        monkeypatch.setattr(parquet, "_MOST_SEARCHED_BYTES", 0)
        monkeypatch.setattr(parquet, "_SLACK_BYTES", 20)
    for copies in (2, 7):
        with pytest.raises(InputError, match="several Parquet files joined"):
            rewards(tmp_path, copies * one)


def test_joined_json_arrays(tmp_path, monkeypatch):
    monkeypatch.setattr(json_lines, "_ARRAY_BLOCK_BYTES", 40)
    first, second = ([{"arm": "],[", "reward": r} for r in part] for part in ([0, 1], [2]))
    for glue in ("", "\n", "\n[ ]\n"):
        text = json.dumps(first, indent=1) + glue + json.dumps(second) + glue
        assert read(write(tmp_path, text)) == [(r + 1, "],[", r) for r in range(3)]
    whole = json.dumps(first)
    for text in (whole[:-1], whole[:-1] + ",", whole + "[", whole + "x", whole + json.dumps([7])):
        with pytest.raises(InputError, match="not a JSON object"):
            rewards(tmp_path, text)


def test_marks_within_text_end_nothing(tmp_path):
    assert read(write(tmp_path, "arm,reward\na,1\n\x1ab,2\n\x1a")) == [(2, "a", 1), (3, "b", 2)]
    with pytest.raises(InputError, match="NUL"):
        rewards(tmp_path, CSV + b"\0\0\0\0b,1\n")
