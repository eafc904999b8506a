import numpy as np
import pytest

from cklpe.method.estimate import units
from tests.method.small import rows


def test_the_squares_of_the_units_sums_in_each_arm():
    samples = rows([0, 0, 0, 1], [0] * 4, unit=[0, 0, 1, 0])
    found = units.Units(samples, samples.arm, 2).squares_by_arm(np.array([1.0, 2, 4, 5]), 3)
    assert found.tolist() == [3**2 + 4**2, 5**2, 0]


@pytest.mark.parametrize("most", [100, 2], ids=["by unit", "as a quadratic form"])
def test_the_squares_of_the_units_sums(most, monkeypatch):
    monkeypatch.setattr(units, "_MOST_TOTALS", most)
    samples = rows([0, 1, 0, 1], [0] * 4, unit=[0, 0, 1, 2])
    totals = units.Units(samples, samples.arm, 2).totals(np.array([1.0, 2, 3, 4]), np.ones(4))
    blocks = [
        (slice(0, 1), [np.array([[1.0]]), np.array([[0.0]])]),
        (slice(1, 2), [np.array([[-1.0]]), np.array([[10.0]])]),
    ]
    assert totals.squares(blocks) == pytest.approx([(1 - 2 + 10) ** 2 + 3**2 + (-4 + 10) ** 2])
