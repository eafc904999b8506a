"""Limits hold in every format, and tables that come in many pieces are read as small ones are."""

import gzip
import io
import json
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cklpe import InputError
from cklpe.files import content, grid, json_lines, limits, text
from cklpe.files.sources import open_loaded_table
from cklpe.notices import Notices
from cklpe.tables.contexts import read_contexts
from cklpe.tables.policies import loading, read_policies
from cklpe.tables.rewards import read_rewards
from tests.files.reading import read, write


def folder_of_parts(frame, path):
    path.mkdir()
    for number, part in enumerate(frame.iter_slices(2)):
        part.write_parquet(path / f"part-{number}")


FORMATS = {
    "csv": pl.DataFrame.write_csv,
    "gzip": lambda frame, path: path.write_bytes(gzip.compress(frame.write_csv().encode())),
    "jsonl": pl.DataFrame.write_ndjson,
    "json": pl.DataFrame.write_json,
    "parquet": pl.DataFrame.write_parquet,
    "folder": folder_of_parts,
}
WIDE = pl.DataFrame({"policy": list("wxyz"), "a": [0.25, 1, 0, 0.5], "b": [0.75, 0, 1, 0.5]})
LONG = WIDE.unpivot(index="policy", variable_name="arm", value_name="probability")
BY_CONTEXT = WIDE.with_columns(policy=pl.Series(list("xxyy")), context=pl.Series(list("uvuv")))
PICKS = pl.DataFrame({"context": list("stuv"), "x": list("abab"), "y": list("bbaa")})


@pytest.fixture(params=FORMATS)
def saved(request, tmp_path):
    def save(frame):
        path = tmp_path / str(len(list(tmp_path.iterdir())))
        FORMATS[request.param](frame, path)
        return path

    return save


def test_policies_are_read_up_to_the_limit_and_refused_past_it(saved, monkeypatch):
    for path in map(saved, (WIDE, LONG, BY_CONTEXT, PICKS)):
        monkeypatch.setattr(limits, "PROBABILITIES", 8)
        assert read_policies(path, Notices()).arms == ["a", "b"]
        monkeypatch.setattr(limits, "PROBABILITIES", 7)
        with pytest.raises(InputError, match="8 is past the limit of 7"):
            read_policies(path, Notices())


def test_columns_and_loaded_cells(saved, monkeypatch):
    path = saved(WIDE)

    def load():
        return open_loaded_table(path, "", ["policy"], Notices()).load(["0", "1", "2"])

    for limit, size in (("COLUMNS", 3), ("LOADED_CELLS", 12)):
        with monkeypatch.context() as patch:
            patch.setattr(limits, limit, size)
            assert len(load()) == 4
            patch.setattr(limits, limit, size - 1)
            with pytest.raises(InputError, match=f"past the limit of {size - 1}"):
                load()


@pytest.mark.parametrize("limit", ["LOADED_CELLS", "LOADED_FILE_BYTES"])
def test_contexts_and_rewards_have_limits(tmp_path, monkeypatch, limit):
    policies = read_policies(WIDE, Notices())
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="past the limit of 3"):
        read_contexts(write(tmp_path, "context,share\nu,1\nv,1\n"), Notices())
    with pytest.raises(InputError, match="past the limit of 3"):
        read_rewards(write(tmp_path, "arm,p\na,1\nb,1\n"), policies, Notices())


def test_quoted_titles_count_as_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "COLUMNS", 3)
    assert read(write(tmp_path, '"arm","reward","a,b,c"\n"a","1","a,b,c"\n')) == [(2, "a", 1)]
    with pytest.raises(InputError, match="columns are past the limit"):
        read(write(tmp_path, '"arm","reward","a","b","c"\n'))


def test_packed_text_is_measured_before_any_is_parsed(tmp_path, monkeypatch):
    data = b"policy,a\nx,1,a surplus field\n" + b"y,1\n" * 1000
    monkeypatch.setattr(limits, "LOADED_FILE_BYTES", len(data) - 1)
    monkeypatch.setattr(content, "HEAD_BYTES", 500)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(data))))
    for source in (write(tmp_path, gzip.compress(data)), "-"):
        with pytest.raises(InputError, match=r"in bytes: .* past the limit"):
            read_policies(source, Notices())


