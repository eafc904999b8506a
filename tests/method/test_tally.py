import numpy as np

from cklpe.method.tally import Tally
from tests.method.small import rows


def test_places_may_be_added_as_they_come():
    tally = Tally()
    tally.add(rows([4, 4], [1, 3], batch=7), np.array([0, 0]), 1)
    tally.add(rows([5, 4], [9, 8], batch=7), np.array([2, 0]), 3)
    found = tally.fields()
    assert found["count"].tolist() == [3, 0, 1]
    assert (found["arm"][[0, 2]].tolist(), found["batch"][0]) == ([4, 5], 7)
    assert (found["plain"].mean[0], found["plain"].scatter[0]) == (4, 9 + 1 + 16)


def test_a_small_spread_survives_a_vast_offset():
    tally = Tally()
    tally.add(rows([0, 0], [1e15 + 1, 1e15 + 3]), np.array([0, 0]), 1)
    assert tally.fields()["plain"].scatter == [2]
