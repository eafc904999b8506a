"""Whatever carries an index is matched by it, or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cklpe
from cklpe import InputError
from cklpe.notices import Kind
from tests.tables.objects.given import FEATURES, LOG, LOGS, SHUFFLED, picked, picks_of, read

BY_ZIP = pd.Series({"10001": 0, "02139": 1})


def rule(rows):
    return (rows["age"] > 40).astype(int)


STYLES = {
    "as is": rule,
    "sorted": lambda rows: rule(rows.sort_values("user")),
    "grouped": lambda rows: pd.concat(rule(part) for _, part in rows.groupby("zip")),
    "applied by group": lambda rows: rows.groupby("user").apply(rule, include_groups=False),
    "wrapped anew": lambda rows: pd.Series(rule(rows).to_numpy()),
    "renumbered and sorted": lambda rows: rule(rows.reset_index(drop=True).sort_values("user")),
    "merged": lambda rows: rows.join(BY_ZIP.rename("arm"), on="zip")["arm"],
    "looked up": lambda rows: BY_ZIP.loc[rows["zip"]],
    "looked up by a derived key": lambda rows: pd.Series({"1": 0, "0": 1})[rows["zip"].str[0]],
    "keyed by a feature": lambda rows: rule(rows.set_index("user").sort_index()),
    "a sorted frame": lambda rows: pd.get_dummies(rule(rows)).sort_values(1),
    "a dict": lambda rows: {0: 1 - rule(rows).iloc[::-1], 1: rule(rows).sort_values()},
    "arrow": lambda rows: pa.table({"0": 1 - rule(rows).values, "1": rule(rows).values}),
}


@pytest.mark.parametrize("log", LOGS)
@pytest.mark.parametrize("style", STYLES)
def test_an_answer_is_matched_to_its_rows(style, log):
    inputs, notices = read({"mine": STYLES[style]}, LOGS[log], features=FEATURES)
    assert picks_of(inputs) == LOGS[log]["pick"].tolist()
    assert not notices.texts()


@given(st.permutations(range(24)), st.permutations(range(24)), st.integers(2, 24))
def test_no_order_of_the_rows_or_of_the_picks_changes_a_pick(of_rows, of_picks, count):
    log = LOG.iloc[of_rows[:count]]
    picks = LOG["pick"].iloc[of_picks]
    assert picks_of(read({"mine": picks, "same": picks}, log)[0]) == log["pick"].tolist()
    assert picked(lambda rows: picks, log, ["age"]) == log["pick"].tolist()


@pytest.mark.parametrize("log", ["plain", "shuffled", "filtered"])
@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda rows: rule(rows).set_axis(rows.index + 1000), "its index lacks"),
        (lambda rows: rule(rows).iloc[1:], "its index lacks 1 of the rows' labels"),
        (lambda rows: rule(rows.set_index("zip").sort_index()), "'02139' more than once"),
    ],
)
def test_an_answer_that_cannot_be_matched_is_refused(answer, cause, log):
    with pytest.raises(InputError, match=f"policy 'mine'.*{cause}.*to_numpy"):
        picked(answer, LOGS[log])


def test_repeated_labels_are_refused_if_the_answer_depends_on_them():
    with pytest.raises(InputError, match="repeated labels"):
        picked(lambda rows: LOG["pick"].loc[rows.index].sort_values(), LOGS["stacked"])


def test_picks_with_foreign_labels_are_refused():
    picks = LOG["pick"].set_axis(LOG.index + 5)
    with pytest.raises(InputError, match="lacks 5 of the rows' labels"):
        read({"mine": picks, "same": picks}, LOG)


@pytest.mark.parametrize("as_function", [False, True])
def test_an_index_that_may_mean_nothing_is_doubted_on_a_shuffled_log(as_function):
    def doubts(picks):
        policy = (lambda rows: picks) if as_function else picks
        _, notices = read({"mine": policy, "same": policy}, SHUFFLED, features=["age"])
        return notices.texts(Kind.DOUBT)

    assert "to_numpy" in doubts(pd.Series(SHUFFLED["pick"].to_numpy()))[0]
    assert not doubts(LOG["pick"])
    assert not doubts(pd.Series(np.ones(24, int)))


def test_a_log_without_an_index_takes_picks_by_position():
    inputs, notices = read({"a": SHUFFLED["pick"], "b": SHUFFLED["pick"]}, pl.from_pandas(SHUFFLED))
    assert picks_of(inputs) == SHUFFLED["pick"].tolist()
    assert "matched by position" in notices.texts(Kind.WARNING)[0]


def by_context(inputs):
    return dict(zip(inputs.policies.contexts, picks_of(inputs), strict=True))


def test_picks_are_matched_to_contexts_by_their_names_or_their_rows():
    right = dict(zip(LOG["user"], LOG["pick"], strict=True))
    log = SHUFFLED.rename(columns={"user": "context"})
    contexts = log[["context", "age"]]
    named = pd.Series(right)
    for picks, extras in [
        (named, {"log": log}),
        (log["pick"], {"log": log}),
        (named, {"contexts": contexts}),
        (LOG["pick"], {"contexts": contexts}),
    ]:
        assert by_context(read({"mine": picks, "same": picks.sort_values()}, **extras)[0]) == right


def test_a_plan_and_its_schedule_agree_on_contexts_that_have_only_positions():
    policies = {"mine": SHUFFLED["pick"], "same": SHUFFLED["pick"]}
    schedule = cklpe.design(policies, budget=200).schedule.with_columns(reward=1.0)
    assert by_context(read(policies, schedule)[0]) == by_context(read(policies)[0])


def test_predictions_of_the_rewards_are_matched_too():
    predictions = pd.DataFrame({1: LOG["pick"], 0: 1 - LOG["pick"]}).sort_values(1)
    found = cklpe.select({"mine": rule}, SHUFFLED, features=["age"], reward_model=predictions)
    assert found.policies["value"][0] == pytest.approx(1.0)


def test_the_columns_of_a_dict_are_matched_to_one_another():
    log = {"arm": LOG["pick"], "reward": LOG["age"].sort_values()}
    values = cklpe.select(log).policies["value"].to_list()
    assert values == pytest.approx(LOG.groupby("pick")["age"].mean().tolist()[::-1])


@pytest.mark.parametrize(("arms", "warned"), [(str, True), (int, False)])
def test_untitled_columns_are_warned_of_where_arms_as_text_sort_otherwise(arms, warned):
    log = pd.DataFrame({"x": range(12), "arm": [arms(arm) for arm in range(12)], "reward": 1.0})
    _, notices = read({"mine": lambda rows: np.eye(12)}, log, features=["x"])
    assert any("in that order" in text for text in notices.texts(Kind.WARNING)) == warned
