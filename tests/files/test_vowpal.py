import gzip
import json

import polars as pl
import pytest

from cklpe import InputError
from cklpe.files.batches import batches
from cklpe.files.sources import open_table
from cklpe.notices import Notices
from tests.files.reading import read, write


def events(path):
    """The rows as (row, arm, cost, propensity and any weight), and the notes."""
    table = open_table(path, "", ["arm", "reward"], notes := Notices())
    arm, *numbers = (column for role, column in table.declared.items() if role != "event")
    return pl.concat(batches(table, names=[arm], numbers=numbers)).rows(), " ".join(notes.texts())


def test_cb(tmp_path):
    text = "| new\n2:-1:0.25 | a b:2\n1 3:0.5:0.5 4 'tag |ns c\n\n1:0:1 10:30| d\n"
    rows, notes = events(write(tmp_path, gzip.compress(text.encode())))
    assert rows == [(2, "2", -1, 0.25), (3, "3", 0.5, 0.5), (5, "1", 0, 1)]
    assert "no label were left out: 1." in notes


@pytest.mark.parametrize("shared", ["shared |user u\n", ""])
def test_cb_adf_takes_the_place_of_the_labelled_line(tmp_path, shared):
    groups = ["| a\n0:1:0.5 | b\n| c\n", "7:2:0.25 | a\n | b\n", "| a\n| b\n"]
    rows, notes = events(write(tmp_path, "\n".join(shared + group for group in groups)))
    assert [row[1:] for row in rows] == [("2", 1, 0.5), ("1", 2, 0.25)]
    assert "counting from 1" in notes
    assert "no label were left out: 1." in notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1:0:0.5 | a\n2:1:0.", "row 2: expected one action:cost:probability"),
        ("1:0:0.5 | a\n2:1 | b\n", "row 2: expected one"),
        ("shared | u\n0:0:0.5 | a\n0:1:0.5 | b\n", "row 3: a new event"),
    ],
)
def test_faults(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        events(write(tmp_path, text))


def test_a_table_separated_by_bars_is_not_vowpal_wabbits(tmp_path):
    assert read(write(tmp_path, "|arm|reward\n12:30:01|a|1\n")) == [(2, "a", 1)]


def test_dsjson(tmp_path):
    label = {"_label_cost": -1, "_label_probability": 0.8, "_label_Action": 2}
    records = [
        label | {"EventId": "e", "a": [2, 1], "c": {"_multi": [{}, {}]}, "pdrop": 0.75},
        label | {"_skipLearn": True},
        {"a": [1, 2], "p": [0.5, 0.5]},
        {"_label_cost": 0, "a": [3, 1], "p": [0.6, 0.4], "_skipLearn": False},
    ]
    path = write(tmp_path, "\n".join(map(json.dumps, records)))
    rows, notes = events(path)
    assert rows == [(1, "2", -1, 0.8, 4), (4, "3", 0, 0.6, 1)]
    assert "left out: 2." in notes
    table = open_table(path, "", [], Notices())
    assert table.find("_label_Action") == table.declared["arm"]
    assert table.title(table.declared["event"]) == "EventId"
