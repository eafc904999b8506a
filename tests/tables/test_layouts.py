"""The layout of a table makes no difference, and neither does a context that never changes."""

import numpy as np
import polars as pl
import pytest

from cklpe import InputError, design, select
from cklpe.notices import Notices
from cklpe.tables.policies import read_policies

SEEDS = range(8)


def draw(seed, contexts):
    """(policies, contexts, arms). Odd seeds give picks, and even ones have some zeros."""
    rng = np.random.default_rng(seed)
    count, arms = rng.integers(3, 6, size=2)
    picks = np.eye(arms)[rng.integers(arms, size=(count, contexts))]
    if seed % 2:
        return picks
    weights = picks + rng.random(picks.shape) * rng.integers(2, size=picks.shape)
    return weights / weights.sum(axis=2, keepdims=True)


def tables(values):
    """`values` in each layout that has a column `policy`. All names are positions."""
    policy, context = np.indices(values.shape[:2]).reshape(2, -1)
    keys = pl.DataFrame({"policy": policy, "context": context}).cast(pl.String)
    arms = [str(arm) for arm in range(values.shape[2])]
    wide = keys.hstack(pl.DataFrame(values.reshape(len(keys), -1), schema=arms, orient="row"))
    long = wide.unpivot(index=keys.columns, variable_name="arm", value_name="probability")
    return {"wide": wide, "long": long, "sparse": long.filter(pl.col("probability") > 0)}


def shuffled(frame, seed):
    return frame.sample(fraction=1, shuffle=True, seed=seed)


def as_array(source, shape):
    """The policies in `source`, each number at the positions that its names give."""
    found = read_policies(source, Notices())
    contexts = ["0"] if found.contexts is None else found.contexts
    axes = [[int(name) for name in names] for names in (found.names, contexts, found.arms)]
    values = np.zeros(shape)
    values[np.ix_(*axes)] = found.table.dense()
    return values


@pytest.mark.parametrize("seed", SEEDS)
def test_every_layout_with_contexts_reads_the_same(seed):
    values = draw(seed, contexts=4)
    frames = tables(values)
    sources = [values, dict(enumerate(values))]
    if seed % 2:
        picks = {str(policy): own.argmax(axis=1) for policy, own in enumerate(values)}
        frames["a row per pick"] = frames["sparse"].drop("probability")
        frames["a column per policy"] = pl.DataFrame({"context": range(4)} | picks)
        sources.append(picks)
    for source in [*sources, *(shuffled(frame, seed) for frame in frames.values())]:
        np.testing.assert_array_equal(as_array(source, values.shape), values)


@pytest.mark.parametrize("seed", SEEDS)
def test_every_layout_without_contexts_reads_the_same(seed):
    values = draw(seed, contexts=1)
    frames = [frame.drop("context") for frame in tables(values).values()]
    columns = {str(policy): own for policy, own in enumerate(values[:, 0])}
    frames.append(pl.DataFrame({"arm": range(values.shape[2])} | columns))
    for source in [values[:, 0], *(shuffled(frame, seed) for frame in frames)]:
        np.testing.assert_array_equal(as_array(source, values.shape), values)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_constant_context_reads_like_none(seed):
    for table in tables(draw(seed, contexts=1).round(3)).values():
        frame = shuffled(table, seed).with_columns(context=pl.lit("web"))
        plain_notices = Notices()
        plain = read_policies(frame.drop("context"), plain_notices)
        notices = Notices()
        found = read_policies(frame, notices)
        assert (found.names, found.arms, found.contexts) == (plain.names, plain.arms, None)
        np.testing.assert_array_equal(found.matrix, plain.matrix)
        assert [text for text in notices.texts() if "'context'" not in text] == (
            plain_notices.texts()
        )


def repeated(contexts, rows):
    """A long table with the same `policy, arm, probability` rows in each of `contexts`."""
    frame = pl.DataFrame(rows, schema=["policy", "arm", "probability"], orient="row")
    if contexts == 1:
        return frame
    return pl.DataFrame({"context": range(contexts)}).join(frame, how="cross")


@pytest.mark.parametrize("contexts", [1, 3])
@pytest.mark.parametrize(
    ("rows", "names", "arms"),
    [
        ([("p", "a", 0.5), ("P", "b", 0.5), ("q", "a", 1.0)], ["p", "q"], ["a", "b"]),
        ([("p", "a", 1.0), ("P", "b", 1.0)], ["p", "P"], ["a", "b"]),
        ([("p", "a", 0.5), ("p", "b", 0.5), ("q", "A", 1.0)], ["p", "q"], ["a", "b"]),
        ([("p", "a", 0.5), ("p", "A", 0.5)], ["p"], ["a", "A"]),
        ([("p", "a", 1.0), ("q", "A", 1.0)], ["p", "q"], ["a", "A"]),
        ([("p", "a", 50.0), ("p", "all", 50.0)], ["p"], ["a", "all"]),
        ([("p", "a", 1.0), ("q ", " a", 1.0)], ["p", "q"], ["a"]),
    ],
)
def test_names_are_read_alike_with_and_without_contexts(contexts, rows, names, arms):
    found = read_policies(repeated(contexts, rows), Notices())
    assert (found.names, found.arms) == (names, arms)
    assert found.table.shape == (len(names), contexts, len(arms))


@pytest.mark.parametrize("contexts", [1, 3])
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_totals_row_is_named_with_and_without_contexts(contexts, layout):
    frame = tables(draw(0, contexts))[layout]
    total = frame.select(pl.col(pl.Float64).sum(), policy=pl.lit("Total"))
    frame = pl.concat([frame, total], how="diagonal")
    with pytest.raises(InputError, match=f"row {len(frame)}, column 'policy': this looks like a t"):
        read_policies(frame if contexts > 1 else frame.drop("context"), Notices())


def test_spaces_name_nothing():
    assert read_policies(repeated(1, [("p", "a", 1.0), (" ", "", None)]), Notices()).names == ["p"]
    with pytest.raises(InputError, match="row 1, column 'arm': the name is blank"):
        read_policies(repeated(1, [("p", " ", 1.0)]), Notices())


@pytest.mark.parametrize(("shares", "arms"), [([0.3, 0.7], ["like"]), ([0, 0], ["like", "share"])])
def test_a_share_is_an_arm_if_the_rows_sum_to_one_with_it(shares, arms):
    table = {"policy": ["p", "p"], "context": ["x", "y"], "like": [1, 1], "share": shares}
    assert read_policies(table, Notices()).arms == arms


@pytest.mark.parametrize("first", [[1, 0], [0.75, 0.25]])
def test_a_column_of_contexts_names_the_policies_if_nothing_else_has_contexts(first):
    table = {"context": ["x", "y"], "A": first, "B": first[::-1]}
    log = {"arm": ["A", "B"] * 2, "reward": [1, 0, 1, 0]}
    found = select(table, log)
    assert found.policies["policy", "value"].rows() == [("x", first[0]), ("y", first[1])]
    assert "so it was read as one policy" not in " ".join(found.notes)
    assert "context" not in design(table, budget=10).schedule.columns
    assert "context" in design(table, budget=10, choose_contexts=True).schedule.columns
    assert len(select(table, log | {"context": list("xxyy")}).policies) == 1
