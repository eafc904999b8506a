import pytest

from cklpe import InputError, select
from cklpe.files import frames
from tests.files.reading import read
from tests.support import assert_doubted, assert_quiet


@pytest.fixture(params=[1, 1000])
def rewards(request, monkeypatch):
    monkeypatch.setattr(frames, "_PIECE_ROWS", request.param)

    def rewards(cells):
        cells = cells.split("|")
        return [row[2] for row in read({"arm": ["a"] * len(cells), "reward": cells})]

    return rewards


@pytest.mark.parametrize(
    "cells",
    ["NA|PASS| fail |Passed", "|correct|INCORRECT|right", " |Réussi|échec|OK", "|✔️|❌|✅"],
)
def test_words_that_say_what_is_better(rewards, cells):
    assert rewards(cells) == [None, 1, 0, 1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (
            "PASS|FAIL|ERROR",
            "row 3, column 'reward': 'ERROR' does not go with .* 'pass' and 'fail'",
        ),
        ("correct|failed", "'failed' does not go with words such as 'correct' and 'incorrect'"),
        ("failed|12.5", "'12.5' does not go with"),
        ("12.5|failed", "'failed' is not a number"),
    ],
)
def test_a_failure_beside_other_results_may_be_no_result(rewards, cells, message):
    with pytest.raises(InputError, match=message):
        rewards(cells)


def test_passing_is_better():
    log = {"arm": ["a", "b"] * 50, "reward": ["FAIL", "PASS"] * 40 + ["PASS", "FAIL"] * 10}
    found = select(log)
    assert_quiet(found)
    assert found.policies["policy", "value"].rows() == [("b", 0.8), ("a", pytest.approx(0.2))]
    assert_doubted(select(log, minimize=True), "failures count as better")
    titled = {"arm": log["arm"], "error": log["reward"]}
    assert_quiet(select(titled, reward_column="error"))
    counted = {"arm": list("aabb"), "reward": ["PASS", "FAIL"] * 2, "n": [10, 40, 40, 10]}
    assert select(counted).samples == 100
