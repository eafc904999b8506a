import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

from cklpe import InputError
from cklpe.files import limits
from cklpe.method.policies import Picks
from cklpe.notices import Notices
from cklpe.tables.policies import read_policies

WIDE = "policy,context,a,b\np,x,.25,.75\np,y,1,0\nq,y,0,1\nq,x,.5,.5\n"
LONG = "policy,context,arm,probability\np,x,a,.25\np,x,b,.75\np,y,a,1\nq,x,a,.5\nq,x,b,.5\nq,y,b,1"
VALUES = [[[0.25, 0.75], [1, 0]], [[0.5, 0.5], [0, 1]]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return read_policies(tmp_path / "t.csv", notes := Notices(), **options), " ".join(
            notes.texts()
        )

    return read


def by_name(policies):
    dense = policies.table.dense()
    return {
        (policies.names[n], policies.contexts[int(x)], policies.arms[k]): round(dense[n, x, k], 12)
        for n, x, k in np.argwhere(dense)
    }


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (WIDE, ""),
        (LONG, ""),
        ("Title\n\n" + WIDE.replace("p,y", "\n,,,\n p , y "), ""),
        (WIDE.replace(",", ";").replace(".", "0,"), ""),
        (WIDE.replace("policy", "model"), ""),
        (WIDE.replace("1,0", "1,"), "read as probability 0"),
        (
            WIDE.replace("q,y", "Q,Y").replace("Q,Y,0,1\nq,x,.5,.5", "q,x,.5,.5\nQ,Y,0,1"),
            "one name",
        ),
        (LONG.replace("q,y,b", "q,y,B"), "one arm"),
        ("policy,context,a,b\np,x,25,75\np,y,100,0\nq,x,50,50\nq,y,0,100", "percentages"),
        ("policy,context,a,b,n\np,x,.25,.75,9\np,y,1,0,8\nq,x,.5,.5,9\nq,y,0,1,8", "'n'"),
    ],
)
def test_probabilities_by_context(read, text, note):
    found, notes = read(text)
    assert (found.names, found.contexts.to_list(), found.arms) == tuple(
        map(list, ("pq", "xy", "ab"))
    )
    assert found.table.values.tolist() == VALUES
    assert note in notes
    assert bool(note) == bool(notes)


def test_the_context_column_may_have_the_logs_title(read):
    found, _ = read(WIDE.replace("context", "Segment"), context_title="segment")
    assert found.table.values.tolist() == VALUES


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_all_layouts_and_formats_agree(seed, tmp_path):
    rng = np.random.default_rng(seed)
    picks = rng.integers(5, size=(3, 7))
    values = np.eye(5)[picks] if seed % 2 else rng.dirichlet(np.ones(5), size=(3, 7))
    policy, context = np.indices(picks.shape).reshape(2, -1)
    keys = pl.DataFrame({"policy": policy, "context": context})
    wide = keys.hstack(pl.DataFrame(values.reshape(-1, 5), schema=list("01234")))
    long = wide.unpivot(index=keys.columns, variable_name="arm", value_name="probability")
    frames = [wide, long, long.filter(pl.col("probability") > 0)]
    np.save(tmp_path / "p.npy", values)
    sources = [values, values.tolist(), tmp_path / "p.npy", dict(enumerate(values))]
    if seed % 2:
        columns = {str(name): own for name, own in enumerate(picks)}
        frames += [
            keys.with_columns(arm=picks.ravel()),
            pl.DataFrame({"context": range(7)} | columns),
        ]
        sources += [columns, columns | {"0": values[0]}]
    for place, ordered in enumerate(frames):
        frame = ordered.sample(fraction=1, shuffle=True, seed=seed)
        sources += [frame, frame.to_pandas(), frame.to_dicts(), frame.to_dict()]
        for kind in ("csv", "parquet", "ndjson", "excel"):
            getattr(frame, f"write_{kind}")(path := tmp_path / f"{place}.{kind}")
            sources.append(path)
    expected = {tuple(map(str, at)): round(values[tuple(at)], 12) for at in np.argwhere(values)}
    for source in sources:
        assert by_name(read_policies(source, Notices())) == expected


