import numpy as np
import pytest

from cklpe.method.data import Features
from tests.method.small import data, rows


def test_without_shares_the_traffic_stands_in_but_plans_take_contexts_alike():
    found = data(np.ones((1, 3, 1)), rows([0, 0], [1, 1], context=[0, 2], count=[1, 3]))
    assert found.traffic_shares.tolist() == [0.25, 0, 0.75]
    assert found.planning_shares == pytest.approx([1 / 3] * 3)


def test_features_of_contexts_and_of_rows_stand_side_by_side():
    features = Features(np.array([[1.0], [2]]), np.array([[10.0], [20], [30]]))
    matrix, places = features.uncopied(np.array([1, 1]), np.array([0, 2]))
    assert matrix[places].tolist() == [[2, 10], [2, 30]]
    assert Features().uncopied(np.array([0]), None)[0] is None
