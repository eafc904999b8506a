"""How a file is cut into chunks and batches makes no difference."""

import gzip
import json

import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from cklpe import InputError
from cklpe.files import batches, content, delimited, text
from cklpe.files.sources import open_table
from cklpe.notices import Notices
from tests.files.reading import read, write

ARMS = ["a", "café", "b c", "x^"]
# As written, with | for the separator.
NOTES = ["", "ok", '27" wide', '"a|b"', ' "a|b"', '"say ""hi"""', '"two\nlines"', '"big" sale']
NUMBERS = ["1", "950", "0.5", "1.078", '"1,078"', '"2,5"', "NA", "$3", "yes", " 7 ", "1.120", ""]
FAULTS = ['a|1|"open', "a|1|ok|surplus", "a|one|ok", "a|inf|ok"]

sizes = st.tuples(
    st.integers(1, 60), st.integers(1, 60), st.integers(1, 5), st.sampled_from([0, 9])
)


def outcome(path, head=2**18, chunk=2**22, rows=2**17, many_columns=1000):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(content, "HEAD_BYTES", head)
        patch.setattr(content, "CHUNK_BYTES", chunk)
        patch.setattr(batches, "BATCH_ROWS", rows)
        patch.setattr(delimited, "MANY_COLUMNS", many_columns)
        patch.setattr(text, "MANY_COLUMNS", many_columns)
        patch.setattr(text, "_BLOCK_CELLS", 3 * rows)
        try:
            return read(path, notes := Notices()), notes.texts()
        except InputError as error:
            return str(error)


@st.composite
def files(draw, lines):
    table = "\n".join(["arm|reward|note", *lines]) + draw(st.sampled_from(["", "\n", "\n\n"]))
    table = table.replace("|", draw(st.sampled_from(",;\t")))
    table = table.replace("\n", draw(st.sampled_from(["\n", "\r\n", "\r"])))
    data = table.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    return gzip.compress(data) if draw(st.booleans()) else data


@seed(0)
@settings(max_examples=120, deadline=None)
@given(st.data(), sizes)
@pytest.mark.slow
def test_every_row_arrives_with_its_line_number(tmp_path_factory, data, size):
    row = st.tuples(st.sampled_from(ARMS), st.integers(-9, 9), st.sampled_from(NOTES))
    lines, expected, number = [], [], 2
    for arm, reward, note in data.draw(st.lists(row, min_size=1, max_size=10)):
        lines.append(f"{arm}|{reward}|{note}" + data.draw(st.sampled_from(["", "", "|", "\n"])))
        expected.append((number, arm, reward))
        number += lines[-1].count("\n") + 1
    path = write(tmp_path_factory.mktemp("log"), data.draw(files(lines)))
    assert outcome(path, *size)[0] == expected


@seed(0)
@settings(max_examples=120, deadline=None)
@given(st.data(), sizes)
@pytest.mark.slow
def test_values_and_refusals_do_not_depend_on_size(tmp_path_factory, data, size):
    numbers = data.draw(st.lists(st.sampled_from(NUMBERS), min_size=1, max_size=8))
    lines = [f"a|{number}|ok" for number in numbers]
    for fault in data.draw(st.lists(st.sampled_from([*FAULTS, "a|1", ""]), max_size=1)):
        lines.insert(data.draw(st.integers(0, len(lines))), fault)
    path = write(tmp_path_factory.mktemp("log"), data.draw(files(lines)))
    whole, cut = outcome(path), outcome(path, *size)
    # Of two faults, either may be met first.
    assert whole == cut or (isinstance(whole, str) and isinstance(cut, str))


@seed(0)
@settings(max_examples=40, deadline=None)
@given(st.lists(st.sampled_from([1, 950, 1.078, True, False, "2", None]), min_size=1), sizes)
@pytest.mark.slow
def test_json_lines_of_mixed_types(tmp_path_factory, rewards, size):
    records = [{"arm": "a", "reward": r, f"k{i % 3}": float("nan")} for i, r in enumerate(rewards)]
    del records[-1][f"k{(len(records) - 1) % 3}"]
    path = write(tmp_path_factory.mktemp("log"), "\n\n".join(map(json.dumps, records)))
    expected = [(2 * i + 1, "a", None if r is None else float(r)) for i, r in enumerate(rewards)]
    assert outcome(path, *size)[0] == expected


def test_batches_have_a_fixed_number_of_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 4)
    monkeypatch.setattr(content, "HEAD_BYTES", 23)
    table = open_table(write(tmp_path, "arm,reward\n" + "a,1\n" * 10), "", ["arm"], Notices())
    for _ in range(2):
        assert [len(frame) for frame in batches.batches(table, raw=["0"])] == [4, 4, 2]
    assert table.sample(["1"], rows=5).rows() == [(row, "1") for row in range(2, 7)]