@pytest.mark.parametrize(
    ("text", "names", "arms", "dense", "note"),
    [
        ("context,a,b\nx,.2,.8\ny,1,0", ["policy"], "ab", [[[0.2, 0.8], [1, 0]]], "one policy"),
        ("context,a,b\nx,0,1\ny,1,0", ["policy"], "ab", [[[0, 1], [1, 0]]], "If they are the arms"),
        ("context,p,q\nx,1,1\ny,1,0", ["p", "q"], "01", [[[0, 1], [0, 1]], [[0, 1], [1, 0]]], ""),
        ("context,p,q\nx,2,2.0", ["p", "q"], "2", [[[1]], [[1]]], ""),
        ("context,p\nx,0.1\ny,0.2", ["p"], ["0.1", "0.2"], [[[1, 0], [0, 1]]], "such as 0.1"),
        ("context,share,p\nx,.5,a\ny,.5,b", ["p"], "ab", [[[1, 0], [0, 1]]], "'share'"),
        ("context,arm\nx,a\ny,b", ["policy"], "ab", [[[1, 0], [0, 1]]], "one policy"),
    ],
)
def test_picks_are_told_from_one_policys_probabilities(read, text, names, arms, dense, note):
    found, notes = read(text)
    assert (found.names, found.arms, found.table.dense().tolist()) == (names, list(arms), dense)
    assert note in notes
    assert bool(note) == bool(notes)


@pytest.mark.parametrize(
    "text",
    [
        "policy,context,a,b\np,web,.25,.75\nq,web,1,0",
        "policy,context,a,b\np,spring,.25,.75\nq,,1,0",
        "name,context,a,b\np,spring,.25,.75\nq,autumn,1,0",
        "policy,context,b\np,.25,.75\nq,1,0",
        "arm,context,p,q\na,new,.25,1\nb,old,.75,0",
        "policy,context,arm,probability\np,web,a,.25\np,web,b,.75\nq,web,a,1",
        "policy,context,arm,probability\np,new,a,.25\np,old,b,.75\nq,,a,1",
    ],
)
def test_a_context_column_that_is_a_remark_is_ignored(read, text):
    found, _ = read(text)
    assert (found.names, found.matrix.tolist()) == (["p", "q"], [[0.25, 0.75], [1, 0]])


