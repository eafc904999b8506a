from cklpe.method.infer.ranking import rank
from tests.method.small import estimates_within_1


def test_who_could_be_best_and_the_regret_bound():
    found = rank(estimates_within_1([0, 5, 4], [0, 5, 4]), 0.95, baseline=0)
    assert (found.best, found.regret_bound, found.best_is_beaten) == (1, 1, False)
    assert found.could_be_best.tolist() == [False, True, True]
    assert found.lifts.tolist() == [[0, 5, 4], [0, 3, 2], [0, 7, 6]]


def test_a_value_outside_its_interval_stretches_it_and_may_be_beaten():
    found = rank(estimates_within_1([9, 5], [0, 5]), 0.95)
    assert (found.best, found.upper[0], found.best_is_beaten, found.regret_bound) == (0, 9, True, 7)
