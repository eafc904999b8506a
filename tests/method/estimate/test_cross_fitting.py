import numpy as np
import pytest
from sklearn.dummy import DummyRegressor

from cklpe.method.data import Features
from cklpe.method.estimate.cross_fitting import CrossFitted, Predictions, with_independent_folds
from cklpe.method.policies import Picks
from tests.method.small import data, rows

ONE_ARM = Picks(np.zeros((1, 1), int), 1)


@pytest.mark.parametrize("model", [None, DummyRegressor()])
def test_a_sample_is_predicted_from_the_other_folds_alone(model):
    cells = rows([0] * 5, [0, 0, 0, 0, 8], fold=range(5))
    fitted = CrossFitted(ONE_ARM, cells, Features(), model)
    assert fitted.predict(cells.context, cells.fold, None, cells.arm[:, None])[
        :, 0
    ] == pytest.approx([2, 2, 2, 2, 0])


def test_given_predictions_go_by_row_or_by_context():
    values = np.array([[1.0, 2], [3, 4]])
    where = np.array([0]), np.array([0]), np.array([1]), np.array([[1, 0]])
    assert Predictions(values, by_row=True).predict(*where).tolist() == [[4, 3]]
    assert Predictions(values, by_row=False).predict(*where).tolist() == [[2, 1]]


@pytest.mark.parametrize("key", ["unit", "context"])
def test_samples_that_depend_on_one_another_share_a_fold(key):
    cells = rows([0] * 4, [0] * 4, fold=range(4), **{key: [0, 1, 0, 1]})
    given = data(np.ones((1, 2, 1)), cells, chosen_contexts=True)
    folds = with_independent_folds(given, cells, exact=False).fold
    assert folds[0] == folds[2] != folds[1] == folds[3]