def test_a_hundred_sure_picks_are_not_percentages():
    table = {"policy": ["p"] * 100, "context": range(100), "arm": range(100)}
    found = read_policies(table | {"probability": [1] * 100}, Notices())
    assert found.table.picks.tolist() == [list(range(100))]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace("q,y,0,1\n", ""), "the policy 'q' has no row for the context 'y'"),
        (LONG.replace("\nq,y,b,1", ""), "the policy 'q' has no row for the context 'y'"),
        (WIDE + "q,x,1,0", "row 6: policy 'q', context 'x': an earlier row has them too"),
        (WIDE.replace("0,1", "0,.9"), "row 4: policy 'q', context 'y': the probabilities sum to"),
        (WIDE.replace("0,1", "-1,2"), "column 'a': policy 'q', context 'y': -1 is negative"),
        (WIDE.replace("q,y", "q,"), "row 4, column 'context': the name is blank"),
        (WIDE.replace("0,1", "0,one"), "row 4, column 'b': 'one' is not a number"),
        (LONG + "\nq,y,b,0", "row 8, column 'arm': policy 'q', context 'y': 'b' already has"),
        (LONG + "\nq,y,a,-.5", "context 'y': for the arm 'a', -0.5 is negative"),
        (LONG + "\nq,y,a,", "the cell is blank"),
        (LONG.replace("probability", "p"), "If 'p' holds probabilities, rename it"),
        ("policy,context,arm\np,x,a\np,x,b", "add a column `probability`"),
        ("policy,context,action\np,x,a\np,y,b", "title the column of picked arms `arm`"),
        ("context,p,q\nx,a,b\ny,a,", "row 3, column 'q': the policy picks no arm in the context"),
        ("context,p,q\nx,a,b\nx,a,a", "the context 'x' appears twice"),
        ("context,p,p\nx,a,b", "a policy appears twice"),
        ("context,a,b\nx,.5,.5\ny,.5,.4", "sum to 0.9"),
        ("context,share\nx,1", "has contexts but no policies"),
        ("policy,context,arm\n", "no rows"),
    ],
)
def test_faults_name_their_place(read, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(text)


def test_an_array_is_neither_copied_nor_changed():
    values = np.array(VALUES)
    found = read_policies(values, Notices())
    assert np.shares_memory(found.table.values, values)
    assert (found.numbered, found.contexts.to_list()) == (True, ["0", "1"])
    percent = 100 * values
    assert read_policies(percent, Notices()).table.values.tolist() == VALUES
    assert percent.max() == 100


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.array([[[1, 0], [np.nan, 1]]]), "policy '0', context '1', arm '0': nan is not"),
        (np.array([[[1, 0], [0, np.inf]]]), "policy '0', context '1', arm '1': inf is not"),
        ({"p": np.eye(2), "q": np.eye(2) / 2}, "policy 'q', context '0': the probabilities sum"),
        ({"p": np.eye(2), "q": np.eye(2)[:1]}, "policy 'q': it has 1 rows for 2 contexts"),
        ({"p": np.eye(2), "q": np.eye(3)[:2]}, "'p' has 2 columns and 'q' has 3"),
        ({"p": ["a", None]}, "row 1 (counting from 0): the arm is blank"),
        (np.broadcast_to(0.1, (1000, 10**6, 10)), "past the limit"),
    ],
)
def test_faulty_arrays(source, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_policies(source, Notices())


def test_a_dict_holds_picks_only_if_it_is_no_table():
    assert read_policies({"a": [1, 0], "b": [0, 1]}, Notices()).contexts is None
    assert read_policies({"p": [0, 1, 2], "q": [1, 1, 1]}, Notices()).names == ["p", "q"]
    found = read_policies({"p": pd.Series(["b", "a"]), "q": ["a", "a"]}, Notices())
    assert (found.arms, found.table.picks.tolist()) == (["a", "b"], [[1, 0], [0, 0]])


def test_the_limit_counts_arms_only_for_probabilities(read, monkeypatch):
    monkeypatch.setattr(limits, "PROBABILITIES", 7)
    assert isinstance(read("context,p,q\nx,a,b\ny,c,d")[0].table, Picks)
    for text in (WIDE, LONG, "context,p,q,r,s\nx,a,a,a,a\ny,a,a,a,a"):
        with pytest.raises(InputError, match="8 is past the limit of 7"):
            read(text)


def test_arms_that_no_policy_plays_can_be_added(read):
    for text in (WIDE, "context,p\nx,a\ny,b"):
        found = read(text)[0]
        wider = found.with_arms(["b", "c"])
        assert wider.arms == ["a", "b", "c"]
        assert wider.table.played_arms().tolist() == [True, True, False]
        assert by_name(wider) == by_name(found)


def test_rows_past_the_sample_are_read_and_decide_the_layout():
    p = np.arange(5000) % 2
    q = np.append(1 - p[:-1], p[-1])
    found = read_policies({"context": range(5000), "p": p, "q": q}, Notices())
    np.testing.assert_array_equal(found.table.picks, [p, q])


def test_a_feature_among_the_picks_is_pointed_out(read):
    assert "'age' was read as a policy" in read("context,age,p,q\nx,31,a,b\ny,45,b,b")[1]
