"""What a user's function or model gets."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

import cklpe
from cklpe.notices import Kind
from tests.tables.objects.given import FEATURES, LOG, LOGS, SHUFFLED, frame, picked, picks_of, read

PICKS = SHUFFLED["pick"].tolist()
POLARS = pl.from_pandas(SHUFFLED).cast({"tier": pl.Enum(["low", "high"])})
RULES = {
    "codes": lambda rows: (rows["zip"] == "02139").astype(int),
    "categories": lambda rows: (rows["tier"] > "low").astype(int),
    "dates": lambda rows: rows["seen"].dt.month - 1,
    "whole numbers": lambda rows: rows["age"].astype(str).str.fullmatch(r"6\d").astype(int),
}


class Stream:
    """Speaks Arrow and nothing else, and can be read just once."""

    def __init__(self, table):
        self._reader = table.to_reader()

    def __arrow_c_stream__(self, requested_schema=None):
        return self._reader.__arrow_c_stream__(requested_schema)


def as_parquet(folder):
    SHUFFLED.to_parquet(folder / "log.parquet")
    return folder / "log.parquet"


SOURCES = {
    "pandas": lambda _: SHUFFLED,
    "two frames": lambda _: [SHUFFLED.iloc[:9], SHUFFLED.iloc[9:]],
    "dict of Series": lambda _: dict(SHUFFLED),
    "polars": lambda _: POLARS,
    "lazy": lambda _: POLARS.lazy(),
    "arrow": lambda _: pa.table(SHUFFLED),
    "record batch": lambda _: pa.record_batch(SHUFFLED),
    "dataset": lambda _: pyarrow.dataset.dataset(pa.table(SHUFFLED)),
    "stream": lambda _: Stream(pa.table(SHUFFLED)),
    "parquet": as_parquet,
}


@pytest.mark.parametrize("source", SOURCES)
def test_types_categories_and_dates_arrive_as_given(source, tmp_path):
    inputs, _ = read(RULES, SOURCES[source](tmp_path), features=FEATURES)
    assert inputs.policies.table.picks.tolist() == [PICKS] * len(RULES)
    assert inputs.row_features["seen"].dtype == pl.Datetime  # a number to our reward model


@pytest.mark.parametrize("log", LOGS.values(), ids=LOGS)
def test_a_function_gets_a_copy_of_the_users_frame_once(log):
    got = []

    def rule(rows):
        got.append(rows.copy())
        rows["age"] = 0
        return 1

    read({"first": rule, "second": rule}, log, features=FEATURES)
    assert len(got) == 2
    pd.testing.assert_frame_equal(got[1], log[FEATURES])


def test_a_polars_frame_arrives_as_one():
    got = []
    picked(lambda rows: got.append(rows) or 1, POLARS)
    assert got[0].equals(POLARS.select(FEATURES))
    assert got[0].schema == POLARS.select(FEATURES).schema


def test_rows_without_an_arm_are_left_out_with_their_labels():
    log = SHUFFLED.astype({"arm": float})
    log.iloc[[0, 7], log.columns.get_indexer(["arm", "reward"])] = np.nan
    found = picked(lambda rows: LOG["pick"].loc[rows.index], log)
    assert found == log.dropna()["pick"].tolist()


def test_records_keep_their_types():
    records = [SHUFFLED.to_dict("records")]
    assert picked(RULES["codes"], records) == picked(RULES["dates"], records) == PICKS


def test_a_table_of_contexts_arrives_as_given():
    contexts = SHUFFLED[FEATURES].rename(columns={"user": "context"})
    rules = RULES | {"labels": lambda rows: LOG["pick"].loc[rows.index]}
    inputs, _ = read(rules, contexts=contexts)
    assert inputs.policies.contexts.to_list() == contexts["context"].tolist()
    assert inputs.policies.table.picks.tolist() == [PICKS] * len(rules)


def test_a_pipeline_gets_the_columns_that_it_was_fitted_on():
    encoder = make_column_transformer((OneHotEncoder(), ["zip", "tier"]))
    model = make_pipeline(encoder, DecisionTreeClassifier()).fit(LOG[["tier", "zip"]], LOG["pick"])
    assert picked(model, SHUFFLED) == picked(model.predict, POLARS) == PICKS


@pytest.mark.parametrize(
    "rule",
    [
        RULES["codes"],
        RULES["whole numbers"],
        lambda rows: (rows["zip"] == 2139) & (rows["age"] > 0),  # as `pd.read_csv` has it
        lambda rows: rows["zip"].map({2139: 1, 10001: 0}),
        lambda rows: rows["zip"] < 5000,
    ],
)
def test_in_a_text_file_a_code_is_what_the_function_takes_it_for(rule, tmp_path):
    SHUFFLED.to_csv(tmp_path / "log.csv", index=False)
    inputs, notices = read({"mine": rule}, tmp_path / "log.csv", features=FEATURES)
    assert picks_of(inputs) == PICKS
    assert not notices.texts(Kind.WARNING)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas])
def test_a_function_that_fails_on_numbers_as_text_gets_the_numbers_with_a_warning(kind):
    log = kind(pd.read_csv(io.StringIO(SHUFFLED.to_csv()), dtype=str))
    inputs, notices = read({"mine": lambda rows: 1 * (rows["age"] > 40)}, log, features=["age"])
    assert picks_of(inputs) == PICKS
    assert "failed on the text in 'age'" in notices.texts(Kind.WARNING)[0]


def test_a_perfect_rule_wins():
    log = frame(600).drop(columns="seen").sample(frac=1, random_state=0)
    found = cklpe.select({"mine": RULES["codes"], "other": lambda rows: 1}, log, features=["zip"])
    assert found.verdict.startswith("mine is the best")
    assert found.policies["lower"][0] <= 1 <= found.policies["upper"][0]


def test_any_table_may_speak_arrow():
    rules = pa.table({"context": ["a", "b"], "old": [0, 0], "new": [0, 1]})
    contexts = pa.table({"context": ["b", "a"], "share": [0.25, 0.75]})
    log = {"context": ["a", "a", "b", "b"] * 20, "arm": [0, 1] * 40, "reward": [1, 0, 0, 2] * 20}
    found = cklpe.select(Stream(rules), Stream(pa.table(log)), contexts=Stream(contexts))
    assert found.policies["value"].to_list() == pytest.approx([1.25, 0.75])


def test_arrow_that_is_no_table_is_refused():
    with pytest.raises(cklpe.InputError, match=r"is a ChunkedArray\. Give a path"):
        cklpe.select(np.eye(2), pa.chunked_array([[1, 2]]))


def test_a_function_gets_lists_that_our_reward_model_leaves_out():
    log = pl.from_pandas(frame(200)).with_columns(tags=pl.concat_list("pick", "age"))
    found = cklpe.select({"mine": lambda rows: rows["tags"].list.first()}, log, features=["tags"])
    assert found.policies["lower"][0] <= 1 <= found.policies["upper"][0]
    assert any("hold lists or objects: 'tags'" in warning for warning in found.warnings)


@pytest.mark.parametrize("source", ["log", "contexts"])
def test_the_users_reward_model_gets_its_columns_by_name(source):
    log = frame(200).rename(columns={"user": "context"})
    encoder = make_column_transformer((OneHotEncoder(), ["zip", "arm"]))
    model = make_pipeline(encoder, DecisionTreeRegressor())
    extras = {"features": ["zip"]} if source == "log" else {"contexts": log[["context", "zip"]]}
    found = cklpe.select({"mine": RULES["codes"]}, log, reward_model=model, **extras)
    assert found.policies["value"][0] == pytest.approx(1.0)  # as the model is exact


def test_a_reward_model_that_cannot_take_text_gets_indicators():
    log = frame(200)
    model = DecisionTreeRegressor()
    found = cklpe.select({"mine": RULES["categories"]}, log, features=["tier"], reward_model=model)
    assert found.policies["value"][0] == pytest.approx(1.0)


def test_a_reward_models_exception_is_reported_as_that():
    model = make_pipeline(make_column_transformer(("passthrough", ["x"])), DecisionTreeRegressor())
    with pytest.raises(cklpe.InputError, match=r"reward_model raised .* in `fit`"):
        cklpe.select({"mine": RULES["codes"]}, LOG, features=["zip"], reward_model=model)
