"""Functions that were written for another kind of table, and functions that fail."""

import numpy as np
import polars as pl
import pytest

from cklpe import InputError
from tests.tables.objects.given import LOG, picked

POLARS = pl.from_pandas(LOG)


def wants_an_array(rows):
    if not isinstance(rows, np.ndarray):
        raise ValueError(f"`rows` must be 2D, but got {type(rows)}")
    return rows[:, 0] > 40


@pytest.mark.parametrize("log", [LOG, POLARS], ids=["pandas", "polars"])
@pytest.mark.parametrize(
    "rule",
    [
        lambda rows: rows.age.gt(40).astype(int),
        lambda rows: rows.apply(lambda row: row["age"] > 40, axis=1),
        lambda rows: rows[:, 0] > 40,
        lambda rows: [row[0] > 40 for row in rows],
        lambda rows: rows.sum(axis=1, keepdims=True) > 40,
        wants_an_array,
        lambda rows: rows.select(pl.col("age") > 40),
        lambda rows: rows["age"].is_between(41, 99),
    ],
)
def test_a_function_gets_the_kind_of_table_that_it_was_written_for(rule, log):
    assert picked(rule, log, ["age"]) == LOG["pick"].tolist()


def test_a_rule_for_pandas_may_compare_the_blanks_of_a_polars_frame():
    log = POLARS.with_columns(pl.when(pl.col("age") > 40).then("age"))
    assert picked(lambda rows: rows["age"] > 40, log, ["age"]) == LOG["pick"].tolist()


@pytest.mark.parametrize(
    "error",
    [ValueError("bad row"), RuntimeError("server down"), KeyError("income"), ZeroDivisionError()],
    ids=repr,
)
def test_a_functions_own_exception_is_reported_as_that_after_one_call(error):
    calls = []

    def rule(rows):
        calls.append(rows)
        raise error

    with pytest.raises(InputError, match=r"'mine' raised .* \(test_calling\.py, line") as caught:
        picked(rule, LOG)
    assert caught.value.__cause__ is error
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("rule", "fault", "form"),
    [
        (lambda rows: rows["age"].dt.month, "Can only use .dt", "pandas"),
        (lambda rows: rows["user"] > 1, "TypeError", "pandas"),
        (lambda rows: rows["zip"] > 5000, "TypeError", "pandas"),  # 02139 is no number
        # polars would compare these by the alphabet, and give an answer
        (lambda rows: rows["user"].astype("category") > "u1", "Unordered Categ", "pandas"),
        (lambda rows: rows["loose"] > "low", "Unordered Categ", "pandas"),
        (lambda rows: rows[:, 7], "index 7 is out of bounds", "NumPy"),
        (lambda rows: rows.with_columns(pl.col("income")), "ColumnNotFoundError", "polars"),
    ],
)
def test_only_the_fault_on_the_functions_own_kind_of_table_is_named(rule, fault, form):
    log = LOG.assign(loose=LOG["tier"].cat.as_unordered())
    with pytest.raises(InputError, match=fault) as caught:
        picked(rule, log, ["age", "user", "loose", "zip"])
    assert [kind for kind in ("pandas", "NumPy", "polars") if kind in str(caught.value)] == [form]


def test_an_array_of_numbers_and_dates_holds_objects():
    assert picked(lambda rows: rows[:, 0] > 40, LOG, ["age", "seen"]) == LOG["pick"].tolist()


def test_an_array_from_a_text_file_holds_floats(tmp_path):
    def rule(rows):
        ages = rows[:, 0]
        ages /= 40
        return ages > 1

    LOG.to_csv(tmp_path / "log.csv")
    assert picked(rule, tmp_path / "log.csv", ["age"]) == LOG["pick"].tolist()
