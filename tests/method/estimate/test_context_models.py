from dataclasses import replace

import numpy as np
import pytest

from cklpe.method import arrays
from cklpe.method.estimate.context_models import ContextModels
from cklpe.method.estimate.reward_model import RewardModel
from cklpe.method.estimate.training_set import TrainingSet
from cklpe.method.policies import Probabilities

CONTEXTS = 30


def example(arm_count, width, size):
    """A table, features, and cells whose rewards go by the features and the arm."""
    rng = np.random.default_rng(0)
    table = Probabilities(rng.dirichlet(np.ones(arm_count), (3, CONTEXTS)))
    features = rng.normal(size=(CONTEXTS, width))
    truth = features @ rng.normal(size=(width, arm_count))
    contexts = rng.integers(CONTEXTS, size=size)
    arms = rng.integers(arm_count, size=size)
    counts = rng.integers(1, 4, size).astype(float)
    means = truth[contexts, arms] + rng.normal(size=size) / 10
    return table, features, TrainingSet(contexts, arms, counts, means, (counts - 1) / 100)


@pytest.mark.parametrize("entries", [1, 1 << 20], ids=["one by one", "together"])
@pytest.mark.parametrize(("arm_count", "width"), [(1, 2), (3, 1), (3, 8), (2, 40), (25, 3)])
def test_each_model_predicts_what_a_lone_one_does(arm_count, width, entries, monkeypatch):
    monkeypatch.setattr(arrays, "_SLICE_ENTRIES", entries)
    lengths = np.array([9, 0, 120, 1, 30, 0])
    table, features, cells = example(arm_count, width, lengths.sum())
    features[:, 0] = 1e6 + 1000 * features[:, 0]
    together = ContextModels(table, cells, features, lengths)

    contexts = np.arange(CONTEXTS)
    arms = table.support(contexts)
    described = replace(cells, features=features[cells.contexts])
    parts = np.split(np.arange(lengths.sum()), np.cumsum(lengths)[:-1])
    alone = [RewardModel(table, described[part], CONTEXTS) for part in parts]
    expected = np.array([model.predict(contexts, arms, features) for model in alone])
    found = [together.predict(np.full(CONTEXTS, model), contexts, arms) for model in range(6)]
    np.testing.assert_allclose(found, expected, atol=1e-8)
    weights = np.array([[0.2, 0.7], [0.3, 0.1], [0.5, 0.2]])
    blended = np.einsum("fr,frp->rp", weights, expected.reshape(3, 2, -1))
    np.testing.assert_allclose(together.blend(weights), blended, atol=1e-8)


def test_a_feature_that_was_constant_moves_no_prediction():
    table, features, cells = example(3, 2, 100)
    cells = cells[cells.contexts > 0]
    padded = np.column_stack([features, np.where(np.arange(CONTEXTS) > 0, 0.1, 5.0)])
    plain, with_constant = (
        ContextModels(table, cells, each, np.array([len(cells.counts)])).blend(np.ones((1, 1)))
        for each in (features, padded)
    )
    np.testing.assert_allclose(with_constant, plain, atol=1e-10)
