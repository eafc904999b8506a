import numpy as np

from cklpe.method.infer.binomial import too_few, too_many


def test_a_fair_coin():
    # Of 10 tosses, 10 heads have the chance 0.001, and 9 or more 0.011. The bounds on those are
    # Φ(-2.71) = 0.003 and Φ(-1.96) = 0.025.
    heads = np.arange(11)
    assert heads[too_many(heads, 10, 0.5, 0.01)].tolist() == [10]
    assert heads[too_many(heads, 10, 0.5, 0.03)].tolist() == [9, 10]
    assert heads[too_few(heads, 10, 0.5, 0.03)].tolist() == [0, 1]


def test_chances_of_0_and_1():
    assert too_many([0, 2], 5, 0.0, 0.001).tolist() == [False, True]
    assert too_few([5, 3], 5, 1.0, 0.001).tolist() == [False, True]
    assert not too_many(5, 5, 1.0, 0.001)


def test_no_trials_show_nothing():
    assert not too_many(0, 0, 0.5, 0.4)
    assert not too_few(0, 0, 0.5, 0.4)