@pytest.mark.parametrize("chunk", [7, 64, 99])
def test_the_limit_on_a_row_is_exact(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr(limits, "ROW_BYTES", 100)
    monkeypatch.setattr(content, "HEAD_BYTES", chunk)
    monkeypatch.setattr(content, "CHUNK_BYTES", chunk)
    assert len(read(write(tmp_path, f"arm,reward\n{'a' * 98},1\nb,2\n"))) == 2
    for row in ("a" * 99, '"' + "a\n" * 200 + '"'):
        with pytest.raises(InputError, match=r"bytes in one row: \d+ is past the limit"):
            read(write(tmp_path, f"arm,reward\n{row},1\nb,2\n"))


def test_very_long_lines_are_read_like_others(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_LONG_LINE_BYTES", 50)
    monkeypatch.setattr(json_lines, "_SEARCHED_BYTES", 50)
    monkeypatch.setattr(content, "HEAD_BYTES", 20)
    frame = pl.DataFrame({"arm": ["a", "b"], "reward": [1, 2], "note": ["", "x, " * 40]})
    for data in (frame.write_csv(), '{"arm": "a"}\n' + frame.write_ndjson(), frame.write_json()):
        assert [row[1:] for row in read(write(tmp_path, data))][-2:] == [("a", 1), ("b", 2)]


def test_short_rows_of_a_wide_table_come_in_small_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_BLOCK_CELLS", 6)
    record = json.dumps({"arm": "a", "reward": 1, "note": None})
    for data, first in (("arm,reward,note\n" + "a,1\n" * 7, 2), (f"{record}\n" * 7, 1)):
        table = open_loaded_table(write(tmp_path, data), "", ["arm"], Notices())
        assert [piece.length for piece in table.pieces(table.columns)] == [2, 2, 2, 1]
        assert table.load(["0"])["row"].to_list() == list(range(first, first + 7))


def test_a_table_too_large_to_hold_is_read_alike(saved, monkeypatch):
    remarks = WIDE.with_columns(note=pl.Series([None, None, None, "late"]), id=pl.int_range(5, 9))
    by_arm = WIDE.transpose(include_header=True, header_name="arm", column_names="policy")
    rounded = WIDE.with_columns(pl.col("a", "b") * 100.0001)
    paths = list(
        map(saved, (remarks, by_arm, rounded, LONG, BY_CONTEXT.reverse()[[0, 2, 1, 3]], PICKS))
    )

    def outcome(path):
        found = read_policies(path, notes := Notices())
        return found.names, found.arms, found.table.dense().tolist(), notes.texts()

    whole = list(map(outcome, paths))
    np.testing.assert_allclose([own[2] for own in whole[:4]], [WIDE[:, 1:].to_numpy()[:, None]] * 4)
    assert whole[4][2] == [[[0.5, 0.5], [0, 1]], [[1, 0], [0.25, 0.75]]]
    monkeypatch.setattr(grid, "_HELD_CELLS", 4)
    monkeypatch.setattr(text, "_BLOCK_CELLS", 4)
    monkeypatch.setattr(loading, "MANY_COLUMNS", 0)
    assert list(map(outcome, paths)) == whole


@seed(0)
@settings(max_examples=30, deadline=None)
@given(arrays(bool, 5), arrays(bool, 4), st.sampled_from("CF"))
def test_selecting_in_place(rows, columns, order):
    matrix = np.arange(20.0).reshape(5, 4).copy(order)
    expected = matrix[rows][:, columns]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cklpe.method.arrays._SLICE_ENTRIES", 8)
        np.testing.assert_array_equal(loading.kept_in_place(matrix, rows, columns), expected)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_running_out_of_memory_is_a_refusal(tmp_path):
    titles = ",".join(f"a{number}" for number in range(100))
    path = write(tmp_path, f"policy,context,{titles}\nx,u{',0' * 100}\n" + "x,u\n" * 1_900_000)
    code = """if True:
        import resource, sys, psutil
        from cklpe import InputError
        from cklpe.files.sources import open_loaded_table
        from cklpe.notices import Notices
        from cklpe.tables.policies import read_policies

        table = open_loaded_table(sys.argv[1], "", [], Notices())
        table.sample(["0"])
        cap = psutil.Process().memory_info().vms + 12 * 10**8
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        policies = lambda: read_policies(sys.argv[1], Notices())
        for load in (policies, lambda: table.load(table.columns)):
            try:
                load()
            except InputError as error:
                print(error)
    """
    output = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert output.count("does not fit in the memory") == 2
