import re

import numpy as np
import pytest

from cklpe import InputError, select
from cklpe.notices import Notices
from cklpe.tables.obp import at_positions, from_bandit_feedback, is_bandit_feedback

FEEDBACK = {
    "n_rounds": 3,
    "n_actions": 2,
    "action": np.array([0, 1, 1]),
    "reward": np.array([1, 0, 1]),
    "pscore": np.array([0.5, 0.25, 0.75]),
    "position": np.array([1, 0, 1]),
    "context": np.array([[1.0, 2], [3, 4], [5, 6]]),
    "action_context": np.eye(2),
}
FIRST = np.array([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]])
DIST = np.stack([FIRST, 1 - FIRST], axis=1)
LOGGED = np.array([[0.2, 0.8], [0.3, 0.7], [0.6, 0.4]])


def test_a_dict_of_columns_is_a_plain_log():
    assert is_bandit_feedback(FEEDBACK)
    assert not is_bandit_feedback({"action": [0], "reward": [1], "pscore": [1], "context": ["x"]})


@pytest.mark.parametrize(
    "policies", [DIST, [DIST], {"policy": DIST}, DIST[None], LOGGED[None], LOGGED, {"p": LOGGED}]
)
def test_each_round_is_taken_at_its_position(policies):
    found, log, features = from_bandit_feedback(policies, FEEDBACK, Notices())
    np.testing.assert_allclose(found.table.dense(), [LOGGED])
    assert (found.contexts.to_list(), found.arms) == (["0", "1", "2"], ["0", "1"])
    assert features == ["x0", "x1", "position"]
    assert log.columns == ["context", "arm", "reward", "propensity", *features]
    assert log.row(1) == (1, 1, 0, 0.25, 3, 4, 0)


def test_models_see_the_context_and_gain_the_logs_arms():
    found, *_ = from_bandit_feedback(
        {"p": lambda x: (x[:, 1] < 9).astype(int)}, FEEDBACK, Notices()
    )
    assert (found.arms, found.table.dense().tolist()) == (["0", "1"], [[[0, 1]] * 3])


def test_predictions_need_no_position_if_there_is_one():
    assert (
        at_positions(LOGGED[..., None], FEEDBACK | {"position": None}).tolist() == LOGGED.tolist()
    )


@pytest.mark.parametrize(
    ("policies", "change", "message"),
    [
        (DIST[:2], {}, "has the shape (2, 2, 2)"),
        (DIST, {"position": None}, "has no `position`"),
        (DIST, {"position": np.array([1, 2, 1])}, "`position` is 2 in round 1"),
        (DIST, {"action": np.array([1, 2, 1])}, "`action` is 2 in round 1"),
        (DIST, {"reward": np.ones(2)}, "`reward` must hold a number for each of the 3 rounds"),
        (DIST, {"context": np.ones((2, 2))}, "`context` must have a row for each"),
        ({"p": lambda x: "a"}, {}, "the arm 'a'"),
        ({"p": lambda x: 0}, {"context": None}, "has no `context`"),
    ],
)
def test_faults(policies, change, message):
    with pytest.raises(InputError, match=re.escape(message)):
        from_bandit_feedback(policies, FEEDBACK | change, Notices())


class Learner:
    """As obp's: it takes only an array, and answers in (rounds, actions, positions)."""

    def fit(self):
        return self

    def predict(self, context):
        if not isinstance(context, np.ndarray):
            raise ValueError(f"`context` must be 2D array, but got {type(context)}")
        first = np.eye(2)[1 * (context[:, 0] > 0)]
        return np.stack([first, 1 - first], axis=2)


def test_a_learner_is_read_at_each_rounds_position(rng):
    context = rng.normal(size=(400, 1))
    position, action = rng.integers(2, size=(2, 400))
    reward = 1.0 * (action == (context[:, 0] > 0) ^ position)
    log = {"context": context, "position": position, "action": action, "reward": reward}
    found = select({"mine": Learner()}, log | {"pscore": np.full(400, 0.5)}, estimator="snips")
    assert found.policies["value"][0] == pytest.approx(1.0)
