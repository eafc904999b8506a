import gzip
import json

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cklpe import InputError
from cklpe.files import content
from cklpe.files.batches import batches
from cklpe.files.sources import open_table
from cklpe.notices import Notices
from tests.files.reading import read, write


def events(path, naming="arm"):
    """The rows as (row, arm, cost, propensity and any weight), and the notes."""
    table = open_table(path, "", ["arm", "reward"], notes := Notices())
    roles = table.declared
    numbers = [roles[role] for role in ("cost", "propensity", "weight") if role in roles]
    rows = pl.concat(batches(table, names=[roles[naming]], numbers=numbers)).rows()
    return rows, " ".join(notes.texts())


def json_lines(folder, records):
    return write(folder, "\n".join(map(json.dumps, records)))


def test_cb(tmp_path):
    text = "| new\n2:-1:0.25 | a b:2\n1 3:0.5:0.5 4 'tag |ns c\n\n1:0:1 10:30| d\n2:1:.5| e"
    rows, notes = events(write(tmp_path, gzip.compress(text.encode())))
    assert rows == [(2, "2", -1, 0.25), (3, "3", 0.5, 0.5), (5, "1", 0, 1), (6, "2", 1, 0.5)]
    assert "were left out: 1." in notes


def test_only_an_action_with_a_probability_was_played(tmp_path):
    text = "1:0 2:0 3:-1:0.3 | f\n1:0:0 2:0:0.5 3:1:0.0 | f\n1:4:0 | f\n2:1 | f\n1:0:1e-05 | f\n"
    rows, notes = events(write(tmp_path, text))
    assert rows == [(1, "3", -1, 0.3), (2, "2", 0, 0.5), (5, "1", 0, 1e-5)]
    assert "a probability of 0 were left out: 2." in notes


@pytest.mark.parametrize("shared", ["shared |u\n", "", "shared 'e:1|u\n", "shared 'e |u\n"])
def test_cb_adf_takes_the_place_of_the_labelled_line(tmp_path, shared):
    groups = ["| a\n0:1:0.5 | b\n0:0:0 | c\n", "7:2:0.25 | a\n | b\n", "| a\n| b\n"]
    rows, notes = events(write(tmp_path, "\n".join(shared + group for group in groups)))
    assert [row[1:] for row in rows] == [("2", 1, 0.5), ("1", 2, 0.25)]
    assert "were left out: 1." in notes


TAGS = ["tea", "sku:1", "urn:sku:2", "7:30:00", "3", "thé"]


