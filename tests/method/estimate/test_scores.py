import numpy as np
import pytest

from cklpe.method.estimate import scores as module
from cklpe.method.estimate.cross_fitting import Predictions
from tests.method.small import rows, scores

# One policy, which plays arm 0 in context 0 and arm 1 in context 1.
POLICY = [[[1, 0], [0, 1]]]
CELLS = rows([0, 1, 0, 1], [3, 9, 9, 8], context=[0, 0, 0, 1], propensity=[0.5, 0.5, 0.5, 0.25])
MODEL = Predictions(np.array([[5.0, 0], [0, 7]]), by_row=False)


@pytest.mark.parametrize("kept", [0, 100])
def test_the_sums_of_the_scores(kept, monkeypatch):
    monkeypatch.setattr(module, "_MOST_KEPT", kept)
    found = scores(POLICY, CELLS, "dr", reward_model=MODEL)
    assert found.model_term == pytest.approx([(3 * 5 + 7) / 4])
    assert found.correction == pytest.approx([(2 * (3 - 5) + 2 * (9 - 5) + 4 * (8 - 7)) / 4])
    assert (found.mean_weight, found.largest_weight) == (8 / 4, 4)
    assert found.effective_samples == pytest.approx([8**2 / (4 + 4 + 16)])


def test_with_shares_the_model_term_is_exact():
    found = scores(POLICY, CELLS, "dr", reward_model=MODEL, shares=np.array([0.5, 0.5]))
    assert found.model_term == pytest.approx([6])
    assert [block.model_terms for block in found] == [None]


def test_effective_samples_count_units():
    cells = rows([0] * 4, [1] * 4, unit=[0, 0, 1, 1])
    assert scores([[1]], cells, "snips").effective_samples == pytest.approx([2])


def test_a_scheduled_pair_is_not_counted_in_both_the_model_and_the_correction():
    """Every pair was sampled once and has no noise, so the estimate must be the truth."""
    rewards = np.random.default_rng(0).normal(size=20)
    cells = rows([0] * 20, rewards, context=range(20))
    found = scores(np.ones((1, 20, 1)), cells, "dr", shares=np.full(20, 0.05), chosen_contexts=True)
    assert found.model_term + found.correction == pytest.approx([rewards.mean()])
