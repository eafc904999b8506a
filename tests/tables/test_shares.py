"""Columns that look like the shares of the contexts, under another title."""

import pytest

import cklpe

RULES = {"context": ["big", "small"], "always_A": ["A", "A"], "always_B": ["B", "B"]}


@pytest.fixture
def log(rng):
    """Both contexts have as many rows. A wins in `big`, and B by more in `small`."""
    contexts = ["big", "big", "small", "small"] * 100
    rewards = rng.normal([2, 1, 0, 4] * 100, 0.5)
    return {"context": contexts, "arm": ["A", "B"] * 200, "reward": rewards}


def select(log, **columns):
    return cklpe.select(RULES, log, contexts={"context": ["big", "small"], **columns})


@pytest.mark.parametrize(
    ("title", "values"),
    [
        ("traffic_share", [0.9, 0.1]),
        ("Share (%)", [90, 10]),
        ("weight", ["90%", "10%"]),
        ("pctOfUsers", [90, 10]),
        ("Marktanteil", ["0,9", "0,1"]),
        ("流量占比", [0.9, 0.1]),
    ],
)
def test_a_plain_title_over_values_that_add_up_is_used(log, title, values):
    found = select(log, **{title: values})
    assert found.policies.equals(select(log, share=[0.9, 0.1]).policies)
    assert found.verdict.startswith("always_A is the best")
    assert any(f"{title!r} was read as the shares" in note for note in found.notes)


@pytest.mark.parametrize(
    "columns",
    [
        {"hányad": [0.9, 0.1]},
        {"x7": [90, 10]},
        {"visitors": [9000, 1000]},
        {"traffic_share": [0.9, None]},
        {"traffic_share": ["0.9", "#DIV/0!"]},
        {"share_2025": [0.9, 0.1], "share_2026": [0.8, 0.2]},
    ],
)
def test_a_title_or_a_sum_alone_is_doubted_where_the_winner_could_change(log, columns):
    found = select(log, **columns)
    assert repr(next(iter(columns))) in found.doubts[0]
    assert not select(log, **columns, share=[1, 1]).doubts


def test_it_is_only_a_warning_where_the_verdict_would_stand(log):
    found = select(log, visitors=[1000, 1200])
    assert found.verdict.startswith("always_B is the best")
    assert "'visitors' looks like" in found.warnings[0]


@pytest.mark.parametrize(
    "columns", [{"is_big": [1, 0]}, {"female_share": [0.9, 0.3]}, {"age": [45, 30]}]
)
def test_other_features_raise_nothing(log, columns):
    assert select(log, **columns).warnings == []


def test_a_plan_names_the_column():
    contexts = {"context": ["big", "small"], "visitors": [9000, 1000]}
    notes = cklpe.design(RULES, contexts=contexts, budget=100).notes
    assert any("'visitors' looks like" in note for note in notes)


@pytest.mark.parametrize(
    "rules",
    [
        RULES | {"share": [0.9, 0.1]},
        RULES | {"traffic_share": [0.9, 0.1]},
        {
            "policy": ["always_A", "always_A", "always_B", "always_B"],
            "context": ["big", "small"] * 2,
            "A": [1, 1, 0, 0],
            "B": [0, 0, 1, 1],
            "weight": [0.9, 0.1] * 2,
        },
    ],
)
def test_shares_in_the_table_of_policies_are_doubted(log, rules):
    found = cklpe.select(rules, log)
    assert len(found.policies) == 2
    assert f"{list(rules)[-1]!r} looks like" in found.doubts[0]


def test_shares_in_the_log_are_doubted(log):
    found = cklpe.select(RULES, log | {"traffic_share": [0.9, 0.9, 0.1, 0.1] * 100})
    assert any("'traffic_share' looks like" in doubt for doubt in found.doubts)