@settings(max_examples=8)
@given(
    st.lists(st.tuples(st.permutations(TAGS), st.integers(0, 5)), min_size=2, max_size=4),
    st.sampled_from(["{}", "'{}", "'{} "]),
    st.sampled_from([100, 10_000]),
)
def test_tags_are_read_however_the_file_is_cut(tmp_path_factory, lists, form, size):
    text = ""
    for tags, played in lists:
        labels = ["0:-1:0.5 " * (place == played) for place in range(len(tags))]
        lines = (
            f"{label}{form.format(tag)}|A x\n" for label, tag in zip(labels, tags, strict=True)
        )
        text += "".join(lines) + "\n"
    path = write(tmp_path_factory.mktemp("tags"), text)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(content, "HEAD_BYTES", size)
        patch.setattr(content, "CHUNK_BYTES", size)
        assert [row[1] for row in events(path)[0]] == [str(played + 1) for _, played in lists]
        assert [row[1] for row in events(path, "tag")[0]] == [tags[at] for tags, at in lists]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1:0:0.5 | a\n2:1:0.", "row 2: expected one action:cost:probability"),
        ("1:0:0.5 | a\n2::1 | b\n", "row 2: expected one"),
        ("1:0:0.5 | a\n1:0:0.5 2:1:0.5 | b\n", "row 2: expected one"),
        ("shared | u\n0:0:0.5 | a\n0:1:0.5 | b\n", "row 3: a new event"),
        ("shared | u\n0:0:0.5 | a\nshared | u\n| b\n", "row 3: a new event"),
        ("ccb shared |u\nccb action |a\nccb slot 0:-1:0.5 |s\n", "CCB"),
        ("1:0:0.5 | a\nccb slot 0:-1:0.5 |s\n", "CCB"),
        ("slates shared 0.8 |u\nslates action 0 |a\nslates slot 0:0.8 |s\n", "of slates"),
        ("ca 185.1:0.65:6e-05 | f\n", "continuous actions"),
        ("1:0.5 2:1.5 | a\n", "no label with a probability"),
        ("-1 2 'house| price:.23 sqft:.25\n", "no label with a probability"),
        ('{"c": {"_multi": [{}], "_slots": [{}]}, "_outcomes": []}', "CCB"),
        ('{"_multi": [{"_slot_id": 0}], "_slots": [{}]}', "of slates"),
        ('{"_label_ca": {"cost": 1, "pdf_value": 0.1, "action": 2.5}, "c": {}}', "continuous"),
        ('{"_label_cost": 1, "a": [1], "p": [0]}', "all events have"),
        ('{"_label_cost": 1, "a": [1], "p": [1]}\n[{"Offset": "1", "Seq', "row 2: not a JSON"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        events(write(tmp_path, text))


@pytest.mark.parametrize("first", ["", "time", "shared by"])
def test_a_table_separated_by_bars_is_not_vowpal_wabbits(tmp_path, first):
    assert read(write(tmp_path, f"{first}|arm|reward\n12:30:01|a|1\n")) == [(2, "a", 1)]


def test_dsjson(tmp_path):
    label = {"_label_cost": -1, "_label_probability": 0.8, "_label_Action": 2}
    checkpoint = [{"Offset": "1", "PartitionId": "0"}]
    records = [
        checkpoint,
        label | {"EventId": "e", "a": [2, 1], "c": {"_multi": [{}, {}]}, "pdrop": 0.75},
        label | {"_skipLearn": True},
        label | {"_label_probability": 0},
        checkpoint,
        {"a": [1, 2], "p": [0.5, 0.5]},
        {"_label_Cost": 0, "a": [3, 1], "p": [0.6, 0.4], "_skipLearn": False},
    ]
    path = json_lines(tmp_path, records)
    rows, notes = events(path)
    assert rows == [(2, "2", -1, 0.8, 4), (7, "3", 0, 0.6, 1)]
    assert "left out: 3." in notes
    table = open_table(path, "", [], Notices())
    assert table.find("_label_Action") == table.declared["arm"]
    assert table.title(table.declared["event"]) == "EventId"


@pytest.mark.parametrize(
    ("number", "listed", "arms"),
    [(0, True, "31"), (0, False, "31"), (None, True, "31"), (None, False, "12")],
)
def test_the_index_in_a_list_overrules_the_number(tmp_path, number, listed, arms):
    records = [
        {"_labelIndex": index, "_label_Action": row if number is None else number, "_label_cost": 1}
        | ({"_multi": [{}, {}, {}]} if listed else {})
        for row, index in enumerate([2, 0], start=1)
    ]
    assert [row[1] for row in events(json_lines(tmp_path, records))[0]] == list(arms)


@pytest.mark.parametrize("label", ["2:3:.25", {"Action": 2, "Cost": 3, "Probability": 0.25}])
def test_whole_labels_in_json(tmp_path, label):
    for record, arm in (({"_label": label}, "2"), ({"_multi": [{"_label": label}, {}]}, "1")):
        assert events(json_lines(tmp_path, [record, {"x": 1}]))[0] == [(1, arm, 3, 0.25)]
    log = {"arm": "a", "reward": 1, "_label": label}
    assert read(json_lines(tmp_path, [log])) == [(1, "a", 1)]


@pytest.mark.parametrize(
    ("action", "tag"),
    [
        ({"j": [{"id": 1}, {"x": "}, {"}], "_tag": 'a "b", {é}'}, 'a "b", {é}'),
        ({"j": {"id": "no"}, "i": {"constant": 1, "id": "tea"}}, "tea"),
        ({"price": 2.5, "id": 17}, "17"),
    ],
)
def test_tags_in_json(tmp_path, action, tag):
    context = {"user": {"_tag": "no"}, "_multi": [{"j": [{}, {"k": "]"}]}, action], "after": {}}
    record = {"_label_cost": 1, "_tag": "event", "a": [2, 1], "p": [0.6, 0.4], "c": context}
    assert events(json_lines(tmp_path, [record]), "tag")[0] == [(1, tag, 1, 0.6)]
