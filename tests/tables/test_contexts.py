import re
from datetime import date

import numpy as np
import polars as pl
import pytest

from cklpe import InputError
from cklpe.files.names import NameIndex
from cklpe.notices import Notices
from cklpe.tables.contexts import ContextIndex, align, read_contexts
from cklpe.tables.features import feature_matrix, typed
from cklpe.tables.policies import read_policies

PICKS = {"context": ["x", "y"], "p": ["a", "b"]}


def aligned(policies, contexts):
    found = align(
        read_policies(policies, Notices()), read_contexts(contexts, Notices()), notes := Notices()
    )
    return *found, " ".join(notes.texts())


def test_a_table_of_contexts(tmp_path):
    text = ";Segment;Share;Age;plan;new\n0;x;25%;1,5;F;TRUE\n\n1; y ;75%;NA;M;false"
    (tmp_path / "c.csv").write_text(text)
    found = read_contexts(tmp_path / "c.csv", notes := Notices(), context_title="segment")
    assert (found.names.to_list(), found.shares.tolist(), notes.texts()) == (
        ["x", "y"],
        [0.25, 0.75],
        [],
    )
    assert found.features.to_dict(as_series=False) == {
        "Age": [1.5, None],
        "plan": ["F", "M"],
        "new": [True, False],
    }


@pytest.mark.parametrize(
    ("shares", "note"),
    [([25, 75], "percent"), ([1, 3], "sum to 4, not 1"), ([0.2501, 0.7503], "rounding")],
)
def test_rescaled_shares_are_noted(shares, note):
    found = read_contexts({"context": ["x", "y"], "share": shares}, notes := Notices())
    assert found.shares == pytest.approx([0.25, 0.75])
    assert note in notes.texts()[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"segment": ["x"]}, "has no column 'context'"),
        ({"context": ["x", "x"]}, "row 2, column 'context': the context 'x' appears twice"),
        ({"context": ["x", "y"], "share": [2, -1]}, "a share cannot be negative"),
        ({"context": ["x", "y"], "share": [1, None]}, "the cell is blank"),
        ({"context": ["x", "y"], "share": [0, 0]}, "the shares sum to 0"),
        ({"context": ["x", "y", "Total"], "share": [1, 2, 3]}, "totals row"),
        ({"context": ["x"]}, "lacks 'y', a context of the policies"),
        ({"context": ["x", "y", "z"]}, "'z' is not a context of the policies"),
        ({"context": ["x", "y", "Y"]}, "has both 'y' and 'Y'"),
    ],
)
def test_faulty_contexts(table, message):
    with pytest.raises(InputError, match=re.escape(message)):
        aligned(PICKS, table)


def test_contexts_take_the_order_of_the_policies():
    table = {"context": ["z", "Y", "x"], "share": [0, 0.75, 0.25], "age": [3, 2, 1]}
    _, contexts, notes = aligned(PICKS, table)
    assert (contexts.names.to_list(), contexts.shares.tolist()) == (["x", "y"], [0.25, 0.75])
    assert contexts.features["age"].to_list() == [1, 2]
    assert "left out: 1, such as 'z'" in notes


def test_arrays_are_matched_by_number_or_else_by_position():
    array = np.eye(2)[None]
    assert aligned(array, {"context": [1, 0], "age": [5, 6]})[1].features["age"][0] == 6
    policies, contexts, notes = aligned(array, {"context": [2, 1], "age": [5, 6]})
    assert (policies.contexts.to_list(), contexts.features["age"][0]) == (["2", "1"], 5)
    assert "in order" in notes
    with pytest.raises(InputError, match="have 2 contexts and the table of contexts has 3"):
        aligned(array, {"context": list("xyz")})


@pytest.mark.parametrize("policy", [[0.25, 0.75], [0, 1]])
def test_policies_without_contexts_are_repeated(policy):
    assert aligned([policy], {"context": list("xyz")})[0].table.dense().tolist() == [[policy] * 3]


def test_contexts_are_found_as_arms_are():
    names = [
        "New York",
        "7",
        "0",
        "1.1",
        "1.10",
        "2.5",
        "=x",
        "café",
        "a",
        "A",
        "-3",
        "Straße",
        "10",
    ]
    cells = [*names, " new  york", "7.0", "007", "+7", "0.0", "1.100", "2,50", "'=x", "cafÃ©"]
    cells += ["CAFÉ", " A ", "-03", "70", "1", "10.", "100", "b", ""]
    expected = [-1 if (place := NameIndex(names).find(c)) is None else place for c in cells]
    assert ContextIndex(pl.Series(names)).find([*cells, None]).tolist() == [*expected, -1]


@pytest.mark.parametrize("names", [["5", "3", "-1"], ["5.0", "03", "-1"]])
@pytest.mark.parametrize("dtype", [pl.Int8, pl.Int64, pl.Float64])
def test_numbers_find_their_contexts(names, dtype):
    cells = pl.Series([3, 4, None, 5, -1, 99, -99]).cast(dtype)
    assert ContextIndex(pl.Series(names)).find(cells).tolist() == [1, -1, -1, 0, 2, -1, -1]


def test_a_miss_is_explained():
    assert "Did you mean 'mobile'?" in ContextIndex(pl.Series(["mobile"])).explain_miss("mobil")
    assert "from 0 to 1" in ContextIndex(pl.Series(["0", "1"])).explain_miss("2")
    assert "several" in ContextIndex(pl.Series(["ab", "AB"])).explain_miss("Ab")


def test_only_columns_of_numbers_become_numbers():
    frame = pl.DataFrame({"n": [" 1", ""], "word": ["yes", "no"], "mixed": ["1", "x"]})
    assert typed(frame).rows() == [(1.0, "yes", "1"), (None, "no", "x")]


def test_features_as_a_matrix():
    frame = pl.DataFrame(
        {
            "age": [1, None, 5],
            "day": [date(1970, 1, day) for day in (1, 2, 4)],
            "new": [True, False, True],
            "plan": ["b", "a", "b"],
            "same": [7, 7, 7],
        }
    )
    expected = [[1, 0, 0, 1, 1, 0], [3, 1, 1, 0, 0, 1], [5, 0, 3, 1, 1, 0]]
    assert feature_matrix(frame, Notices()).tolist() == expected


def test_features_that_cannot_be_used():
    assert (
        feature_matrix(pl.DataFrame({"id": [f"u{n}" for n in range(40)]}), notes := Notices())
        is None
    )
    assert "'id'" in notes.texts()[0]
    assert feature_matrix(pl.DataFrame({"tags": [[1], [2]]}), notes := Notices()) is None
    assert "lists or objects: 'tags'" in notes.texts()[0]
