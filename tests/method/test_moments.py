import numpy as np

from cklpe.method.moments import Moments

OF_1_AND_5 = Moments(np.array([2.0]), np.array([3.0]), np.array([8.0]))


def test_sums_around_another_center():
    assert OF_1_AND_5.sum_around(2) == [-1 + 3]
    assert OF_1_AND_5.scatter_around(2) == [1 + 9]


def test_scaling_the_weights_leaves_the_mean():
    tripled = OF_1_AND_5.scaled(np.array([3.0]))
    assert (tripled.mass, tripled.mean, tripled.scatter) == (6, 3, 24)
